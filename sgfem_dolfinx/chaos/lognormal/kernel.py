"""Calls the kernel that applies a form point by point, with a sweep over indices on each side."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...linalg import kernels


class Side(NamedTuple):
    """A space, and the rows of the sweeps that its functions stand for."""

    cell_nodes: Ints
    #: See `PointwiseForm.table`.
    table: Floats
    #: The number of local unknowns.
    size: int
    rows: range


def apply_pointwise(
    tensors: Floats,
    modes: Sequence[Floats],
    sweeps: tuple[np.ndarray, np.ndarray],
    trial: Side,
    test: Side,
    values: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """D^T S_2 W C S_1 D u as (test rows, unknowns); and by row, (S_1 D u)^T W C (S_1 D u).

    `values` are u's, (trial rows, unknowns), W holds the `weights` of those rows, and the `sweeps`
    S_1 and S_2 take their t from `modes`, each (cells, padded points). Only one group of points
    is held at a time. The trial rows start at 0. The result is stored by unknown, and `values`
    that are stored so need no copy.
    """
    cells, groups, size = tensors.shape[:3]
    derivatives, rows = trial.table.shape[1], max(trial.rows.stop, test.rows.stop)
    result = kernels.aligned_zeros(test.size, -(-len(test.rows) // 4) * 4)
    energies = kernels.aligned_zeros(len(trial.rows), 4)
    modes = [np.ascontiguousarray(mode) for mode in modes]
    addresses = np.array([mode.ctypes.data for mode in modes], dtype=np.uintp)
    work = kernels.aligned_zeros(rows + 3, size, 4)
    arrays = [tensors, addresses, *sweeps, weights, energies, work]
    records = [([cells, groups, size // derivatives, derivatives, rows, *map(len, sweeps)], arrays)]
    for side, own in ((trial, values.T), (test, result)):
        sizes = [side.table.shape[2], side.rows.start, len(side.rows)]
        records.append((sizes, [side.cell_nodes.astype(np.int32, copy=False), side.table, own]))
    # The kernel's structures are runs of 8-byte sizes and addresses.
    held = [[np.ascontiguousarray(array) for array in own] for _, own in records]
    structures = [
        (ctypes.c_int64 * (len(sizes) + len(own)))(*sizes, *(array.ctypes.data for array in own))
        for (sizes, _), own in zip(records, held, strict=True)
    ]
    kernels.library().pointwise(*structures)
    return result.T[: len(test.rows)], energies.sum(axis=1)
