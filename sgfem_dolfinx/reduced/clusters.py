"""A log-normal field a = a_median(x) exp(t(x) . y) as a short sum.

The domain is cut into *clusters* on which the vector of modes t is nearly constant, and t is
replaced by its mean t_c on each. Then a = sum_c exp(t_c . y) a_c, where a_c is the median on
cluster c and zero elsewhere. Clusters consist of *parts*: whole cells, or single quadrature points
of the cells on which t varies too much. A product of log-normal fields counts as one more, and
other inputs may multiply it. All is collective.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..assembly.assemblers import InputValues
from ..assembly.form_terms import BoundTerm
from ..assembly.forms import Multiaffine
from ..assembly.space import Space
from ..fields.log_coefficient import LogCoefficient
from ..parallel import collective, total
from ..stochastic.monomials import Monomial
from ..system.halving import halves, sums_by_cluster
from ..system.loads import LevelLoad
from ..system.parametric_system import ParametricSystem
from .matrix_stack import MatrixStack, Split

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


def clusters_of(system: ParametricSystem, parameters: int, count: int) -> list["Clusters"]:
    """Those of each log-normal field or product of such that the forms hold."""
    lognormal = frozenset(system.model.lognormal_inputs)
    products = {product & lognormal for form in system.model.forms for product in form.products}
    return [
        Clusters(system, fields, parameters, count)
        for fields in sorted(map(sorted, products))
        if fields
    ]


class Clusters:
    """About `count` clusters, or fewer if those are exact.

    Args:
        system: A problem with log-normal fields.
        fields: The inputs whose product is a.
        parameters: How many parameters are in view.
        count: The number of clusters to aim at.
    """

    def __init__(
        self, system: ParametricSystem, fields: Sequence[int], parameters: int, count: int
    ) -> None:
        self._system = system
        self._fields = fields
        self._parameters = parameters
        self._terms_by_field = {k: system.model.inputs[k].terms(parameters)[1:] for k in fields}
        self._terms = [term for terms in self._terms_by_field.values() for term in terms]
        #: Those of the affine inputs that multiply a in some form. Each gives a term for each
        #: cluster.
        self.monomials = list(
            dict.fromkeys(term for form in system.model.forms for term in self._derivatives(form))
        )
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
        by_term = {
            term: samples
            for k in self._fields
            for term, samples in system.samples(k, parameters).items()
        }
        modes = np.zeros((len(self._terms), grid.num_cells))
        inner_variances = np.zeros(grid.num_cells)
        for row, term in zip(modes, self._terms, strict=True):
            row[:] = system.scheme.means(by_term[term].projected)
            inner_variances += by_term[term].projected.var(axis=1)
        inner_variances[inner_variances < _ROUNDING**2] = 0
        # An adaptive mesh has small cells where the goal is sensitive, so their number counts too.
        masses = grid.volumes / comm.allreduce(grid.volumes.sum()) + 1 / grid.global_cells
        no_modes = np.zeros((1, 0))
        medians = [
            system.model.inputs[k].realisations(no_modes, system.samples)[0] for k in self._fields
        ]
        is_held = np.zeros(grid.num_cells, dtype=bool)
        for form in system.model.forms:
            is_held |= np.all([form.cells_holding(k, grid) for k in self._fields], axis=0)
        inner_variances[~is_held] = 0
        parts = _Parts(np.arange(grid.num_cells), modes, masses, np.prod(medians, axis=0))
        if not is_held.all():
            parts = parts.only(is_held)

        labels = _halved(comm, self._directions @ parts.modes, parts.masses, count)
        is_wide = masses * inner_variances * len(self._directions) > labels.widest
        if comm.allreduce(np.count_nonzero(is_wide)) > 0:
            with collective(comm):
                pieces = [
                    parts.only(~is_wide[parts.cells]),
                    *self._points(np.flatnonzero(is_wide), masses),
                ]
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
        num_points = len(scheme.points)
        for _, points in self._system.samples.batches(cells):
            # These arrays are (points, cells), without the corners that come last.
            median = np.ones((num_points, len(points.cells)))
            modes = []
            for k, terms in self._terms_by_field.items():
                field = self._system.model.inputs[k]
                assert isinstance(field, LogCoefficient)
                median *= np.exp(field.moments(points).mean[:num_points])
                modes += [mode[:num_points].ravel() for mode in field.values(points, terms)]
            samples = median[:, :, None] * scheme.projection[:, None, :]
            yield _Parts(
                cells=np.tile(points.cells, num_points),
                modes=np.array(modes),
                masses=np.outer(np.abs(scheme.weights), masses[points.cells]).ravel(),
                samples=samples.reshape(median.size, -1),
            )

    def _derivatives(self, form: Multiaffine) -> dict[Monomial, list[InputValues]]:
        """For each monomial that multiplies a in a form, the inputs at which to assemble its part.

        The first of the fields has yet to get its direction.
        """
        samples, lognormal = self._system.samples, frozenset(self._system.model.lognormal_inputs)
        fields = frozenset(self._fields)
        partners = frozenset(
            product - fields for product in form.products if product & lognormal == fields
        )
        if not partners:
            return {}
        by_term = {
            (): [samples.mean],
            **dict(samples.derivatives(partners, range(1, self._parameters + 1))),
        }
        ones = {k: np.broadcast_to(1.0, samples.mean.values[k].shape) for k in fields}
        return {
            term: [
                InputValues(
                    {**samples.without_lognormal(inputs).values, **ones}, (*inputs.varied, *fields)
                )
                for inputs in derivatives
            ]
            for term, derivatives in by_term.items()
        }

    def _elements(
        self, assemble: Callable[[InputValues], Floats], derivatives: Sequence[InputValues]
    ) -> Floats:
        """The element of each piece, summed over some `_derivatives` of a form.

        `assemble` gives the element of each piece's cell, (pieces, ...).
        """
        first = self._fields[0]
        num_cells, width = self._system.samples.mean.values[first].shape
        result = np.zeros(())
        for inputs in derivatives:
            for unit, factors in zip(np.eye(width), self._samples, strict=True):
                direction = np.broadcast_to(unit, (num_cells, width))
                elements = assemble(InputValues({**inputs.values, first: direction}, inputs.varied))
                elements *= factors.reshape(-1, *[1] * (elements.ndim - 1))
                elements += result
                result = elements
        return result

    def matrices(self, term: Monomial) -> Split:
        """The matrix of each a_c times one of the `monomials`."""
        system, size = self._system, self._system.space.halo.size
        derivatives = self._derivatives(system.model.form).get(term)
        if derivatives is None:
            no_rows = sparse.csr_array((0, size))
            return Split(MatrixStack(no_rows, [slice(0)] * len(self), [0] * (len(self) + 1)), None)
        assemble = system.scheme.assembler(self._broken, self._broken)
        unknowns = self._broken_unknowns
        # A row of a broken matrix has only the unknowns of its own cell, in rising order.
        place_in_row = unknowns.argsort(axis=1).argsort(axis=1).astype(np.int32)

        def elements_for(inputs: InputValues) -> Floats:
            matrix = assemble(inputs)
            return matrix.data[matrix.indptr[unknowns][:, :, None] + place_in_row[:, None, :]]

        def stack_of(elements: Floats) -> MatrixStack:
            return MatrixStack.of_elements(elements, self._unknowns, self._owners, len(self), size)

        elements = self._elements(elements_for, derivatives)
        if system.is_symmetric:
            return Split(stack_of(elements), None)
        transposed = elements.swapaxes(1, 2)
        return Split(stack_of((elements + transposed) / 2), stack_of((elements - transposed) / 2))

    def loads(self, term: Monomial) -> list[sparse.csr_array]:
        """What those add to the source and to each goal: (clusters, local unknowns)."""
        return [self._vectors(load, term) for load in self._system.loads]

    def offsets(self, term: Monomial) -> Floats:
        """The same for the goals' offsets, (goals, clusters)."""
        contributions = np.zeros((len(self._system.goals), len(self)))
        for row, goal in zip(contributions, self._system.goals, strict=True):
            if goal.offset is not None:  # the basis functions add up to v = 1
                row[:] = self._vectors(goal.offset, term).sum(axis=1)
        return contributions

    def _vectors(self, load: LevelLoad, term: Monomial) -> sparse.csr_array:
        shape = (len(self), self._system.space.halo.size)
        vectors = sparse.csr_array(shape)
        rows = np.repeat(self._owners, self._unknowns.shape[1])
        for form in load.varying:
            if derivatives := self._derivatives(form.term.form).get(term):
                entries = self._elements(partial(self._element_vectors, form), derivatives).ravel()
                vectors += sparse.csr_array((entries, (rows, self._unknowns.ravel())), shape)
        return vectors

    def _element_vectors(self, form: BoundTerm, inputs: InputValues) -> Floats:
        return form.vector(self._broken, inputs)[self._broken_unknowns]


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
