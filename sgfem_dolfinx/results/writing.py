"""Files that appear whole or not at all. They are written aside, and then take their places."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..parallel import on_root


@contextmanager
def staged(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """An empty folder in which to write the file `path`, and any that go with it. Collective.

    They replace the files beside `path` only if the block succeeds. An `OSError`, which the block
    must raise on all ranks, becomes an `InputError`.
    """
    with _as_input_error(path):
        folder = Path(on_root(comm, lambda: _hidden_folder_in(path.parent)))
        try:
            yield folder
            on_root(comm, lambda: _publish(folder, path))
        finally:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)


def _hidden_folder_in(parent: Path) -> str:
    return tempfile.mkdtemp(prefix=".", suffix=".partial", dir=parent)


def write_file(path: Path, content: bytes) -> None:
    """Write or replace one file, from this rank."""
    with _as_input_error(path):
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_bytes(content)
            return
    target = path.resolve() if path.is_symlink() else path
    with staged(target, MPI.COMM_SELF) as folder:
        (folder / target.name).write_bytes(content)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    """Turn an `OSError` into an `InputError` that names the `path`."""
    try:
        yield
    except OSError as error:
        reason = error.strerror if error.strerror else error
        raise InputError(f"cannot write {path}: {reason}") from None


def _publish(folder: Path, path: Path) -> None:
    """Move all files of the `folder` beside `path`, once each is known to be on the disk.

    The file `path` itself comes last, as it may refer to the others.
    """
    drafts = [draft for draft in folder.iterdir() if draft.name != path.name]
    if (folder / path.name).exists():
        drafts.append(folder / path.name)
    for draft in drafts:
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())  # a network file system may report a full disk only now
        target = path.with_name(draft.name)
        if target.is_file():
            shutil.copymode(target, draft)
        elif target.exists():
            raise OSError(f"{target.name} is there already, and is no file")
    for draft in drafts:
        draft.replace(path.with_name(draft.name))
