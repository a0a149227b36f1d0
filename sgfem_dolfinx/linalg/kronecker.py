"""Residuals of the sum of G_t (x) A_t, for the rows of any index set and any test space."""

import ctypes
from collections.abc import Collection

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..stochastic.coupling import Coupling
from . import kernels

_STRIP = 24  # columns whose sums the kernel keeps in registers


class _Entries(ctypes.Structure):
    """`coupling` in kernels.c."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("rows", "num_tasks", "num_slots")),
        *((name, ctypes.c_void_p) for name in ("tasks", "starts", "slots", "values")),
    )


def by_unknown(blocks: Floats) -> Floats:
    """Coefficients (indices, unknowns) in the layout that `residual` reads."""
    size = blocks.shape[1]
    return kernels.to_work(blocks, np.arange(size, dtype=np.int32), size)


def residual(
    coupling: Coupling,
    matrices: Collection[sparse.csr_array],
    columns: Floats,
    out: Floats | None = None,
) -> Floats:
    """-sum_t (G_t (x) A_t) u, as (rows of G, rows of A).

    The `matrices` A_t go with `coupling.terms` and share a pattern. `columns` is `by_unknown(u)`.
    """
    pattern, count, width = next(iter(matrices)), coupling.shape[0], columns.shape[1]
    result = np.empty((count, pattern.shape[0])) if out is None else out
    rows, modes, targets, values = coupling.entries
    tasks, slots, num_slots = _plan(modes, targets)
    starts = np.searchsorted(rows, np.arange(count + 1))
    arrays = [np.ascontiguousarray(a, dtype=np.int32) for a in (tasks, starts, slots)]
    arrays.append(values)
    data = [np.ascontiguousarray(matrix.data) for matrix in matrices]
    entries = _Entries(count, len(tasks), num_slots, *(array.ctypes.data for array in arrays))
    csr = [array.astype(np.int32, copy=False) for array in (pattern.indptr, pattern.indices)]
    pointers = (ctypes.c_void_p * len(data))(*(array.ctypes.data for array in data))
    products = kernels.aligned_zeros(8 * num_slots)
    work = (width, np.ascontiguousarray(columns), products, result)
    kernels.library().kronecker(ctypes.byref(entries), pattern.shape[0], *csr, pointers, *work)
    return result


def _plan(modes: Ints, columns: Ints) -> tuple[Ints, Ints, int]:
    """The tasks that give the products A_m u_column, the slot of each, and the number of slots."""
    strips, within = np.divmod(columns, _STRIP)
    span = strips.max(initial=0) + 1
    keys, task_of = np.unique(modes * span + strips, return_inverse=True)
    low, high = np.full(len(keys), _STRIP), np.zeros(len(keys), dtype=np.int64)
    np.minimum.at(low, task_of, within // 4)
    np.maximum.at(high, task_of, within // 4 + 1)
    places = 4 * np.cumsum(np.append(0, high - low))
    firsts = keys % span * _STRIP // 4 + low
    tasks = np.column_stack([keys // span, firsts, high - low, places[:-1]])
    return tasks, (places[:-1] - 4 * low)[task_of] + within, int(places[-1])
