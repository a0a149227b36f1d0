"""One file of distributed arrays and a JSON header, written in parallel and atomically.

`docs/formats.md` has the layout.
"""

import contextlib
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...parallel import collective, on_root

FORMAT_VERSION = 3

_MAGIC = b"SGFEMCKP"
_PREAMBLE = struct.Struct("<8sIIQQ")  # magic, version, and the header's CRC, offset and length
_TYPES = ("<f8", "<i8", "<i4", "|b1")
_BYTES_AT_ONCE = 2**30  # MPI counts with 32 bits


def write(
    path: Path, comm: MPI.Comm, header: Mapping[str, Any], arrays: Mapping[str, Floats]
) -> None:
    """Write each rank's rows of each array. `path` is replaced only by a file that reads back
    whole. Collective.
    """
    local = {name: np.ascontiguousarray(a, a.dtype.newbyteorder("<")) for name, a in arrays.items()}
    pieces = comm.allgather({name: (len(a), a.nbytes, zlib.crc32(a)) for name, a in local.items()})
    table, offset = {}, _PREAMBLE.size
    for name, array in local.items():
        chunks = []
        for _, size, checksum in (piece[name] for piece in pieces):
            chunks.append([offset, size, checksum])
            offset += size
        shape = [sum(piece[name][0] for piece in pieces), *array.shape[1:]]
        table[name] = {"dtype": array.dtype.str, "shape": shape, "chunks": chunks}
    partial = path.with_name(path.name + ".partial")

    text = json.dumps({**header, "arrays": table}).encode() if comm.rank == 0 else b""
    start = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, zlib.crc32(text), offset, len(text))
    parts: list[tuple[int, Any]] = [(0, start if text else b""), (offset, text)]
    parts += [(table[name]["chunks"][comm.rank][0], array) for name, array in local.items()]
    try:
        on_root(comm, lambda: partial.write_bytes(b""))  # this error names its cause best
        _write_parts(partial, comm, parts)
        read(partial, comm)
        on_root(comm, lambda: partial.replace(path))
    except (OSError, InputError) as error:
        if comm.rank == 0 and partial.is_file():
            partial.unlink()
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {path}: {reason}") from None


def _write_parts(path: Path, comm: MPI.Comm, parts: list[tuple[int, Any]]) -> None:
    """Write each rank's buffers at their offsets, through MPI-IO if there are several ranks: on NFS
    it takes the locks without which neighbouring ranges overwrite each other."""
    pieces = [
        (offset + start, data[start : start + _BYTES_AT_ONCE])
        for offset, data in ((offset, np.frombuffer(each, np.uint8)) for offset, each in parts)
        for start in range(0, len(data), _BYTES_AT_ONCE)
    ]
    if comm.size == 1:
        _write_alone(path, pieces)
        return
    with collective(comm), _as_os_error():
        # ROMIO takes what stands before a colon for the name of a file system.
        file = MPI.File.Open(
            comm, "ufs:" * (":" in str(path) and _is_romio()) + str(path), MPI.MODE_WRONLY
        )
    with collective(comm), _as_os_error(), contextlib.ExitStack() as stack:
        stack.callback(file.Close)  # these two are collective, so a rank that fails calls them too
        stack.callback(file.Sync)
        try:
            for offset, data in pieces:
                file.Write_at(offset, data)
        except MPI.Exception:
            _write_alone(path, pieces)  # fails with the cause, which Open MPI does not name
            raise


def _write_alone(path: Path, pieces: list[tuple[int, Any]]) -> None:
    with open(path, "r+b") as file:
        for offset, data in pieces:
            file.seek(offset)
            file.write(data.data)
        file.flush()
        os.fsync(file.fileno())


def _is_romio() -> bool:
    return MPI.get_vendor()[0] != "Open MPI"


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        raise OSError(" ".join(error.Get_error_string().split())) from None


def read(path: Path, comm: MPI.Comm) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The header, and the arrays as memory maps, after checking every byte. Collective."""
    header = on_root(comm, lambda: _header(path))
    arrays = {}
    with collective(comm):
        content = np.memmap(path, mode="r").view(np.ndarray)
        try:
            for name, entry in header["arrays"].items():
                for offset, size, checksum in entry["chunks"][comm.rank :: comm.size]:
                    if zlib.crc32(content[offset : offset + size].data) != checksum:
                        raise ValueError(f"the checksum of '{name}' is wrong")
                if entry["dtype"] not in _TYPES:
                    raise ValueError(f"'{name}' has an unknown type")
                count, start = math.prod(entry["shape"]), entry["chunks"][0][0]
                flat = np.frombuffer(content.data, entry["dtype"], count, start)
                arrays[name] = flat.reshape(entry["shape"])
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from None
    return header, arrays


def damaged(path: Path, reason: object) -> InputError:
    """The error for a file that is not as it was written."""
    return InputError(f"the checkpoint {path} is damaged: {reason}")


def _header(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            preamble = file.read(_PREAMBLE.size)
            if len(preamble) < _PREAMBLE.size or not preamble.startswith(_MAGIC):
                raise InputError(f"{path} is not a checkpoint, or is damaged at its start")
            _, version, checksum, offset, length = _PREAMBLE.unpack(preamble)
            if version > FORMAT_VERSION:
                raise InputError(
                    f"the checkpoint {path} has the newer format {version}, and this release reads "
                    f"up to format {FORMAT_VERSION}; upgrade sgfem-dolfinx"
                )
            if version == 0 or offset + length != file.seek(0, os.SEEK_END):
                raise damaged(path, "it does not have the length that it states")
            file.seek(offset)
            text = file.read(length)
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    if zlib.crc32(text) != checksum:
        raise damaged(path, "the checksum of its header is wrong")
    return {**json.loads(text), "format_version": version}
