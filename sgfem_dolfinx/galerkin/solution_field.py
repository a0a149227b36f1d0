"""A solution as a function of space and parameters."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..assembly.detail import subdivision
from ..assembly.loads import Load, LoadVectors
from ..assembly.space import Space
from ..data.functional import terms_of
from ..errors import InputError, integer
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import Halo, total
from ..stochastic.coupling import Coupling
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import Expansion, basis_values, checked_parameters, sobol_members
from ..stochastic.indices import Index, IndexSet, shifted, trimmed


class SolutionField:
    """u(x, y) = sum over nu of u_nu(x) P_nu(y).

    All methods are collective. Each call makes a new Function; those that are not linear in u
    are exact at the nodes and interpolated between them, component by component.
    """

    def __init__(
        self,
        space: Space,
        indices: IndexSet,
        distributions: Sequence[Distribution],
        values: Floats,
        required: int,
    ) -> None:
        self._space, self._values = space, values  # (indices, owned unknowns)
        self._required = required  # see `checked_parameters`
        #: The space of the u_nu.
        self.function_space: fem.FunctionSpace = space.function_space
        #: Its mesh.
        self.mesh: dolfinx.mesh.Mesh = space.grid.mesh
        #: The multi-indices nu.
        self.indices = indices
        #: The distribution of each parameter.
        self.distributions = tuple(distributions)

    def mean(self) -> fem.Function:
        """E[u] = u_0."""
        return self._space.function(self._values[0], "mean")

    def _variance(self) -> Floats:
        return np.einsum("kn,kn->n", self._values[1:], self._values[1:])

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

    def at(self, y: ArrayLike) -> fem.Function:
        """The realisation u(., y) for one vector of parameters, as `Expansion` takes them."""
        point = checked_parameters(y, self.distributions, self._required)
        if point.ndim != 1:
            raise InputError(f"y must be one vector of parameters, not an array {point.shape}")
        weights = np.concatenate(list(basis_values(self.indices, self.distributions, point[None])))
        return self._space.function(weights @ self._values, "realisation")

    def sobol_first(self, m: int) -> fem.Function:
        """The share of Var u that y_m causes alone, m = 1, 2, ...; 0 where Var u = 0."""
        return self._sobol(m, "first")

    def sobol_total(self, m: int) -> fem.Function:
        """The share of Var u in which y_m takes part, m = 1, 2, ...; 0 where Var u = 0."""
        return self._sobol(m, "total")

    def _sobol(self, m: int, kind: str) -> fem.Function:
        m = integer("m", m, 1)
        part = np.sum(self._values[sobol_members(self.indices, m, kind == "total")] ** 2, axis=0)
        variance = self._variance()
        return self._space.function(part / np.where(variance > 0, variance, 1), f"sobol_{kind}_{m}")

    def apply(self, functional: Any) -> Expansion:
        """The random variable L(u(., y), y), for anything that `Problem` takes as a goal.

        It has no dual solution, so it is not corrected and has no error estimate: its deviation
        and tails can be far off. Functions and forms in it must live on this field's `mesh`.
        """
        space, own = self._space, self._space.grid
        grid = Grid(own.mesh, own.comm, own.groups, dict(own.data))  # keeps `own.data` as it is
        grid.origin, grid.origin_cells = own.origin, own.origin_cells
        scratch = Space(grid, space.basis, space.shape)
        load = Load(terms_of(functional), "the functional", grid, space.shape)
        if load.parameters[-1] > len(self.distributions):
            raise InputError(f"the solution has only {len(self.distributions)} parameters")
        parts = subdivision(grid.dim, space.basis.degree, "none")
        vectors = load.assemble(scratch, None, parts, CellCache(grid.num_cells))
        load.check_seen(vectors, required=True)
        laws = self.distributions
        found = applied(vectors.centred(laws), space.halo, self._values, self.indices, laws)
        return Expansion(found.indices, found.coefficients, laws, self._required)

    def __repr__(self) -> str:
        return f"SolutionField({self._space.grid.global_cells} cells, {len(self.indices)} indices)"


def applied(
    load: LoadVectors, halo: Halo, owned: Floats, own: IndexSet, laws: Sequence[Distribution]
) -> Expansion:
    """L_0(u) + sum of (y_m - E y_m) L_m(u), which reaches one degree past u's `own` indices."""
    modes = list(load.coarse)
    values = total(halo.comm, halo.collect(np.array(list(load.coarse.values()))) @ owned.T)
    return combined(modes, values, own, laws)


def combined(
    modes: list[int], values: Floats, own: Sequence[Index], laws: Sequence[Distribution]
) -> Expansion:
    """The same from the `values` L_m(u_nu), (modes, indices)."""
    if modes == [0]:
        return Expansion(own, values[0], laws)
    raised = (shifted(nu, m, 1) for m in modes if m for nu in own)
    lowered = (shifted(nu, m, -1) for m in modes if m for nu in own if nu[m - 1 : m] > (0,))
    indices = list(dict.fromkeys([*own, *raised, *lowered]))
    coupling = Coupling(indices, own, lambda m: laws[m - 1])
    coefficients = sum(coupling.matrix(m) @ row for m, row in zip(modes, values, strict=True))
    return Expansion(indices, coefficients, laws)
