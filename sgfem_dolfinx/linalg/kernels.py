"""Compiles and calls `kernels.c`, with the C compiler that DOLFINx needs anyway.

The kernels treat many vectors at once, in a *work array* of shape (unknowns, padded vectors). Its
rows are padded with zeros to whole *quads*: groups of four numbers, which one instruction handles.
"""

import ctypes
import functools
import hashlib
import math
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints

_SOURCE = Path(__file__).with_suffix(".c")
_FUNCTIONS = ("sweep", "transpose", "kronecker", "pointwise")

QUAD = 4
_FLOAT_BYTES = 8
_CACHE_LINE_BYTES = 64


def _compile(target: Path) -> None:
    """Build the shared library `target`, with the compiler that `CC` names."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder, target.name)
        command = [*compiler, "-O3", "-shared", "-fPIC", str(_SOURCE), "-o", str(built)]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            details = getattr(error, "stderr", None)
            if not details:
                details = error
            raise RuntimeError(f"a C compiler is needed; set CC to choose it ({details})") from None
        # Only a library that works may reach the cache, where other compilers' runs find it too.
        loaded = ctypes.CDLL(str(built))
        missing = [name for name in _FUNCTIONS if not hasattr(loaded, name)]
        if missing:
            raise RuntimeError(
                f"{compiler[0]} built the kernels without {missing}; set CC to another"
            )
        built.replace(target)  # atomic, since other ranks may be at it too


def _cache_folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME")
    user_cache = Path(chosen) if chosen else Path.home() / ".cache"
    return user_cache / "sgfem-dolfinx"


@functools.cache
def library() -> ctypes.CDLL:
    """The compiled kernels, built on first use into the user's cache."""
    digest = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]
    name = f"kernels-{platform.machine()}-{digest}.so"
    cached = _cache_folder() / name
    try:
        if not cached.exists():
            cached.parent.mkdir(parents=True, exist_ok=True)
            _compile(cached)
        compiled = ctypes.CDLL(str(cached))
    except OSError:  # the cache cannot be used, so this process builds its own
        with tempfile.TemporaryDirectory() as folder:
            _compile(Path(folder, name))
            compiled = ctypes.CDLL(str(Path(folder, name)))
    _declare_signatures(compiled)
    return compiled


def _declare_signatures(compiled: ctypes.CDLL) -> None:
    """Tell ctypes the types that the functions have in `kernels.c`."""
    size = ctypes.c_int64
    address = ctypes.c_void_p
    ints = np.ctypeslib.ndpointer(np.int32, flags="C")
    floats = np.ctypeslib.ndpointer(np.float64, flags="C")
    compiled.sweep.argtypes = [size, size, size, ints, ints, floats, floats, size, floats]
    compiled.transpose.argtypes = [size, size, size, size, size, address, ints, size, floats]
    compiled.kronecker.argtypes = [address, size, ints, ints, address, size, floats, floats, floats]
    compiled.pointwise.argtypes = [address, address, address]
    for function in _FUNCTIONS:
        getattr(compiled, function).restype = None


def aligned_zeros(*shape: int) -> Floats:
    """A work array that starts on a cache line, so that none of its quads lies across two."""
    size = math.prod(shape)
    padded = np.zeros(size + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _FLOAT_BYTES
    return padded[start : start + size].reshape(shape)


def sweep(factor: sparse.csc_array, scales: Floats, rows: range, work: Floats) -> None:
    """For j in `rows`: work[j] = scales[j] (work[j] - sum over i != j of factor[i, j] work[i])."""
    csc = (factor.indptr, factor.indices, factor.data)
    width = work.shape[1]
    library().sweep(rows.start, len(rows), rows.step, *csc, scales, width, work)


def to_work(columns: Floats, rows: Ints, size: int) -> Floats:
    """A work array of `size` rows, with columns[:, i] in row rows[i] unless that is -1."""
    width = QUAD * math.ceil(len(columns) / QUAD)
    work = aligned_zeros(size, width)
    _transpose(np.asarray(columns, dtype=np.float64), rows, work, is_to_work=True)
    return work


def from_work(work: Floats, rows: Ints, columns: Floats) -> None:
    """The inverse of `to_work`, into `columns`; zero where rows[i] is -1."""
    _transpose(columns, rows, work, is_to_work=False)


def _transpose(columns: Floats, rows: Ints, work: Floats, *, is_to_work: bool) -> None:
    """Copy between `columns`, (vectors, unknowns) with any strides, and a work array."""
    assert columns.dtype == np.float64
    strides = [stride // _FLOAT_BYTES for stride in columns.strides]
    width = work.shape[1]
    library().transpose(
        is_to_work, *columns.shape, *strides, columns.ctypes.data, rows, width, work
    )
