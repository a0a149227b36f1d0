"""Checks on the places where results go."""

import tempfile
from pathlib import Path

from ..errors import InputError


def check_writable(folder: Path) -> None:
    """Make the folder if need be, and try a file in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
