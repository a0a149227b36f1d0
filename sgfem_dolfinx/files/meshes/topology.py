"""Rows of node numbers, and points that coincide."""

import numpy as np

from ...arrays import Floats, Ints


def distinct(rows: Ints) -> tuple[Ints, Ints]:
    """The first of each set of nodes, in the order of their sorted rows; and each row's set."""
    rows = np.sort(rows)
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))[: len(rows)]
    same = np.empty(len(rows), dtype=np.int64)
    same[order] = np.cumsum(is_new) - 1
    return order[is_new], same


def sides_of(cells: Ints) -> Ints:
    """The vertices of the facet opposite each vertex: (cells, dim + 1, dim)."""
    return np.stack([np.delete(cells, side, axis=1) for side in range(cells.shape[1])], axis=1)


def places_of(points: Floats, used: Ints) -> Ints:
    """For each point, the first of the `used` ones that coincides with it; else itself."""
    from scipy.spatial import KDTree

    tolerance = 1e-12 * np.ptp(points[used], axis=0).max() + 1e-14 * np.abs(points[used]).max()
    pairs = used[KDTree(points[used]).query_pairs(tolerance, output_type="ndarray")]
    result = np.arange(len(points))
    np.minimum.at(result, pairs.max(axis=1), pairs.min(axis=1))
    return result[result]
