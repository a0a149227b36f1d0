"""Calls `pointwise` of kernels.c, which applies a form at each quadrature point in turn.

At a point, the kernel has a work array with one *row* for each multi-index. It fills that with Du,
the values and gradients of u's chaos coefficients. It runs a sweep over the rows (see shift.py),
multiplies each row by the form's small matrix C, runs a second sweep, and tests the rows with D^T.
It takes the points of a cell in *groups* of `LANES`.
"""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...linalg import kernels
from .shift import Steps

#: The kernel takes so many points at once, and writes so many rows at once.
LANES = 4
_SPARE_ROWS = LANES - 1  # of the work array, which is read past its last row to fill the lanes


class Side(NamedTuple):
    """The trial or the test space, and the rows of the work array that its functions stand for."""

    #: (cells, nodes of a cell)
    cell_nodes: Ints
    #: D of the scalar basis: (groups, derivatives, nodes of a cell, `LANES`).
    table: Floats
    #: The number of local unknowns.
    size: int
    rows: range


class Applied(NamedTuple):
    """This rank's contribution to a product M u, and to the energy u^T M u."""

    #: (test rows, local unknowns of the test space)
    vectors: Floats
    #: (trial rows,): each row's part, between the two sweeps.
    energies: Floats


def apply_pointwise(
    tensors: Floats,
    modes: Sequence[Floats],
    sweeps: tuple[Steps, Steps],
    trial: Side,
    test: Side,
    values: Floats,
    weights: Floats,
) -> Applied:
    """D^T S_2 W C S_1 D u; and for each row, its part of (S_1 D u)^T W C (S_1 D u). Not collective.

    Only one group of points is held at a time. The result is stored by unknown (in Fortran order),
    and `values` that are stored so need no copy.

    Args:
        tensors: C, as (cells, groups, length of Du, length of Du, `LANES`).
        modes: The t_m that the sweeps use, each (cells, groups * `LANES`).
        sweeps: S_1 and S_2.
        trial: The space of u. Its rows start at 0.
        test: The space of the result. If it has no rows, only the energies are computed.
        values: u, as (trial rows, local unknowns).
        weights: The diagonal of W, (trial rows,).
    """
    cells, groups, length = tensors.shape[:3]
    _, derivatives, _, _ = trial.table.shape
    components = length // derivatives
    rows = max(trial.rows.stop, test.rows.stop)
    before, after = sweeps

    padded_test_rows = LANES * math.ceil(len(test.rows) / LANES)
    by_unknown = kernels.aligned_zeros(test.size, padded_test_rows)
    energies = kernels.aligned_zeros(len(trial.rows), LANES)
    work = kernels.aligned_zeros(rows + _SPARE_ROWS, length, LANES)
    modes = [np.ascontiguousarray(mode) for mode in modes]
    mode_addresses = np.array([mode.ctypes.data for mode in modes], dtype=np.uintp)

    task = _Struct(  # `pointwise_task` in kernels.c
        sizes=[cells, groups, components, derivatives, rows, len(before), len(after)],
        arrays=[tensors, mode_addresses, before, after, weights, energies, work],
    )
    source = _side_struct(trial, values.T)
    target = _side_struct(test, by_unknown)
    kernels.library().pointwise(task.fields, source.fields, target.fields)
    return Applied(vectors=by_unknown.T[: len(test.rows)], energies=energies.sum(axis=1))


class _Struct:
    """A C structure of 8-byte sizes and then of pointers. It keeps the arrays alive."""

    def __init__(self, sizes: Sequence[int], arrays: Sequence[np.ndarray]) -> None:
        self._arrays = [np.ascontiguousarray(array) for array in arrays]
        addresses = [array.ctypes.data for array in self._arrays]
        layout = ctypes.c_int64 * (len(sizes) + len(addresses))
        self.fields = layout(*sizes, *addresses)


def _side_struct(side: Side, by_unknown: Floats) -> _Struct:
    """`side` in kernels.c, for functions that are stored as (local unknowns, rows)."""
    _, _, nodes, _ = side.table.shape
    return _Struct(
        sizes=[nodes, side.rows.start, len(side.rows)],
        arrays=[side.cell_nodes.astype(np.int32, copy=False), side.table, by_unknown],
    )
