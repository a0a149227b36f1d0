"""The summands N(u) of a goal that are not linear in the solution, on one space. All is collective.

Each reads the solution and the inputs from its `Holders`. A summand is an integral, or the maximum
of an expression over some cells.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from .. import compat, fitted
from ..arrays import Floats, Ints
from .compiling import compiled
from .point_values import Holders, Piece, PointValues, lattice_points, quadrature_points

_SUBDOMAIN = 0  # the number that an integral's entities get


class Peak(NamedTuple):
    """Where a maximum is reached."""

    value: float
    #: Which rank has it; and there, the cell and the point of the fine lattice.
    rank: int
    cell: int
    point: int
    #: About how far the lattice misses the true maximum.
    gap: float


class Integral:
    """`factor` times a sum of integrals."""

    def __init__(self, pieces: Sequence[Piece], holders: Holders, factor: float) -> None:
        self.pieces = pieces
        self.holders = holders
        self.factor = factor

    def _form(self, piece: Piece) -> ufl.Form:
        domain = self.holders.mesh.ufl_domain()
        kind = _integral_type(piece)
        return piece.expression * ufl.Measure(kind, domain, _SUBDOMAIN, dict(piece.metadata))

    def _bound(self, form: ufl.Form, piece: Piece) -> fem.Form:
        """A form with the piece's measure, compiled."""
        mesh = self.holders.mesh
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        code = compiled(mesh.comm, form)
        symbols = {symbol: symbol for symbol in [*form.coefficients(), *form.constants()]}
        entities = [(_SUBDOMAIN, piece.entities.ravel().astype(np.int32))]
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        subdomains = {getattr(fem.IntegralType, _integral_type(piece)): entities}
        return compat.create_form(code, spaces, mesh, subdomains, symbols)

    @cached_property
    def _forms(self) -> list[fem.Form]:
        return [self._bound(self._form(piece), piece) for piece in self.pieces]

    @cached_property
    def _derivatives(self) -> list[fem.Form]:
        """Those that are not zero, as that of the area above a limit is."""
        forms = []
        for piece in self.pieces:
            derivative = expand_derivatives(ufl.derivative(self._form(piece), self.holders.state))
            if not derivative.empty():
                forms.append(self._bound(derivative, piece))
        return forms

    @cached_property
    def point_values(self) -> list[PointValues]:
        """The integrands at some points of each entity."""
        mesh, degree = self.holders.mesh, fitted.DEGREE_OF_SAMPLED_POINTS
        return [
            PointValues(
                piece.expression, self.holders, quadrature_points(mesh, piece.is_on_facets, degree)
            )
            for piece in self.pieces
        ]

    def locate(self) -> None:
        """An integral has no peak."""

    def value(self) -> float:
        """N(u), on all ranks."""
        of_this_rank = sum(fem.assemble_scalar(form) for form in self._forms)
        return self.factor * self.holders.mesh.comm.allreduce(of_this_rank)

    def derivative(self, peak: Peak | None) -> Floats:
        """This rank's contribution to N'(u) v, for the local basis functions v."""
        assert self.holders.state is not None
        vector = np.zeros_like(self.holders.state.x.array)
        for form in self._derivatives:
            fem.assemble_vector(vector, form)
        return self.factor * _finite(vector)


class Maximum:
    """`factor` times the greatest value of one piece over its cells.

    It is sought on a coarse lattice in all of them, and then on a fine one in the most promising.
    """

    def __init__(self, piece: Piece, holders: Holders, factor: float) -> None:
        self.pieces = [piece]
        self.holders = holders
        self.factor = factor
        mesh = holders.mesh
        self._points = lattice_points(mesh, fitted.FINE_LATTICE[mesh.topology.dim])
        coarse_points = lattice_points(mesh, fitted.COARSE_LATTICE)
        self._coarse = PointValues(piece.expression, holders, coarse_points)
        self.point_values = [PointValues(piece.expression, holders, self._points)]

    def promising_cells(self, most: int) -> Ints:
        """This rank's among the `most` cells that may hold the maximum for the present state."""
        cells, comm = self.pieces[0].entities, self.holders.mesh.comm
        values = np.nan_to_num(self._coarse.values(cells), nan=np.inf)
        with np.errstate(invalid="ignore"):
            hopes = values.max(axis=1) + np.nan_to_num(np.ptp(values, axis=1)) / 4
        # A steep cell has much hope, so the best cell so far must be there in any case.
        is_chosen = np.zeros(len(cells), dtype=bool)
        for scores, count in ((hopes, most), (values.max(axis=1), most // 4)):
            best = np.sort(comm.allreduce(np.sort(scores)[-count:].tolist()))[-count:]
            is_chosen[np.argsort(scores)[-count:]] |= np.sort(scores)[-count:] >= best[0]
        return cells[is_chosen]

    def locate(self) -> Peak:
        """The peak for the present state, on all ranks."""
        comm = self.holders.mesh.comm
        cells = self.promising_cells(fitted.PROMISING_CELLS)
        values = np.nan_to_num(self.point_values[0].values(cells), nan=np.inf, posinf=np.inf)
        candidates = []
        if len(cells) > 0:
            row, point = np.unravel_index(values.argmax(), values.shape)
            gap = _gap(self._points, values[row])
            candidates.append(
                Peak(float(values.max()), comm.rank, int(cells[row]), int(point), gap)
            )
        return max(comm.allreduce(candidates))

    def value(self) -> float:
        """N(u), on all ranks."""
        return self.factor * self.locate().value

    @cached_property
    def _derivative(self) -> compat.PointEvaluator:
        state = self.holders.state
        assert state is not None
        test = ufl.TestFunction(state.function_space)
        derivative = expand_derivatives(ufl.derivative(self.pieces[0].expression, state, test))
        return compat.PointEvaluator(self.holders.mesh, [derivative], self._points)

    def derivative(self, peak: Peak | None) -> Floats:
        """This rank's contribution to the expression's derivative at a peak, as for `Integral`."""
        state, evaluate = self.holders.state, self._derivative
        assert state is not None and peak is not None
        vector = np.zeros_like(state.x.array)
        if peak.rank == self.holders.mesh.comm.rank:
            dofmap = state.function_space.dofmap
            unknowns = dofmap.bs * dofmap.cell_dofs(peak.cell)[:, None] + np.arange(dofmap.bs)
            by_point = evaluate(np.array([peak.cell])).reshape(len(self._points), -1)
            vector[unknowns.ravel()] = by_point[peak.point]
        return self.factor * _finite(vector)

    def place(self, peak: Peak) -> Floats:
        """The coordinates of a peak, on all ranks."""
        mesh = self.holders.mesh
        evaluate = compat.PointEvaluator(mesh, list(ufl.SpatialCoordinate(mesh)), self._points)
        x = evaluate(np.array([peak.cell]))[0, peak.point] if peak.rank == mesh.comm.rank else None
        return mesh.comm.bcast(x, root=peak.rank)


def _integral_type(piece: Piece) -> str:
    return "exterior_facet" if piece.is_on_facets else "cell"


def _gap(points: Floats, values: Floats) -> float:
    """How far a parabola through the lattice's points round its best one rises above that."""
    if not np.isfinite(values).all():
        return 0.0
    offsets = points - points[values.argmax()]
    nearest = np.argsort(np.sum(offsets**2, axis=1), kind="stable")[: 2 * 3 ** points.shape[1]]

    def monomials(x: Floats) -> Floats:
        linear = np.column_stack([np.ones(len(x)), x])
        return np.einsum("pi,pj->pij", linear, linear).reshape(len(x), -1)

    coefficients = np.linalg.lstsq(monomials(offsets[nearest]), values[nearest], rcond=None)[0]
    toward_neighbours = np.outer(np.arange(9) / 8, offsets[nearest]).reshape(-1, points.shape[1])
    fitted_values = monomials(toward_neighbours) @ coefficients
    return float(fitted_values.max() - fitted_values[0])


def _finite(vector: Floats) -> Floats:
    """Zero where there is no derivative, as for the root of a stress that vanishes."""
    return np.where(np.isfinite(vector), vector, 0.0)


Summand = Integral | Maximum
