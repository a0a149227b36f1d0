"""One file of distributed arrays and a JSON header, written in parallel and atomically.

The file is a fixed preamble, the arrays, and the header. Each array is stored as one *chunk* of
rows for each rank that wrote it, with a checksum. `docs/formats.md` has the layout.
"""

import contextlib
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ...arrays import Floats
from ...errors import InputError
from ...parallel import collective, on_root

FORMAT_VERSION = 4

_MAGIC = b"SGFEMCKP"
_PREAMBLE = struct.Struct("<8sIIQQ")  # magic, version, and the header's CRC, offset and length
_TYPES = ("<f8", "<i8", "<i4", "|b1")
_BYTES_AT_ONCE = 2**30  # MPI counts with 32 bits


class _Rows(NamedTuple):
    """What one rank has of one array."""

    num_rows: int
    size: int  # in bytes
    checksum: int


class _Chunk(NamedTuple):
    """Where one rank's rows of one array lie in the file. The header stores it as a list."""

    offset: int
    size: int  # in bytes
    checksum: int


class _Part(NamedTuple):
    """Bytes to be written at an offset."""

    offset: int
    data: npt.NDArray[np.uint8]


def write(
    path: Path, comm: MPI.Comm, header: Mapping[str, Any], arrays: Mapping[str, Floats]
) -> None:
    """Write each rank's rows of each array, and rank 0's `header`. Collective.

    `path` is replaced only by a file that reads back whole.
    """
    little_endian = {
        name: np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        for name, array in arrays.items()
    }
    table, header_offset = _layout(little_endian, comm)
    parts = []
    if comm.rank == 0:
        text = json.dumps({**header, "arrays": table}).encode()
        preamble = _PREAMBLE.pack(
            _MAGIC, FORMAT_VERSION, zlib.crc32(text), header_offset, len(text)
        )
        parts.append(_Part(0, np.frombuffer(preamble, np.uint8)))
        parts.append(_Part(header_offset, np.frombuffer(text, np.uint8)))
    for name, array in little_endian.items():
        chunk = table[name]["chunks"][comm.rank]
        parts.append(_Part(chunk.offset, np.frombuffer(array, np.uint8)))

    partial = path.with_name(path.name + ".partial")
    try:
        on_root(comm, lambda: partial.write_bytes(b""))  # this error names its cause best
        _write_parts(partial, comm, parts)
        read(partial, comm)
        on_root(comm, lambda: partial.replace(path))
    except (OSError, InputError) as error:
        if comm.rank == 0 and partial.is_file():
            partial.unlink()
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"cannot write {path}: {reason}") from None


def _layout(arrays: Mapping[str, Floats], comm: MPI.Comm) -> tuple[dict[str, Any], int]:
    """The header's table of the arrays, and the offset at which they end. Collective."""
    local_rows = {
        name: _Rows(num_rows=len(array), size=array.nbytes, checksum=zlib.crc32(array))
        for name, array in arrays.items()
    }
    rows_by_rank = comm.allgather(local_rows)
    table = {}
    offset = _PREAMBLE.size
    for name, array in arrays.items():
        chunks = []
        num_rows = 0
        for rows_of_rank in rows_by_rank:
            rows = rows_of_rank[name]
            chunks.append(_Chunk(offset, rows.size, rows.checksum))
            offset += rows.size
            num_rows += rows.num_rows
        shape = [num_rows, *array.shape[1:]]
        table[name] = {"dtype": array.dtype.str, "shape": shape, "chunks": chunks}
    return table, offset


def _write_parts(path: Path, comm: MPI.Comm, parts: list[_Part]) -> None:
    """Write each rank's parts into one file. Collective.

    Several ranks go through MPI-IO: on NFS it takes the locks without which neighbouring ranges
    overwrite each other.
    """
    pieces = []
    for offset, data in parts:
        for start in range(0, len(data), _BYTES_AT_ONCE):
            pieces.append(_Part(offset + start, data[start : start + _BYTES_AT_ONCE]))
    if comm.size == 1:
        _write_alone(path, pieces)
        return
    name = str(path)
    if ":" in name and _is_romio():
        name = "ufs:" + name  # ROMIO takes what stands before a colon for the name of a file system
    with collective(comm), _as_os_error():
        file = MPI.File.Open(comm, name, MPI.MODE_WRONLY)
    with collective(comm), _as_os_error(), contextlib.ExitStack() as stack:
        stack.callback(file.Close)  # these two are collective, so a rank that fails calls them too
        stack.callback(file.Sync)
        try:
            for offset, data in pieces:
                file.Write_at(offset, data)
        except MPI.Exception:
            _write_alone(path, pieces)  # fails with the cause, which Open MPI does not name
            raise


def _write_alone(path: Path, pieces: list[_Part]) -> None:
    """Write into a file that exists, without MPI."""
    with open(path, "r+b") as file:
        for offset, data in pieces:
            file.seek(offset)
            file.write(data.data)
        file.flush()
        os.fsync(file.fileno())


def _is_romio() -> bool:
    """Whether MPI-IO is ROMIO, as we take it to be for all vendors but Open MPI."""
    vendor, _ = MPI.get_vendor()
    return vendor != "Open MPI"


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
                chunks = [_Chunk(*listed) for listed in entry["chunks"]]
                for offset, size, checksum in chunks[comm.rank :: comm.size]:  # ranks take turns
                    if zlib.crc32(content[offset : offset + size].data) != checksum:
                        raise ValueError(f"the checksum of '{name}' is wrong")
                if entry["dtype"] not in _TYPES:
                    raise ValueError(f"'{name}' has an unknown type")
                count = math.prod(entry["shape"])
                flat = np.frombuffer(content.data, entry["dtype"], count, offset=chunks[0].offset)
                arrays[name] = flat.reshape(entry["shape"])
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from None
    return header, arrays


def damaged(path: Path, reason: object) -> InputError:
    """The error for a file that is not as it was written."""
    return InputError(f"the checkpoint {path} is damaged: {reason}")


def _header(path: Path) -> dict[str, Any]:
    """The file's checked header, with the preamble's version as "format_version"."""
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
