"""A solution as a function of space and parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..assembly.detail import subdivision
from ..assembly.form_reader import FormReader
from ..assembly.loads import Load
from ..assembly.space import Space
from ..data.formula import Parameter
from ..data.functional import terms_of
from ..data.uncertain import Named
from ..errors import InputError, plain_name
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import largest
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import (
    ROUNDING,
    Expansion,
    all_names,
    basis_values,
    checked_parameters,
    number_of,
    sobol_members,
)
from ..stochastic.indices import IndexSet, trimmed
from ..system.load_expansion import LoadExpansion
from ..system.loads import LevelLoad


class KeptSpace(Protocol):
    """A space that may have to be made again; see `results.kept_level`."""

    #: Those on all ranks.
    cells: int

    def space(self) -> Space:
        """The space. May be collective."""


class SolutionField:
    """u(x, y) = sum over nu of u_nu(x) P_nu(y).

    All methods are collective. Each call makes a new Function; those that are not linear in u
    are exact at the nodes and interpolated between them, component by component.
    """

    def __init__(
        self,
        space: Space | KeptSpace,
        indices: IndexSet,
        distributions: Sequence[Distribution],
        values: Floats,
        required: int,
        names: Sequence[str] = (),
    ) -> None:
        self._kept = space
        self._cells = space.grid.global_cells if isinstance(space, Space) else space.cells
        self._values = values  # (indices, owned unknowns)
        self._required = required  # see `checked_parameters`
        #: The multi-indices nu.
        self.indices = indices
        #: The distribution of each parameter.
        self.distributions = tuple(distributions)
        #: Their names.
        self.names = all_names(names, len(distributions))

    @property
    def _space(self) -> Space:
        return self._kept if isinstance(self._kept, Space) else self._kept.space()

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the u_nu. Collective if more than 32 results are kept."""
        return self._space.function_space

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """Its mesh. Collective if more than 32 results are kept."""
        return self._space.grid.mesh

    def mean(self) -> fem.Function:
        """E[u] = u_0."""
        return self._space.function(self._values[0], "mean")

    def _variance(self) -> Floats:
        return np.einsum("kn,kn->n", self._values[1:], self._values[1:])

    def _rounding(self) -> float:
        """The deviation that rounding alone may give a value of u."""
        return ROUNDING * largest(self._space.grid.comm, self._values[0])

    def variance(self) -> fem.Function:
        """Var u, the sum of u_nu^2 over nu != 0."""
        return self._space.function(self._variance(), "variance")

    def std(self) -> fem.Function:
        """The standard deviation."""
        return self._space.function(np.sqrt(self._variance()), "std")

    def coefficient(self, index: Sequence[int]) -> fem.Function:
        """u_nu for one multi-index of `indices`."""
        if index not in self.indices:
            raise InputError(f"the index {index!r} is not among this solution's indices")
        position = self.indices.index(trimmed(index))
        return self._space.function(self._values[position], "coefficient")

    def at(self, y: ArrayLike | Mapping[str, float]) -> fem.Function:
        """The realisation u(., y) for one vector of parameters, as `Expansion` takes them."""
        point = checked_parameters(y, self.distributions, self._required, self.names)
        if point.ndim != 1:
            raise InputError(f"y must be one vector of parameters, not an array {point.shape}")
        weights = np.concatenate(list(basis_values(self.indices, self.distributions, point[None])))
        return self._space.function(weights @ self._values, "realisation")

    def sobol_first(self, m: int | str) -> fem.Function:
        """The share of Var u that y_m causes alone; m is 1, 2, ... or a name.

        It is 0 where Var u is no more than rounding.
        """
        return self._sobol(m, "first")

    def sobol_total(self, m: int | str) -> fem.Function:
        """The share of Var u in which y_m takes part, for m as in `sobol_first`."""
        return self._sobol(m, "total")

    def _sobol(self, parameter: int | str, kind: str) -> fem.Function:
        m = number_of(parameter, self.names)
        label = plain_name(parameter) if isinstance(parameter, str) else m
        part = np.sum(self._values[sobol_members(self.indices, m, kind == "total")] ** 2, axis=0)
        variance = self._variance()
        varies = variance > self._rounding() ** 2
        shares = np.divide(part, variance, out=np.zeros_like(part), where=varies)
        return self._space.function(shares, f"sobol_{kind}_{label}")

    def apply(self, functional: Any) -> Expansion:
        """The random variable L(u(., y), y), for anything that `Problem` takes as a goal.

        It has no dual solution, so it is not corrected and has no error estimate: its deviation
        and tails can be far off. Functions and forms in it must live on this field's `mesh`.
        """
        space, own = self._space, self._space.grid
        grid = Grid(own.straight, own.comm, own.groups, dict(own.data))  # keeps `own.data` as it is
        grid.mesh, grid.origin, grid.origin_cells = own.mesh, own.origin, own.origin_cells
        scratch = Space(grid, space.basis, space.shape)
        grid.readings.uncertain, terms, laws = (
            own.readings.uncertain,
            terms_of(functional),
            self.distributions,
        )
        if any(term.kind == "outflow" for term in terms):
            raise InputError("an outflow needs the problem's form: make it a goal of the run")
        if max((term.parameter for term in terms), default=0) > len(laws):
            raise InputError(f"the solution has only {len(laws)} parameters")
        numbers = {name: Parameter(m) for m, name in enumerate(self.names[: self._required], 1)}
        named, reader = (
            Named(numbers, {}, lambda m: laws[m - 1]),
            FormReader(grid, space.basis.degree, space.shape),
        )
        load = Load(terms, "the functional", reader, named, lambda m: m)
        parts = subdivision(grid.dim, space.basis.degree, "none")
        level = LevelLoad(load, scratch, None, parts, CellCache(grid.num_cells), named.law)
        load.check_seen(level.found, required=True)
        expansion = LoadExpansion(level)
        rows = expansion.reach(self.indices)
        coefficients = expansion.whole(space.halo.spread(self._values), self.indices, rows)
        quantity = Expansion(rows, coefficients, laws, self._required, None, self.names)
        weights = sum(np.abs(vector).sum() for vector in level.terms(rows).values())
        return quantity.without_rounding(self._rounding() * grid.comm.allreduce(weights))

    def __repr__(self) -> str:
        return f"SolutionField({self._cells} cells, {len(self.indices)} indices)"
