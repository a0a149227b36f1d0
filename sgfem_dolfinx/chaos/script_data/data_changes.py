"""What other cell data would do to a level's residuals and goals, cell by cell.

`Grid.data` holds the values of a script's Functions, as arrays by cell. With the solutions u and z
held fixed, a change of those arrays changes the goal by as much as G(u) + F(z) - b(u, z), to first
order. To keep the cells apart, all is assembled on the *broken* space, in which they share no node.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats, Ints
from ...assembly.assemblers import summed
from ...assembly.forms import Multiaffine
from ...assembly.loads import Load
from ...assembly.space import Space
from ...mesh.refinement import CellCache
from ...parallel import total
from ...stochastic.coupling import Coupling
from ...system.load_expansion import LoadExpansion
from ...system.loads import LevelLoad
from ...system.samples import Sampler
from ..solver import Solved

_TINY = 1e-300  # keeps a solution that is zero from dividing by zero
_TIE_DIGITS = 9  # indices whose shares agree to so many decimals keep their order


class Balance(NamedTuple):
    """Residuals and goals on this rank's cells, without the parts that hold no changing data.

    So only the difference between two of these means anything.
    """

    #: F - A u, and then each G - A z: (solutions, indices, cells, a cell's unknowns).
    residuals: Floats
    #: The chaos coefficients of G(u) + F(z) - b(u, z): (goals, indices, cells).
    goals: Floats


class DataChanges:
    """Tries other values of `Grid.data`, with the solutions held fixed. All is collective.

    Only the few largest chaos coefficients of the solutions are used.

    Args:
        solved: The level and its solutions.
        keys: The keys in `Grid.data` of the arrays that are to change.
        is_in_forms_only: Whether only UFL forms hold those arrays. If a field or a `Functional`
            evaluates them too, everything is sampled and assembled anew.
    """

    def __init__(self, solved: Solved, keys: Sequence[Hashable], is_in_forms_only: bool) -> None:
        self._system = solved.level.system
        self._expansion = solved.level.variant.load
        self._keys = set(keys)
        self._is_in_forms_only = is_in_forms_only
        #: The positions of the indices that are used, the zero index first.
        self.rows = _leading_rows(solved)
        self._indices = [solved.level.indices[row] for row in self.rows]
        space = self._system.space
        local = [space.halo.spread(values[self.rows]) for values in solved.fields]
        #: u, and then each z: (solutions, indices, cells, a cell's unknowns).
        self._solutions = np.array(local)[:, :, cell_unknowns(space)]

    def balance(self, data: Mapping[Hashable, Floats]) -> Balance:
        """The residuals and the goals, with these arrays in place of the grid's."""
        system = self._system
        model = system.model
        broken = self._broken_space(data)
        if self._is_in_forms_only:
            cache = system.cache
            samples = system.samples
        else:
            cache = CellCache(broken.grid.num_cells)
            samples = Sampler(model, broken.grid, system.scheme, cache)

        loads = np.zeros_like(self._solutions)  # F, and then each G
        offsets = np.zeros(loads.shape[:3])  # the part of each G(u) that is free of u
        for i, load in enumerate(model.loads):
            if not self._changes_load(load):
                continue
            subdivision = system.scheme.subdivision
            on_broken = LevelLoad(load, broken, None, subdivision, cache, model.law, samples)
            expansion = self._expansion(on_broken)
            loads[i] = self._by_cell(expansion, broken)
            if expansion.offset is not None:
                offsets[i] = self._by_cell(expansion.offset, broken).sum(axis=2)
        residuals = loads
        if self._changes(model.form):
            residuals = loads - self._operator_applied(broken, samples)

        u = self._solutions[0]
        primal_residual = residuals[0]
        goals = offsets[1:]
        for goal, goal_load, z in zip(goals, loads[1:], self._solutions[1:], strict=True):
            goal += _chaos_dot(goal_load, u) + _chaos_dot(primal_residual, z)
        return Balance(residuals, goals)

    def second_order(self, residuals: Floats) -> Floats:
        """This rank's contribution to the goals' change of second order: (goals, indices).

        `residuals` is a change of `Balance.residuals`: dr_u, and then each dr_z. The result is
        dr_z(du) with du = A_0^-1 dr_u, so the mean stiffness matrix A_0 stands in for A. It matters
        for a coefficient that is off by the first power of h.
        """
        system = self._system
        space = system.space
        local = np.zeros((*residuals.shape[:2], space.halo.size))
        for solution, index in np.ndindex(residuals.shape[:2]):
            local[solution, index] = space.add_up(residuals[solution, index])
        owned = space.halo.collect(local) * system.free[: space.halo.owned]
        of_primal = owned[0]
        of_duals = owned[1:]
        du = np.zeros_like(of_primal)
        system.mean_solver.invert(of_primal, du)
        # All owned unknowns count as one cell here.
        return np.array([_chaos_dot(dr_z[:, None], du[:, None]).ravel() for dr_z in of_duals])

    def stiffness(self, data: Mapping[Hashable, Floats]) -> Floats:
        """The trace of each cell's part of A_0 with these arrays; zero if A_0 holds none."""
        system = self._system
        if not self._changes(system.model.form):
            return np.zeros(system.grid.num_cells)
        broken = self._broken_space(data)
        assemble = system.scheme.assembler(broken, broken)
        return assemble(system.samples.mean).diagonal()[cell_unknowns(broken)].sum(axis=1)

    def _broken_space(self, data: Mapping[Hashable, Floats]) -> Space:
        """The broken finite element space, on a grid with these arrays in place of its own."""
        space = self._system.space
        return Space(self._system.grid.with_data(data), space.basis, space.shape, broken=True)

    def _by_cell(self, load: LoadExpansion, broken: Space) -> Floats:
        """The chaos coefficients of a load on that space: (indices, cells, a cell's unknowns)."""
        vectors = np.zeros((len(self._indices), broken.halo.size))
        return load.add_to(vectors, self._indices)[:, cell_unknowns(broken)]

    def _changes(self, form: Multiaffine) -> bool:
        """Whether this form may depend on the arrays that change."""
        if not self._is_in_forms_only:
            return True
        return not form.data_keys.isdisjoint(self._keys)

    def _changes_load(self, load: Load) -> bool:
        """Whether this load may depend on the arrays that change."""
        if not self._is_in_forms_only:
            return True
        return any(self._changes(term.form) for part in load.parts for term in part.forms)

    def _operator_applied(self, broken: Space, samples: Sampler) -> Floats:
        """sum_t G_t (x) A_t, applied to the solutions and in their shape by cell.

        A log-normal field is at its mean.
        """
        model = self._system.model
        unknowns = cell_unknowns(broken)
        assemble = self._system.scheme.assembler(broken, broken)
        solutions = np.zeros((*self._solutions.shape[:2], broken.halo.size))
        solutions[:, :, unknowns] = self._solutions
        mean_matrix = assemble(samples.mean)
        products = np.array([solution @ mean_matrix for solution in solutions])
        parameters = range(1, max(map(len, self._indices)) + 1)
        for term, inputs in samples.derivatives(model.form.products, parameters):
            coupling = Coupling(self._indices, self._indices, model.law, [term]).matrix(term)
            if coupling.nnz > 0:
                matrix = summed(assemble, inputs)
                products += np.array([coupling @ solution @ matrix for solution in solutions])
        return products[:, :, unknowns]


def cell_unknowns(space: Space) -> Ints:
    """The local unknowns of each cell: (cells, nodes * components)."""
    return space.unknowns(space.cell_nodes).reshape(-1, space.basis.size * space.block)


def _leading_rows(solved: Solved) -> list[int]:
    """The positions of the zero index, and of those with the largest share in any solution."""
    squares_here = [np.sum(values**2, axis=1) for values in solved.fields]
    squares = total(solved.level.system.comm, squares_here)  # (solutions, indices)
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), _TINY)
    past_zero_index = shares.max(axis=0)[1:]
    largest_first = 1 + np.argsort(-past_zero_index.round(_TIE_DIGITS), kind="stable")
    return [0, *sorted(largest_first[: fitted.INDICES_FOR_DATA - 1].tolist())]


def _chaos_dot(f: Floats, g: Floats) -> Floats:
    """The chaos coefficients of f . g on each cell, for two arrays (indices, cells, entries).

    The mean, sum_n f_n . g_n, is exact. The coefficient of any other index n is taken to be
    f_n . g_0 + f_0 . g_n, without the products of two indices that are not zero.
    """
    product = np.einsum("nck,ck->nc", f, g[0]) + np.einsum("ck,nck->nc", f[0], g)
    product[0] = np.einsum("nck,nck->c", f, g)
    return product
