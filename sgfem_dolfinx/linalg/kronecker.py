"""Residuals of the sum of G_t (x) A_t, for the rows of any index set and any test space.

For each spatial row, the kernel first computes those products A_t u_mu that some entry of a G_t
needs, and keeps each in a *slot*. It then sums the slots with the entries of the G_t. The columns
mu are cut into *strips*, and a *task* multiplies one A_t with the needed quads of one strip.
"""

import ctypes
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..stochastic.coupling import Coupling
from . import kernels
from .kernels import QUAD

_STRIP = 24  # columns whose sums the kernel keeps in registers
_LANES = 8  # spatial rows that the kernel treats at once


class _KernelCoupling(ctypes.Structure):
    """The struct `coupling` in kernels.c."""

    _fields_ = (
        ("rows", ctypes.c_int64),
        ("num_tasks", ctypes.c_int64),
        ("num_slots", ctypes.c_int64),
        ("tasks", ctypes.c_void_p),
        ("starts", ctypes.c_void_p),
        ("slots", ctypes.c_void_p),
        ("values", ctypes.c_void_p),
    )


class _Plan(NamedTuple):
    """Which products A_t u_mu the kernel computes, and where it keeps them."""

    #: (tasks, 4): the term's position, the first quad, the number of quads and the first slot.
    tasks: Ints
    #: For each entry of the G_t, the slot of the product that it multiplies.
    slots: Ints
    num_slots: int


def by_unknown(coefficients: Floats) -> Floats:
    """Coefficients (indices, unknowns) in the layout that `residual` reads."""
    size = coefficients.shape[1]
    return kernels.to_work(coefficients, np.arange(size, dtype=np.int32), size)


def residual(
    coupling: Coupling,
    matrices: Collection[sparse.csr_array],
    columns: Floats,
    out: Floats | None = None,
) -> Floats:
    """-sum_t (G_t (x) A_t) u, as (rows of G, rows of A). Not collective.

    Args:
        coupling: The G_t.
        matrices: The A_t, in the order of `coupling.terms`, all with one sparsity pattern.
        columns: `by_unknown(u)`.
        out: An array to hold the result.
    """
    pattern = next(iter(matrices))
    num_indices = coupling.shape[0]
    num_spatial_rows = pattern.shape[0]
    if out is None:
        out = np.empty((num_indices, num_spatial_rows))
    entries = coupling.entries
    plan = _plan(entries.term_positions, entries.columns)
    # The kernel gets only the addresses of these arrays, so names must keep them alive.
    row_starts = np.searchsorted(entries.rows, np.arange(num_indices + 1)).astype(np.int32)
    matrix_values = [np.ascontiguousarray(matrix.data) for matrix in matrices]
    kernel_coupling = _KernelCoupling(
        rows=num_indices,
        num_tasks=len(plan.tasks),
        num_slots=plan.num_slots,
        tasks=plan.tasks.ctypes.data,
        starts=row_starts.ctypes.data,
        slots=plan.slots.ctypes.data,
        values=entries.values.ctypes.data,
    )
    addresses = [values.ctypes.data for values in matrix_values]
    kernels.library().kronecker(
        ctypes.byref(kernel_coupling),
        num_spatial_rows,
        pattern.indptr.astype(np.int32, copy=False),
        pattern.indices.astype(np.int32, copy=False),
        (ctypes.c_void_p * len(addresses))(*addresses),
        columns.shape[1],
        np.ascontiguousarray(columns),
        kernels.aligned_zeros(_LANES * plan.num_slots),
        out,
    )
    return out


def _plan(term_positions: Ints, columns: Ints) -> _Plan:
    """The plan for entries of the G_t with these terms and columns."""
    strips, column_in_strip = np.divmod(columns, _STRIP)
    num_strips = strips.max(initial=0) + 1
    # One task for each pair of a term and a strip that occurs.
    task_codes, task_of_entry = np.unique(term_positions * num_strips + strips, return_inverse=True)
    task_terms, task_strips = np.divmod(task_codes, num_strips)
    # Within its strip, a task covers the quads from the first to the last that an entry needs.
    start_quads = np.full(len(task_codes), _STRIP)
    stop_quads = np.zeros(len(task_codes), dtype=np.int64)
    np.minimum.at(start_quads, task_of_entry, column_in_strip // QUAD)
    np.maximum.at(stop_quads, task_of_entry, column_in_strip // QUAD + 1)
    num_quads = stop_quads - start_quads
    first_slots = QUAD * (np.cumsum(num_quads) - num_quads)
    first_quads = task_strips * (_STRIP // QUAD) + start_quads
    tasks = np.column_stack([task_terms, first_quads, num_quads, first_slots])
    slots = (first_slots - QUAD * start_quads)[task_of_entry] + column_in_strip
    return _Plan(
        tasks=np.ascontiguousarray(tasks, dtype=np.int32),
        slots=np.ascontiguousarray(slots, dtype=np.int32),
        num_slots=QUAD * int(num_quads.sum()),
    )
