"""Guesses the smooth data that a piecewise polynomial interpolates, from its own values.

Round each cell or facet, a polynomial q of a higher degree is fitted to the nodes of all those that
touch it. Then q minus its interpolant is the guess at the *defect*: the data minus its interpolant.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, Mask
from ...parallel import Halo, largest

_NODES_AT_ONCE = 50_000
_RIDGE = 1e-9  # of the normal equations; it settles what a patch leaves open
# The shares of the variation round a cell that q leaves of piecewise constants. Equal steps from
# one row of cells to the next leave a fifth, and a single jump more than a third.
_SMOOTH, _JUMP = 0.1, 0.3


def recovered_degree(degree: int) -> int:
    """That of q: the next even one, as the odd part of a defect cancels over a cell."""
    return degree + 2 - degree % 2


class Pieces(NamedTuple):
    """The cells or facets that carry the polynomials, along the first axis of each array."""

    #: The global numbers of their vertices.
    vertices: Ints
    #: The global numbers of their nodes.
    nodes: Ints
    #: The places of those: (pieces, nodes, dim).
    x: Floats
    #: The values there: (pieces, nodes, components).
    values: Floats


class _Patches(NamedTuple):
    """Sets of nodes, padded to one size: arrays (patches, nodes, ...)."""

    rows: slice
    #: In coordinates in which the patch is round, and has its centre at 0 and the radius 1.
    x: Floats
    #: Less that of its first node; zero in the padding.
    values: Floats
    is_node: Mask
    #: What takes a place, less the centre, to such coordinates: (patches, dim, dim).
    frames: Floats


class _LeastSquares(NamedTuple):
    #: Those of the `_monomials`: (patches, monomials, components).
    coefficients: Floats
    #: The values less the polynomial's, as in `_Patches`.
    misses: Floats
    #: By how many the nodes outnumber the coefficients that they determine.
    spare_nodes: Floats


class Recovery:
    """That for polynomials of one degree. All is collective, and independent of the partition.

    Args:
        pieces: This rank's.
        frames: For each, the inverse Jacobian of its cell: (pieces, dim, dim).
        local_vertices: Their vertices' numbers in `halo`.
        halo: The distribution of the mesh's vertices.
        degree: That of the polynomials.
        precision: The rounding of their values, as a share of the largest.
    """

    def __init__(
        self,
        pieces: Pieces,
        frames: Floats,
        local_vertices: Ints,
        halo: Halo,
        degree: int,
        precision: float,
    ) -> None:
        self._pieces, self._frames, self._degree = pieces, frames, degree
        self._local_vertices, self._halo, comm = local_vertices, halo, halo.comm
        self._noise = precision * largest(comm, pieces.values)
        is_on_rim = halo.shared()[local_vertices].any(axis=1)
        rims = comm.allgather(Pieces(*(array[is_on_rim] for array in pieces)))
        known = Pieces(*map(np.concatenate, zip(pieces, *rims, strict=True)))
        _, first, nodes = np.unique(known.nodes.ravel(), return_index=True, return_inverse=True)
        self._x = known.x.reshape(-1, known.x.shape[2])[first]
        self._values = known.values.reshape(-1, known.values.shape[2])[first]
        vertices = np.unique(known.vertices.ravel(), return_inverse=True)[1]
        vertices = vertices.reshape(known.vertices.shape)
        #: (vertices, nodes), for the nodes of the pieces round each vertex.
        self._around = (
            _incidence(vertices).T @ _incidence(nodes.reshape(known.nodes.shape))
        ).tocsr()
        self._vertices = vertices[: len(frames)]

    def defects(self, x: Floats, interpolation: Floats) -> Floats | None:
        """The defects at points x (pieces, points, dim): (pieces, points, components).

        `interpolation` (pieces, points, nodes) takes a piece's nodal values to those points.
        None if the polynomials seem to be all that was meant.
        """
        if self._has_only_kinks():
            return None
        pieces, centres = self._pieces, self._pieces.x.mean(axis=1)
        higher = recovered_degree(self._degree)
        defects = np.zeros((*x.shape[:2], pieces.values.shape[2]))
        shares_left = np.full(len(x), np.nan)
        touching = _incidence(self._vertices, self._around.shape[0]) @ self._around
        for patches in self._patches(touching, centres, self._frames):
            rows = patches.rows
            plain = _least_squares(patches, self._degree)
            richer = _least_squares(patches._replace(values=plain.misses), higher)
            at_points, at_nodes = (
                _monomials((places[rows] - centres[rows, None]) @ patches.frames, higher)
                for places in (x, pieces.x)
            )
            defects[rows] = (at_points - interpolation[rows] @ at_nodes) @ richer.coefficients
            is_exact = np.abs(plain.misses).max(axis=(1, 2)) <= self._noise
            defects[rows][is_exact] = 0
            tells = ~is_exact & (richer.spare_nodes > 0.5)
            before, after = (np.linalg.norm(f.misses[tells], axis=(1, 2)) for f in (plain, richer))
            shares_left[rows][tells] = after / before
            # A quadratic can pass through three values, whatever they are.
            steps = np.diff(np.sort(patches.values, axis=1), axis=1) > self._noise
            shares_left[rows][tells & (steps.sum(axis=1).max(axis=1) < 3)] = 1
        if self._degree == 0:  # constants may be materials
            counts = [np.sum(shares_left < _SMOOTH), np.sum(shares_left >= _SMOOTH)]
            smooth, rough = self._halo.comm.allreduce(np.array(counts))
            if smooth <= rough:
                return None
            defects[~(shares_left < _JUMP)] = 0
        return defects if largest(self._halo.comm, defects) else None

    def _has_only_kinks(self) -> bool:
        """Whether each vertex lies inside a region with a single polynomial, or next to one."""
        vertices, first = np.unique(self._vertices.ravel(), return_index=True)
        homes = first // self._vertices.shape[1]
        is_flat = np.zeros(self._around.shape[0], dtype=bool)
        centres = self._pieces.x[homes].mean(axis=1)
        for patches in self._patches(self._around[vertices], centres, self._frames[homes]):
            fit = _least_squares(patches, self._degree)
            is_exact = np.abs(fit.misses).max(axis=(1, 2)) <= self._noise
            is_flat[vertices[patches.rows]] = is_exact & (fit.spare_nodes > 0.5)
        beside_flat = self._local_vertices[is_flat[self._vertices].any(axis=1)]
        counts = self._halo.summed(np.bincount(beside_flat.ravel(), minlength=self._halo.size))
        return self._halo.comm.allreduce(bool(counts[self._local_vertices].all()), op=MPI.LAND)

    def _patches(
        self, members: sparse.csr_array, centres: Floats, frames: Floats
    ) -> Iterator[_Patches]:
        """Those whose nodes are the rows of `members`, some at a time. Not collective."""
        sizes = np.diff(members.indptr)
        step = max(_NODES_AT_ONCE // sizes.max(initial=1), 1)
        for start in range(0, len(sizes), step):
            rows = slice(start, min(start + step, len(sizes)))
            positions = np.arange(sizes[rows].max())
            is_node = positions < sizes[rows, None]
            nodes = members.indices[members.indptr[rows, None] + np.where(is_node, positions, 0)]
            to_reference = frames[rows].transpose(0, 2, 1)
            x = (self._x[nodes] - centres[rows, None]) @ to_reference
            radii = np.maximum(np.abs(x).max(axis=(1, 2), keepdims=True), 1)
            values = self._values[nodes] - self._values[nodes[:, :1]]
            yield _Patches(rows, x / radii, values, is_node, to_reference / radii)


def _incidence(numbers: Ints, columns: int | None = None) -> sparse.csr_array:
    """The matrix with ones in the columns that each row of `numbers` lists."""
    count, width = numbers.shape
    shape = (count, numbers.max(initial=0) + 1 if columns is None else columns)
    starts = width * np.arange(count + 1)
    return sparse.csr_array((np.ones(numbers.size), numbers.ravel(), starts), shape)


def _monomials(x: Floats, degree: int) -> Floats:
    """All up to a degree at points (..., dim), along a last axis."""
    products: dict[tuple[int, ...], Floats] = {(): np.ones(x.shape[:-1])}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(x.shape[-1]), order):
            products[axes] = products[axes[:-1]] * x[..., axes[-1]]
    return np.stack(list(products.values()), axis=-1)


def _least_squares(patches: _Patches, degree: int) -> _LeastSquares:
    design = _monomials(patches.x, degree) * patches.is_node[:, :, None]
    transposed = design.transpose(0, 2, 1)
    gram = transposed @ design
    inverse = np.linalg.inv(gram + _RIDGE * np.eye(gram.shape[1]))
    coefficients = inverse @ (transposed @ patches.values)
    # A second pass takes out the ridge's bias, which would pass for a defect.
    coefficients += inverse @ (transposed @ (patches.values - design @ coefficients))
    determined = gram.shape[1] - _RIDGE * np.trace(inverse, axis1=1, axis2=2)
    misses = patches.values - design @ coefficients
    return _LeastSquares(coefficients, misses, patches.is_node.sum(axis=1) - determined)
