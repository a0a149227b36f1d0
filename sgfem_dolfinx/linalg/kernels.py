"""Compiles and calls `kernels.c`, with the C compiler that DOLFINx needs anyway."""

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


def _compile(target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC", "cc"))
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder, target.name)
        command = [*compiler, "-O3", "-shared", "-fPIC", str(_SOURCE), "-o", str(built)]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            details = getattr(error, "stderr", None) or error
            raise RuntimeError(f"a C compiler is needed; set CC to choose it ({details})") from None
        # Only a library that works may reach the cache, where other compilers' runs find it too.
        loaded = ctypes.CDLL(str(built))
        if missing := [name for name in _FUNCTIONS if not hasattr(loaded, name)]:
            raise RuntimeError(
                f"{compiler[0]} built the kernels without {missing}; set CC to another"
            )
        built.replace(target)  # atomic, since other ranks may be at it too


@functools.cache
def library() -> ctypes.CDLL:
    """The compiled kernels, built on first use into the user's cache."""
    digest = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]
    name = f"kernels-{platform.machine()}-{digest}.so"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sgfem-dolfinx")
    try:
        if not (cache / name).exists():
            cache.mkdir(parents=True, exist_ok=True)
            _compile(cache / name)
        kernel = ctypes.CDLL(str(cache / name))
    except OSError:
        with tempfile.TemporaryDirectory() as folder:
            _compile(Path(folder, name))
            kernel = ctypes.CDLL(str(Path(folder, name)))
    size, address = ctypes.c_int64, ctypes.c_void_p
    ints, floats = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.int32, np.float64))
    kernel.sweep.argtypes = [size, size, size, ints, ints, floats, floats, size, floats]
    kernel.transpose.argtypes = [*[size] * 5, address, ints, size, floats]
    kernel.kronecker.argtypes = [address, size, ints, ints, address, size, floats, floats, floats]
    kernel.pointwise.argtypes = [address] * 3
    for function in _FUNCTIONS:
        getattr(kernel, function).restype = None
    return kernel


def aligned_zeros(*shape: int) -> Floats:
    """A work array that starts on a cache line, so that none of its quads lies across two."""
    size = math.prod(shape)
    padded = np.zeros(size + 8)
    start = -padded.ctypes.data // 8 % 8
    return padded[start : start + size].reshape(shape)


def sweep(factor: sparse.csc_array, scales: Floats, rows: range, work: Floats) -> None:
    """For j in `rows`: work[j] = scales[j] (work[j] - sum over i != j of factor[i, j] work[i])."""
    arrays = (factor.indptr, factor.indices, factor.data, scales)
    library().sweep(rows.start, len(rows), rows.step, *arrays, work.shape[1], work)


def to_work(columns: Floats, rows: Ints, size: int) -> Floats:
    """A zero-padded array for the kernels, with columns[:, i] in row rows[i] unless that is -1."""
    work = aligned_zeros(size, -(-len(columns) // 4) * 4)
    _transpose(True, np.asarray(columns, dtype=np.float64), rows, work)
    return work


def from_work(work: Floats, rows: Ints, columns: Floats) -> None:
    """The inverse of `to_work`, into `columns`; zero where rows[i] is -1."""
    _transpose(False, columns, rows, work)


def _transpose(is_to_work: bool, columns: Floats, rows: Ints, work: Floats) -> None:
    assert columns.dtype == np.float64
    layout = (*columns.shape, *(stride // 8 for stride in columns.strides), columns.ctypes.data)
    library().transpose(is_to_work, *layout, rows, work.shape[1], work)
