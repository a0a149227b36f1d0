"""A solution as a function of space and parameters, from which users take DOLFINx Functions.

It is held as its chaos coefficients u_nu: one finite element function for each multi-index nu. The
polynomials P_nu are orthonormal, and the first index is zero, with P_0 = 1.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..assembly.detail import subdivision
from ..assembly.form_reader import FormReader
from ..assembly.loads import Load
from ..assembly.own_space import OwnSpace
from ..assembly.space import Space
from ..data.formula import Parameter
from ..data.functional import Term, terms_of
from ..data.uncertain import Named
from ..errors import InputError, plain_name
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import largest
from ..stochastic import sobol
from ..stochastic.distributions import Distribution
from ..stochastic.evaluation import basis_values
from ..stochastic.expansion import Expansion, from_run
from ..stochastic.indices import IndexSet, trimmed
from ..stochastic.joint_law import JointLaw, Origin
from ..stochastic.laws import Laws
from ..stochastic.parameter_values import GivenParameters, all_names, checked_parameters, number_of
from ..stochastic.points import Directions, Points
from ..stochastic.surrogate import ROUNDING
from ..system.load_expansion import LoadExpansion
from ..system.loads import LevelLoad
from .sampled_field import COST_OF_SORTING, VALUES_AT_ONCE, SampledField, points_for

_COST_OF_POLYNOMIAL = 100  # at one point, in multiplications of a matrix product


class KeptSpace(Protocol):
    """A space that may have been freed, and is then made again, as in `results.kept_level`."""

    #: The number of its cells on all ranks.
    cells: int
    #: Whether it is a script's own.
    is_own: bool

    def space(self) -> Space | OwnSpace:
        """The space. May be collective."""


class SolutionField(SampledField):
    """u(x, y) = sum over nu of u_nu(x) P_nu(y).

    All methods are collective. Each call makes a new Function; those that are not linear in u
    are exact at the nodes and interpolated between them, component by component.

    Runs and solves make these objects; there is no need to make one yourself. Under the reduced
    method, the u_nu are fitted when they are first asked for.

    Args:
        space: The finite element space of the u_nu.
        indices: The multi-indices nu.
        distributions: The distribution of each parameter.
        values: The u_nu, as an array (indices, owned unknowns).
        required: The number of leading parameters that `at` must be given.
        names: The names of the leading parameters; the others get default names.
        origin: What it knows of its run.
    """

    def __init__(
        self,
        space: Space | OwnSpace | KeptSpace,
        indices: IndexSet,
        distributions: Sequence[Distribution],
        values: Floats,
        required: int,
        names: Sequence[str] = (),
        origin: Origin | None = None,
    ) -> None:
        #: The multi-indices nu.
        self.indices = indices
        self._describe(space, values, Laws(distributions), required, names, origin or Origin())

    def _describe(
        self,
        space: Space | OwnSpace | KeptSpace,
        functions: Floats,
        laws: Laws,
        required: int,
        names: Sequence[str],
        origin: Origin,
    ) -> None:
        """Set all but the *coordinates*, with which u(., y) is a sum of the `functions`."""
        self._kept = space
        self._cells = space.global_cells if isinstance(space, Space | OwnSpace) else space.cells
        self._functions = functions
        self._laws = laws
        self._required = required
        self._origin = origin
        #: The distribution of each parameter.
        self.distributions = tuple(laws.marginals)
        #: The name of each parameter.
        self.names = all_names(names, len(laws))

    @property
    def _space(self) -> Space | OwnSpace:
        return self._kept if isinstance(self._kept, Space | OwnSpace) else self._kept.space()

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the u_nu. Collective if more than 32 results are kept."""
        return self._space.function_space

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh of the u_nu. Collective if more than 32 results are kept."""
        return self._space.mesh

    def _mean(self) -> Floats:
        """u_0 on the owned unknowns."""
        return self._functions[0]

    def _variance(self) -> Floats:
        """Var u on the owned unknowns."""
        without_mean = self._functions[1:]
        return np.einsum("kn,kn->n", without_mean, without_mean)

    def _coefficient(self, position: int) -> Floats:
        """u_nu on the owned unknowns, for the nu at this position of `indices`."""
        return self._functions[position]

    def _coordinates_at(self, y: Floats) -> Floats:
        """The factor of each function in u(., y), for each row of y: (functions, points)."""
        return np.array(list(basis_values(self.indices, self.distributions, y)))

    def _directions(self) -> Directions:
        """Where u has its tails."""
        return Directions.even(len(self._laws))

    def _cost_of_coordinates(self) -> int:
        """About what they cost for one y, in multiplications of a matrix product."""
        return _COST_OF_POLYNOMIAL * len(self._functions)

    def _points(self, samples: int | None) -> Points:
        unknowns = self._space.comm.allreduce(self._functions.shape[1])
        cost = unknowns * (len(self._functions) + COST_OF_SORTING) + self._cost_of_coordinates()
        return points_for(self._laws, self._directions(), cost, samples)

    def _values_at(self, y: Floats) -> Iterator[Floats]:
        coordinates = self._coordinates_at(y)
        num_batches = self._functions.shape[1] * len(y) // VALUES_AT_ONCE + 1
        for at_unknowns in np.array_split(self._functions.T, num_batches):
            yield at_unknowns @ coordinates

    def _function(self, values: Floats, name: str) -> fem.Function:
        return self._space.function(values, name)

    def _variance_of(self, members: Mask) -> Floats:
        """The sum of u_nu^2 over these of the `indices`, on the owned unknowns."""
        return np.sum(self._functions[members] ** 2, axis=0)

    def _applied(self, load: LevelLoad) -> Expansion:
        """The random variable L(u(., y), y), for a load on this field's space."""
        expansion = LoadExpansion(load)
        rows = expansion.reach(self.indices)
        coefficients = expansion.whole(self._space.halo.spread(self._functions), self.indices, rows)
        return Expansion(rows, coefficients, self.distributions, self._required, None, self.names)

    def _rounding(self) -> float:
        """The deviation that rounding alone may give a value of u."""
        return ROUNDING * largest(self._space.comm, self._mean())

    def mean(self) -> fem.Function:
        """E[u] = u_0."""
        return self._space.function(self._mean(), "mean")

    def variance(self) -> fem.Function:
        """Var u, the sum of u_nu^2 over nu != 0."""
        return self._space.function(self._variance(), "variance")

    def std(self) -> fem.Function:
        """The standard deviation of u."""
        return self._space.function(np.sqrt(self._variance()), "std")

    def coefficient(self, index: Sequence[int]) -> fem.Function:
        """The chaos coefficient u_nu.

        Args:
            index: One multi-index nu of `indices`. Its trailing zeros may be left out.
        """
        if index not in self.indices:
            raise InputError(f"the index {index!r} is not among this solution's indices")
        position = self.indices.index(trimmed(index))
        return self._space.function(self._coefficient(position), "coefficient")

    def at(self, y: ArrayLike | Mapping[str, float]) -> fem.Function:
        """The realisation u(., y).

        Args:
            y: One vector of parameters, or their values by name, as `Expansion` takes them.
        """
        (values,) = self._coordinates_at(self._checked(y)[None]).T @ self._functions
        return self._space.function(values, "realisation")

    def _checked(self, y: GivenParameters) -> Floats:
        point = checked_parameters(y, self.distributions, self._required, self.names)
        if point.ndim != 1:
            raise InputError(f"y must be one vector of parameters, not an array {point.shape}")
        return point

    def sobol_first(self, m: int | str) -> fem.Function:
        """The share of Var u that y_m causes alone; 0 where Var u is no more than rounding.

        Args:
            m: The parameter's number 1, 2, ..., or its name; or the name of a field, for all its
                modes. A correlated parameter stands for its whole group.
        """
        return self._sobol(m, "first")

    def sobol_total(self, m: int | str) -> fem.Function:
        """The share of Var u in which y_m takes part; 0 where Var u is no more than rounding.

        Args:
            m: The parameter's number 1, 2, ..., or its name; or the name of a field, for all its
                modes. A correlated parameter stands for its whole group.
        """
        return self._sobol(m, "total")

    def _sobol(self, parameter: int | str, kind: str) -> fem.Function:
        """The sum of u_nu^2 over the nu that count for a Sobol index of this kind, over Var u."""
        copula = self._laws.copula
        groups = sobol.groups_of(self.names, copula, self._origin.named)
        if isinstance(parameter, str) and parameter in groups:
            group = groups[parameter]
        else:
            group = sobol.dependent_on(number_of(parameter, self.names) - 1, copula)
        label = plain_name(str(parameter))
        members = sobol.members(self.indices, group, kind == "total")
        partial_variance = self._variance_of(members)
        variance = self._variance_of(np.arange(len(members)) > 0)
        varies = variance > self._rounding() ** 2
        shares = np.divide(partial_variance, variance, out=np.zeros_like(variance), where=varies)
        return self._space.function(shares, f"sobol_{kind}_{label}")

    def apply(self, functional: object) -> Expansion:
        """The random variable L(u(., y), y).

        It has no dual solution, so it is not corrected and has no error estimate: its deviation
        and tails can be far off.

        Args:
            functional: L, as anything but an outflow that `Problem` takes as a goal. Functions and
                forms in it must live on this field's `mesh`.
        """
        load = self._load_of(functional)
        # L turns the rounding of u's values into at most that times the sum of its |weights|.
        weights = sum(np.abs(vector).sum() for vector in load.terms(0).values())
        rounding = self._rounding() * self._space.comm.allreduce(weights)
        return from_run(self._applied(load), self._origin).without_rounding(rounding)

    def _load_of(self, functional: object) -> LevelLoad:
        """Check a user's functional, and assemble it on this field's space."""
        assert isinstance(self._space, Space)
        space = _scratch_copy(self._space)
        grid = space.grid
        degree = space.basis.degree
        terms = terms_of(functional)
        self._check_terms(terms)
        names = self.names[: self._required]
        parameters = {name: Parameter(number) for number, name in enumerate(names, start=1)}
        named = Named(parameters, {}, lambda number: self.distributions[number - 1])
        reader = FormReader(grid, degree, space.shape)
        load = Load(terms, "the functional", reader, named, number=lambda mode: mode)
        on_grid = LevelLoad(
            load,
            space,
            detail=None,
            subdivision=subdivision(grid.dim, degree, "none"),
            cache=CellCache(grid.num_cells),
            law=named.law,
        )
        load.check_seen(on_grid.at_mean, required=True)
        return on_grid

    def _check_terms(self, terms: Sequence[Term]) -> None:
        """Refuse the parts of a functional that need more than this field knows."""
        if any(term.kind == "outflow" for term in terms):
            raise InputError("an outflow needs the problem's form: make it a goal of the run")
        num_parameters = len(self.distributions)
        if any(term.parameter > num_parameters for term in terms):
            raise InputError(f"the solution has only {num_parameters} parameters")

    def __repr__(self) -> str:
        return f"SolutionField({self._cells} cells, {len(self.indices)} indices)"


class Summands(NamedTuple):
    """A solution as the sum of some `functions` times their coordinates."""

    space: Space | OwnSpace
    #: (functions, owned unknowns)
    functions: Floats
    #: The parameters' joint law, and where the solution has its tails.
    laws: Laws
    directions: Directions
    #: Rows of y -> (functions, rows); and what that costs for one row.
    coordinates_at: Callable[[Floats], Floats]
    cost: int
    #: A user's y -> one vector of the parameters.
    checked: Callable[[GivenParameters], Floats]


# ruff: noqa: SLF001 (the next two functions belong to the class)
def summands_of(field: SolutionField) -> Summands:
    """What stands behind a field. May be collective."""
    return Summands(
        space=field._space,
        functions=field._functions,
        laws=field._laws,
        directions=field._directions(),
        coordinates_at=field._coordinates_at,
        cost=field._cost_of_coordinates(),
        checked=field._checked,
    )


def inputs_of(field: SolutionField) -> JointLaw:
    """The joint law of the parameters that a field takes."""
    return JointLaw(field._laws, field.names)


def _scratch_copy(space: Space) -> Space:
    """The same space on a copy of its grid, as reading a functional adds to the grid's `data`."""
    original = space.grid
    grid = Grid(original.straight, original.comm, original.groups, dict(original.data))
    grid.mesh = original.mesh
    grid.origin = original.origin
    grid.origin_cells = original.origin_cells
    grid.readings.uncertain = original.readings.uncertain
    return Space(grid, space.basis, space.shape)
