"""A log-normal field a = a_median(x) exp(t(x) . y) as a short sum.

The domain is cut into *clusters* on which the vector of modes t is nearly constant, and t is
replaced by its mean t_c on each. Then a = sum_c exp(t_c . y) a_c, where a_c is the median on
cluster c and zero elsewhere. Clusters consist of *parts*: whole cells, or single quadrature points
of the cells on which t varies too much. All is collective.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..assembly.assemblers import InputValues
from ..assembly.space import Space
from ..fields.log_coefficient import LogCoefficient
from ..parallel import collective, total
from ..system.halving import halves, sums_by_cluster
from ..system.loads import LevelLoad
from ..system.parametric_system import ParametricSystem
from .matrix_stack import MatrixStack

#: A round halves the clusters whose spread is above this share of the largest.
_NEAR_WIDEST = 0.37
_ROUNDING = 1e-9  # of log a


class _Parts(NamedTuple):
    """This rank's parts."""

    cells: Ints
    #: The field's modes, as means over each part: (modes, parts).
    modes: Floats
    #: How much each counts when clusters are cut and averaged.
    masses: Floats
    #: The samples that the median on each part gives to its cell: (parts, samples).
    samples: Floats

    def only(self, kept: Mask) -> "_Parts":
        return _Parts(self.cells[kept], self.modes[:, kept], self.masses[kept], self.samples[kept])


class _Labels(NamedTuple):
    """Parts in clusters."""

    #: Each part's cluster.
    of_parts: Ints
    #: The number of clusters.
    size: int
    #: The largest spread of any cluster, as in `halves`; zero if none can be cut.
    widest: float


class Clusters:
    """About `count` clusters, or fewer if those are exact.

    Args:
        system: A problem with a log-normal field.
        parameters: How many parameters are in view.
        count: The number of clusters to aim at.
    """

    def __init__(self, system: ParametricSystem, parameters: int, count: int) -> None:
        k = system.model.lognormal_input
        assert k is not None
        self._system = system
        self._input = k
        self._terms = system.model.inputs[k].terms(parameters)[1:]
        num_directions = min(len(self._terms), fitted.REDUCED_CLUSTER_DIRECTIONS)
        # Distances between the t are judged along a few random directions.
        self._directions = np.random.default_rng(0).normal(size=(num_directions, len(self._terms)))
        parts, labels, is_exact = self._clustered_parts(parameters, count)
        #: Whether more clusters would change nothing.
        self.is_exact = is_exact

        comm = system.comm
        sums = sums_by_cluster(parts.modes, parts.masses, labels.of_parts, labels.size)
        masses = total(comm, np.bincount(labels.of_parts, parts.masses, labels.size))
        #: The t_c, (clusters, parameters).
        self.modes = np.zeros((labels.size, parameters))
        self.modes[:, [m - 1 for (m,) in self._terms]] = (total(comm, sums) / masses).T

        # A *piece* is all that one cluster has of one cell.
        codes = parts.cells * labels.size + labels.of_parts
        piece_codes, piece_of_part = np.unique(codes, return_inverse=True)
        self._cells, self._owners = np.divmod(piece_codes, labels.size)
        ones = np.ones(len(codes))
        self._samples = sums_by_cluster(parts.samples.T, ones, piece_of_part, len(piece_codes))

        space = system.space
        # Cells share no unknowns in the broken space, so assembly there gives their elements.
        self._broken = Space(system.grid, space.basis, space.shape, broken=True)
        self._broken_unknowns = self._broken.cell_unknowns()[self._cells]
        self._unknowns = space.cell_unknowns()[self._cells]

    def __len__(self) -> int:
        return len(self.modes)

    def _clustered_parts(self, parameters: int, count: int) -> tuple[_Parts, _Labels, bool]:
        """Clusters whole cells; and again, with points for the cells that are wider than those
        clusters. The last value says whether the result is exact."""
        system, comm = self._system, self._system.comm
        grid = system.grid
        by_term = system.samples(self._input, parameters)
        modes = np.zeros((len(self._terms), grid.num_cells))
        inner_variances = np.zeros(grid.num_cells)
        for row, term in zip(modes, self._terms, strict=True):
            row[:] = system.scheme.means(by_term[term].projected)
            inner_variances += by_term[term].projected.var(axis=1)
        inner_variances[inner_variances < _ROUNDING**2] = 0
        # An adaptive mesh has small cells where the goal is sensitive, so their number counts too.
        masses = grid.volumes / comm.allreduce(grid.volumes.sum()) + 1 / grid.global_cells
        field = system.model.inputs[self._input]
        (median,) = field.realisations(np.zeros((1, 0)), system.samples)
        parts = _Parts(np.arange(grid.num_cells), modes, masses, median)

        labels = _halved(comm, self._directions @ parts.modes, parts.masses, count)
        is_wide = masses * inner_variances * len(self._directions) > labels.widest
        if comm.allreduce(np.count_nonzero(is_wide)) > 0:
            with collective(comm):
                pieces = [parts.only(~is_wide), *self._points(np.flatnonzero(is_wide), masses)]
            parts = _Parts(
                cells=np.concatenate([piece.cells for piece in pieces]),
                modes=np.hstack([piece.modes for piece in pieces]),
                masses=np.concatenate([piece.masses for piece in pieces]),
                samples=np.vstack([piece.samples for piece in pieces]),
            )
            labels = _halved(comm, self._directions @ parts.modes, parts.masses, count)
        num_inexact_cells = comm.allreduce(np.count_nonzero(inner_variances[~is_wide]))
        return parts, labels, labels.widest == 0 and num_inexact_cells == 0

    def _points(self, cells: Ints, masses: Floats) -> Iterator[_Parts]:
        """The quadrature points of these cells, as parts. Not collective."""
        scheme = self._system.scheme
        field = self._system.model.inputs[self._input]
        assert isinstance(field, LogCoefficient)
        num_points = len(scheme.points)
        for _, points in self._system.samples.batches(cells):
            # These arrays are (points, cells), without the corners that come last.
            median = np.exp(field.moments(points).mean[:num_points])
            modes = [mode[:num_points].ravel() for mode in field.values(points, self._terms)]
            samples = median[:, :, None] * scheme.projection[:, None, :]
            yield _Parts(
                cells=np.tile(points.cells, num_points),
                modes=np.array(modes),
                masses=np.outer(np.abs(scheme.weights), masses[points.cells]).ravel(),
                samples=samples.reshape(median.size, -1),
            )

    def _elements(self, assemble: Callable[[InputValues], Floats]) -> Floats:
        """The element of each piece, for a form that is linear in the field's samples.

        `assemble` gives the element of each piece's cell, (pieces, ...).
        """
        mean = self._system.samples.mean
        num_cells, width = mean.values[self._input].shape
        result = np.zeros(())
        for unit, factors in zip(np.eye(width), self._samples, strict=True):
            direction = np.broadcast_to(unit, (num_cells, width))
            elements = assemble(mean.derivative_in({self._input: direction}))
            elements *= factors.reshape(-1, *[1] * (elements.ndim - 1))
            elements += result
            result = elements
        return result

    def matrices(self) -> MatrixStack:
        """The matrix of each a_c."""
        system, size = self._system, self._system.space.halo.size
        if self._input not in system.model.form.inputs:
            return MatrixStack(
                sparse.csr_array((0, size)), [slice(0)] * len(self), [0] * (len(self) + 1)
            )
        assemble = system.scheme.assembler(self._broken, self._broken)
        unknowns = self._broken_unknowns
        # A row of a broken matrix has only the unknowns of its own cell, in rising order.
        place_in_row = unknowns.argsort(axis=1).argsort(axis=1).astype(np.int32)

        def elements_for(inputs: InputValues) -> Floats:
            matrix = assemble(inputs)
            return matrix.data[matrix.indptr[unknowns][:, :, None] + place_in_row[:, None, :]]

        elements = self._elements(elements_for)
        return MatrixStack.of_elements(elements, self._unknowns, self._owners, len(self), size)

    def vectors(self, load: LevelLoad) -> sparse.csr_array:
        """What each a_c adds to a load: (clusters, local unknowns)."""
        shape = (len(self), self._system.space.halo.size)
        forms = load.forms_with(self._input)
        if not forms:
            return sparse.csr_array(shape)

        def elements_for(inputs: InputValues) -> Floats:
            vector = np.sum([form.vector(self._broken, inputs) for form in forms], axis=0)
            return vector[self._broken_unknowns]

        rows = np.repeat(self._owners, self._unknowns.shape[1])
        entries = self._elements(elements_for).ravel()
        return sparse.csr_array((entries, (rows, self._unknowns.ravel())), shape)


def _halved(comm: MPI.Comm, coordinates: Floats, masses: Floats, count: int) -> _Labels:
    """Halve the widest clusters in rounds, until there are about `count` or none can be cut."""
    labels = np.zeros(len(masses), dtype=np.int64)
    num_clusters = 1
    if len(coordinates) == 0:
        return _Labels(labels, num_clusters, 0.0)
    while True:
        is_upper, spreads = halves(comm, coordinates, masses, labels, num_clusters)
        widest = float(spreads.max())
        if widest == 0 or 3 * num_clusters >= 2 * count:
            return _Labels(labels, num_clusters, widest)
        is_cut = spreads > _NEAR_WIDEST * widest
        new_labels = num_clusters + np.cumsum(is_cut) - 1
        labels = np.where(is_upper & is_cut[labels], new_labels[labels], labels)
        num_clusters += int(np.count_nonzero(is_cut))
