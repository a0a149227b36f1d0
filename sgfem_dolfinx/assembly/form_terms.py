"""The vectors of a term that is given as a UFL form or as an average."""

from functools import cached_property

import numpy as np
import ufl
from scipy import sparse

from ..arrays import Floats, Ints
from ..data.boundary import is_formula
from ..data.functional import Term
from ..data.functions import SpatialFunction
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import collective, largest
from ..stochastic.monomials import Monomial
from .assemblers import BoundForm, InputValues, MatrixAssembler
from .forms import Multiaffine
from .quadrature import Integrand
from .space import Space
from .symbols import WEIGHT
from .terms import POWERS, ball_of, bump, checked_mass


class Weight:
    """That of an average, as a polynomial on each cell with the right moments. Collective."""

    def __init__(self, term: Term, name: str, grid: Grid) -> None:
        self._term, self._name = term, name
        data, ball = term.on, None
        if term.centre is not None:
            ball = ball_of(term, name, grid)
            data = lambda x: bump(x, ball)  # noqa: E731
        elif data is None:
            data = 1.0
        elif not (callable(data) or is_formula(data, grid, "cell")):
            data = dict.fromkeys(data if isinstance(data, list | tuple | set) else [data], 1.0)
        self.integrand = Integrand(SpatialFunction(data, f"the region of {name}", grid), 0.3, ball)

    def on(self, grid: Grid, degree: int, cache: CellCache) -> tuple[Floats, Floats]:
        """Its nodal values, of integral 1; and by cell, the factors that `exposure` needs."""

        def compute(_: list, cells: Ints) -> list[Floats]:
            found = self.integrand.moments(grid, cells, grid.vertices[cells], degree)
            nodal = simplex.basis(grid.dim, degree).inverse_mass @ found.weighted[0]
            missed = found.square - np.sum(nodal * found.weighted[0], axis=0)
            # A mollifier is smooth, and its scaling cancels the error of its integral.
            defect = found.defect * (self.integrand.support is None)
            extras = [
                _means(grid, cells, nodal),
                defect,
                missed * (missed > 1e-10 * found.square),
            ]
            return [np.vstack([nodal, extras]).T]

        with collective(grid.comm):
            (array,) = cache.get([(self, degree)], compute)
        mass = checked_mass(
            grid.comm.allreduce(array[:, -3] @ grid.volumes), self._term, self._name
        )
        return array[:, :-3] / mass, array[:, [-2, -2, -1]].T / mass**POWERS


class FormTerm:
    """A form, times a number, a raw monomial and, for an average, a weight."""

    def __init__(
        self, form: Multiaffine, factor: float, monomial: Monomial, weight: Weight | None
    ) -> None:
        self.form, self.factor, self.monomial, self.weight = form, factor, monomial, weight
        self._by_input: dict[int, Multiaffine] = {}

    @cached_property
    def is_bounded(self) -> bool:
        """Whether it has neither derivatives on the boundary nor second ones."""
        (v,) = self.form.form.arguments()
        gradients = ufl.algorithms.extract_type(self.form.form, ufl.classes.Grad)
        return self.form.without_traces is self.form and ufl.grad(ufl.grad(v)) not in gradients

    def by_input(self, k: int) -> Multiaffine:
        """The bilinear form of v and a change of input k."""
        if k not in self._by_input:
            # DOLFINx needs square blocks, so for a vector the change is a first component.
            (v,) = self.form.form.arguments()
            trial = ufl.TrialFunction(v.ufl_function_space())
            self._by_input[k] = self.form.derivative(k, trial[0] if v.ufl_shape else trial)
        return self._by_input[k]


class BoundTerm:
    """A `FormTerm` on one grid. All is collective, and vectors are this rank's cells' shares."""

    def __init__(self, term: FormTerm, space: Space, cache: CellCache) -> None:
        self.term, self._space = term, space
        self._weight, self._flaws = {}, None
        if term.weight is not None:
            nodal, self._flaws = term.weight.on(space.grid, space.basis.degree + 1, cache)
            self._weight[WEIGHT] = nodal
        self._bound: dict[tuple[int, bool], BoundForm] = {}

    def _assembled(
        self, function_space: object, choice: InputValues, finer: bool = False
    ) -> Floats:
        if (key := (id(function_space), finer)) not in self._bound:
            self._bound[key] = BoundForm(self.term.form, self._space.grid, [function_space], finer)
        whole = choice._replace(values={**self._weight, **choice.values})
        return self.term.factor * self._bound[key].vector(whole)

    def vector(self, space: Space, choice: InputValues) -> Floats:
        """That on X or on its detail space."""
        return self._assembled(space.function_space, choice)

    def matrix(self, space: Space, k: int, samples: Space, mean: InputValues) -> sparse.csr_array:
        """What turns the `samples` of input k into its part of the vector."""
        assemble = MatrixAssembler(self.term.by_input(k), space, samples)
        return self.term.factor * assemble(InputValues({**self._weight, **mean.values}))

    def _by_cell(self, choice: InputValues, finer: bool = False) -> Floats:
        space = self._space
        element = simplex.element(space.grid.dim, space.basis.degree, space.shape, broken=True)
        broken = space.grid.function_space(element)
        return self._assembled(broken, choice, finer).reshape(-1, space.block)[broken.dofmap.list]

    def exposure(self, choice: InputValues) -> Floats:
        """The `EXTRAS` of a cell if the form there were off by this much: (3, cells)."""
        return _extras(self._by_cell(choice))

    def extras(self, typical: InputValues) -> Floats:
        """Those of its quadrature, and of what its weight's polynomials miss."""
        found = np.zeros((len(POWERS), self._space.grid.num_cells))
        if self._space.grid.curvature or not self.term.form.is_exact:
            # The finer rule is not exact either: hence 2.
            found += _extras(2 * (self._by_cell(typical, finer=True) - self._by_cell(typical)))
        if self._flaws is not None and largest(self._space.grid.comm, self._flaws):
            unit = InputValues({**typical.values, WEIGHT: np.ones_like(self._weight[WEIGHT])})
            found += self._flaws * self.exposure(unit)
        return found


def _extras(errors: Floats) -> Floats:
    whole = np.abs(errors).sum(axis=(1, 2))
    return np.array([np.abs(errors.sum(axis=1)).sum(axis=1), whole / 2, whole**2])


def _means(grid: Grid, cells: Ints, nodal: Floats) -> Floats:
    """The true integrals of polynomials (nodes, cells), over the straight cells' volumes."""
    basis = simplex.basis_of_size(grid.dim, len(nodal))
    points, weights = simplex.rule(grid.dim, basis.degree + grid.dim)
    values, corners = (basis.values(points) @ nodal)[None], grid.vertices[cells]
    if grid.curvature:
        x = simplex.positions(corners, points)
        values = grid.curvature.pulled_back(values, cells, corners, x, False)
    return weights @ values[0]
