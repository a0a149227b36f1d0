"""The content of a mesh file: as bytes, as XML, or as numbers."""

import gzip
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ..text import decode, read_bytes


def unpacked_name(path: Path) -> Path:
    """The path without an ending `.gz`."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_content(path: Path) -> bytes:
    """The file's bytes, unpacked if gzip has packed them."""
    content = read_bytes(path, "mesh file")
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot unpack the mesh file {path}: {error}") from None


def parse_xml(content: bytes, what: str) -> ElementTree.Element:
    """The root of a document. Editors change its encoding without changing its declaration."""
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError):
        text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(content))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"it is not {what}, or is cut short: {error}") from None


def parse_numbers(text: str, where: str) -> Floats:
    """Those of a text, with blanks between them. `where` names the text in an error."""
    try:
        return np.array(text.split(), dtype=np.float64)
    except ValueError as error:
        word = str(error).partition(": ")[2]
        raise InputError(f"{where} has {word:.40}, which is no number") from None
