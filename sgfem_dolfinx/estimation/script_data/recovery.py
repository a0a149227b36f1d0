"""Guesses the smooth data that a piecewise polynomial interpolates, from its own values.

The polynomials live on *pieces*: cells, or facets. A piece's *patch* is the nodes of all pieces
that touch it. A polynomial q of a higher degree is fitted to the values on the patch. Then q minus
its interpolant is the guess at the *defect* on that piece: the data minus its interpolant.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ... import fitted
from ...arrays import Floats, Ints, Mask
from ...parallel import Halo, largest

_NODES_AT_ONCE = 50_000
_RIDGE = 1e-9  # of the normal equations; it settles what a patch leaves open


def recovered_degree(degree: int) -> int:
    """The degree of q: the next even one, as the odd part of a defect cancels over a cell."""
    return degree + 2 - degree % 2


class Pieces(NamedTuple):
    """The cells or facets that carry the polynomials, along the first axis of each array."""

    #: The global numbers of their vertices: (pieces, vertices).
    vertices: Ints
    #: The global numbers of their nodes: (pieces, nodes).
    nodes: Ints
    #: The nodes' coordinates: (pieces, nodes, dim).
    x: Floats
    #: The values at the nodes: (pieces, nodes, components).
    values: Floats


class _Patches(NamedTuple):
    """Some patches, padded to one number of nodes."""

    #: Their positions among all patches.
    rows: slice
    #: The nodes, (patches, nodes, dim), in coordinates in which a patch is round, and has its
    #: centre at 0 and the radius 1.
    x: Floats
    #: The values less the first one, and zero in the padding: (patches, nodes, components).
    values: Floats
    #: False in the padding: (patches, nodes).
    is_node: Mask
    #: The centres, (patches, dim); and what scales the offsets from those, (patches, dim, dim).
    centres: Floats
    scalings: Floats

    def scaled(self, x: Floats) -> Floats:
        """Points (patches, points, dim) of the mesh, in the coordinates of their patches."""
        return (x - self.centres[:, None]) @ self.scalings


class _LeastSquares(NamedTuple):
    """The best polynomial on each of some patches."""

    #: Its coefficients of the `_monomials`: (patches, monomials, components).
    coefficients: Floats
    #: The values less the polynomial's: (patches, nodes, components).
    misses: Floats
    #: Whether the nodes outnumber the coefficients that they determine. Else any values would fit.
    is_overdetermined: Mask


class Recovery:
    """Guesses the defect of one Function. All is collective, and independent of the partition.

    Args:
        pieces: This rank's pieces.
        inverse_jacobians: For each piece, the inverse Jacobian of its cell: (pieces, dim, dim).
        local_vertices: The numbers in `halo` of each piece's vertices.
        halo: The distribution of the mesh's vertices.
        degree: The degree of the Function's polynomials.
        precision: The rounding of their values, as a share of the largest.
    """

    def __init__(
        self,
        pieces: Pieces,
        inverse_jacobians: Floats,
        local_vertices: Ints,
        halo: Halo,
        degree: int,
        precision: float,
    ) -> None:
        self._pieces = pieces
        self._inverse_jacobians = inverse_jacobians
        self._local_vertices = local_vertices
        self._halo = halo
        self._degree = degree
        self._rounding = precision * largest(halo.comm, pieces.values)

        # The patches reach into other ranks. The nodes and vertices of all pieces that this rank
        # then knows are numbered anew, from 0.
        known = _with_other_ranks(pieces, local_vertices, halo)
        _, firsts, nodes = np.unique(known.nodes.ravel(), return_index=True, return_inverse=True)
        nodes = nodes.reshape(known.nodes.shape)
        _, new_numbers = np.unique(known.vertices.ravel(), return_inverse=True)
        vertices = new_numbers.reshape(known.vertices.shape)
        #: Each node's coordinates, and its values.
        self._x = known.x.reshape(-1, known.x.shape[2])[firsts]
        self._values = known.values.reshape(-1, known.values.shape[2])[firsts]
        #: (vertices, nodes), with an entry for each node of a piece that has the vertex.
        self._nodes_round_vertex = (_incidence(vertices).T @ _incidence(nodes)).tocsr()
        #: The vertices of this rank's pieces.
        self._vertices = vertices[: len(pieces.vertices)]

    def defects(self, x: Floats, interpolation: Floats) -> Floats | None:
        """The defects at points x (pieces, points, dim), as (pieces, points, components).

        `interpolation` (pieces, points, nodes) takes a piece's nodal values to those points.
        None if the polynomials seem to be all that was meant.
        """
        if self._has_only_kinks():
            return None
        pieces = self._pieces
        q_degree = recovered_degree(self._degree)
        defects = np.zeros((*x.shape[:2], pieces.values.shape[2]))
        shares_left = np.full(len(x), np.nan)
        num_vertices, _ = self._nodes_round_vertex.shape
        nodes_round_piece = _incidence(self._vertices, num_vertices) @ self._nodes_round_vertex
        centres = pieces.x.mean(axis=1)
        for patches in self._patches(nodes_round_piece, centres, self._inverse_jacobians):
            rows = patches.rows
            # A polynomial of the Function's degree has no defect, so q fits what one misses.
            plain = _least_squares(patches, self._degree)
            q = _least_squares(patches._replace(values=plain.misses), q_degree)
            at_points = _monomials(patches.scaled(x[rows]), q_degree)
            at_nodes = _monomials(patches.scaled(pieces.x[rows]), q_degree)
            defects_of_q = (at_points - interpolation[rows] @ at_nodes) @ q.coefficients
            defects[rows] = np.where(self._is_exact(plain)[:, None, None], 0, defects_of_q)
            shares_left[rows] = self._shares_left(patches, plain, q)
        if self._degree == 0:  # piecewise constants may be materials
            if not self._is_mostly_smooth(shares_left):
                return None
            has_no_jump = shares_left < fitted.LEFT_OF_A_JUMP
            defects[~has_no_jump] = 0
        return defects if largest(self._halo.comm, defects) != 0 else None

    def _is_exact(self, fit: _LeastSquares) -> Mask:
        """On which patches a fit misses the values only by rounding."""
        return np.abs(fit.misses).max(axis=(1, 2)) <= self._rounding

    def _shares_left(self, patches: _Patches, plain: _LeastSquares, q: _LeastSquares) -> Floats:
        """On each patch, the norm of what q misses over that of what the `plain` fit misses.

        It is small for smooth data, and NaN where the patch cannot tell. Not collective.
        """
        shares = np.full(len(patches.x), np.nan)
        can_tell = ~self._is_exact(plain) & q.is_overdetermined
        before = np.linalg.norm(plain.misses[can_tell], axis=(1, 2))
        after = np.linalg.norm(q.misses[can_tell], axis=(1, 2))
        shares[can_tell] = after / before
        # A quadratic can pass through three values, whatever they are.
        is_step = np.diff(np.sort(patches.values, axis=1), axis=1) > self._rounding
        distinct_values = 1 + is_step.sum(axis=1).max(axis=1)
        shares[can_tell & (distinct_values <= 3)] = 1
        return shares

    def _is_mostly_smooth(self, shares_left: Floats) -> bool:
        """Whether the data is smooth on most of the patches that can tell, on all ranks."""
        smooth_here = np.count_nonzero(shares_left < fitted.LEFT_OF_SMOOTH_DATA)
        rough_here = np.count_nonzero(shares_left >= fitted.LEFT_OF_SMOOTH_DATA)
        smooth, rough = self._halo.comm.allreduce(np.array([smooth_here, rough_here]))
        return bool(smooth > rough)

    def _has_only_kinks(self) -> bool:
        """Whether the Function is a few polynomials on whole regions, with kinks or jumps between.

        A vertex is *flat* if a single polynomial has the values on all pieces round it. The answer
        is yes if each vertex shares a piece with a flat one.
        """
        vertices, firsts = np.unique(self._vertices.ravel(), return_index=True)
        first_pieces = firsts // self._vertices.shape[1]  # for each vertex, a piece that has it
        num_vertices, _ = self._nodes_round_vertex.shape
        is_flat = np.zeros(num_vertices, dtype=bool)
        for patches in self._patches(
            self._nodes_round_vertex[vertices],
            centres=self._pieces.x[first_pieces].mean(axis=1),
            inverse_jacobians=self._inverse_jacobians[first_pieces],
        ):
            fit = _least_squares(patches, self._degree)
            is_flat[vertices[patches.rows]] = self._is_exact(fit) & fit.is_overdetermined
        has_flat_vertex = is_flat[self._vertices].any(axis=1)
        beside_flat = self._local_vertices[has_flat_vertex].ravel()
        counts = self._halo.summed(np.bincount(beside_flat, minlength=self._halo.size))
        holds_here = bool(np.all(counts[self._local_vertices] > 0))
        return self._halo.comm.allreduce(holds_here, op=MPI.LAND)

    def _patches(
        self, members: sparse.csr_array, centres: Floats, inverse_jacobians: Floats
    ) -> Iterator[_Patches]:
        """The patches, some at a time. Not collective.

        Args:
            members: (patches, nodes), with an entry for each node of a patch.
            centres: (patches, dim)
            inverse_jacobians: Of a cell in the middle of each patch, (patches, dim, dim). In that
                cell's reference coordinates, a patch of stretched cells is round.
        """
        sizes = np.diff(members.indptr)
        at_once = max(_NODES_AT_ONCE // sizes.max(initial=1), 1)
        for start in range(0, len(sizes), at_once):
            rows = slice(start, min(start + at_once, len(sizes)))
            positions = np.arange(sizes[rows].max())
            is_node = positions < sizes[rows, None]
            # The padding repeats a patch's first node.
            nodes = members.indices[members.indptr[rows, None] + np.where(is_node, positions, 0)]
            to_reference = inverse_jacobians[rows].transpose(0, 2, 1)
            x = (self._x[nodes] - centres[rows, None]) @ to_reference
            radii = np.maximum(np.abs(x).max(axis=(1, 2), keepdims=True), 1)
            yield _Patches(
                rows=rows,
                x=x / radii,
                values=self._values[nodes] - self._values[nodes[:, :1]],
                is_node=is_node,
                centres=centres[rows],
                scalings=to_reference / radii,
            )


def _with_other_ranks(pieces: Pieces, local_vertices: Ints, halo: Halo) -> Pieces:
    """This rank's pieces, and then all ranks' pieces that have a shared vertex. Collective."""
    is_on_rim = halo.shared()[local_vertices].any(axis=1)
    rim = Pieces._make(array[is_on_rim] for array in pieces)
    rims = halo.comm.allgather(rim)
    return Pieces._make(np.concatenate(arrays) for arrays in zip(pieces, *rims, strict=True))


def _incidence(numbers: Ints, columns: int | None = None) -> sparse.csr_array:
    """The matrix with ones in the columns that each row of `numbers` lists."""
    rows, per_row = numbers.shape
    if columns is None:
        columns = int(numbers.max(initial=0)) + 1
    row_starts = per_row * np.arange(rows + 1)
    return sparse.csr_array((np.ones(numbers.size), numbers.ravel(), row_starts), (rows, columns))


def _monomials(x: Floats, degree: int) -> Floats:
    """All monomials up to a degree at points (..., dim), as (..., monomials)."""
    dim = x.shape[-1]
    by_axes: dict[tuple[int, ...], Floats] = {(): np.ones(x.shape[:-1])}  # (0, 0, 1) is x^2 y
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(dim), order):
            by_axes[axes] = by_axes[axes[:-1]] * x[..., axes[-1]]
    return np.stack(list(by_axes.values()), axis=-1)


def _least_squares(patches: _Patches, degree: int) -> _LeastSquares:
    """On each patch, the polynomial of a degree that is nearest to the values v.

    With the monomials' values M at the nodes, its coefficients are (M^T M + ridge I)^-1 M^T v.
    """
    design = np.where(patches.is_node[:, :, None], _monomials(patches.x, degree), 0.0)
    transposed = design.transpose(0, 2, 1)
    _, _, num_monomials = design.shape
    inverse = np.linalg.inv(transposed @ design + _RIDGE * np.eye(num_monomials))
    coefficients = inverse @ (transposed @ patches.values)
    # A second pass takes out the ridge's bias, which would pass for a defect.
    coefficients += inverse @ (transposed @ (patches.values - design @ coefficients))
    # The rank of M, up to rounding: each direction that M leaves open adds 1 / ridge to the trace.
    rank = num_monomials - _RIDGE * np.trace(inverse, axis1=1, axis2=2)
    spare_nodes = patches.is_node.sum(axis=1) - rank
    return _LeastSquares(
        coefficients=coefficients,
        misses=patches.values - design @ coefficients,
        is_overdetermined=spare_nodes > 0.5,
    )
