"""What other cell data would do to a level's residuals and goals, cell by cell.

`Grid.data` holds the values of a script's Functions, as arrays by cell. With the solutions u and z
held fixed, a change of those arrays changes the goal by as much as G(u) + F(z) - b(u, z), to first
order. To keep the cells apart, all is assembled on the *broken* space, in which they share no node.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...assembly.forms import Multiaffine
from ...assembly.loads import Load
from ...assembly.space import Space
from ...mesh.refinement import CellCache
from ...system.loads import LevelLoad
from ...system.samples import Sampler
from ..few_columns import FewColumns


class Balance(NamedTuple):
    """Residuals and goals on this rank's cells, without the parts that hold no changing data.

    So only the difference between two of these means anything.
    """

    #: F - A u, and then each G - A z: (solutions, columns, cells, a cell's unknowns).
    residuals: Floats
    #: G(u) + F(z) - b(u, z): (goals, columns, cells).
    goals: Floats


class DataChanges:
    """Tries other values of `Grid.data`, with the solutions held fixed. All is collective.

    Args:
        columns: The solutions.
        keys: The keys in `Grid.data` of the arrays that are to change.
        is_in_forms_only: Whether only UFL forms hold those arrays. If a field or a `Functional`
            evaluates them too, everything is sampled and assembled anew.
    """

    def __init__(
        self, columns: FewColumns, keys: Sequence[Hashable], is_in_forms_only: bool
    ) -> None:
        self._columns = columns
        self._system = columns.system
        self._keys = set(keys)
        self._is_in_forms_only = is_in_forms_only
        #: u, and then each z: (solutions, columns, cells, a cell's unknowns).
        self._solutions = columns.values[:, :, self._system.space.cell_unknowns()]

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
            loads[i] = self._by_cell(on_broken)
            if on_broken.offset is not None:
                offsets[i] = self._by_cell(on_broken.offset).sum(axis=2)
        residuals = loads
        if self._changes(model.form):
            residuals = loads - self._operator_applied(broken, samples)

        u = self._solutions[0]
        primal_residual = residuals[0]
        goals = offsets[1:]
        for goal, goal_load, z in zip(goals, loads[1:], self._solutions[1:], strict=True):
            goal += self._columns.product(goal_load, u) + self._columns.product(primal_residual, z)
        return Balance(residuals, goals)

    def second_order(self, residuals: Floats) -> Floats:
        """This rank's contribution to the goals' change of second order: (goals, columns).

        `residuals` is a change of `Balance.residuals`: dr_u, and then each dr_z. The result is
        dr_z(du) with du = A_0^-1 dr_u, so the mean stiffness matrix A_0 stands in for A. It matters
        for a coefficient that is off by the first power of h.
        """
        system = self._system
        space = system.space
        local = np.zeros((*residuals.shape[:2], space.halo.size))
        for solution, column in np.ndindex(residuals.shape[:2]):
            local[solution, column] = space.add_up(residuals[solution, column])
        owned = space.halo.collect(local) * system.free[: space.halo.owned]
        of_primal = owned[0]
        of_duals = owned[1:]
        du = np.zeros_like(of_primal)
        system.mean_solver.invert(of_primal, du)
        # All owned unknowns count as one cell here.
        product = self._columns.product
        return np.array([product(dr_z[:, None], du[:, None]).ravel() for dr_z in of_duals])

    def stiffness(self, data: Mapping[Hashable, Floats]) -> Floats:
        """The trace of each cell's part of A_0 with these arrays; zero if A_0 holds none."""
        system = self._system
        if not self._changes(system.model.form):
            return np.zeros(system.grid.num_cells)
        broken = self._broken_space(data)
        assemble = system.scheme.assembler(broken, broken)
        return assemble(system.samples.mean).diagonal()[broken.cell_unknowns()].sum(axis=1)

    def _broken_space(self, data: Mapping[Hashable, Floats]) -> Space:
        """The broken finite element space, on a grid with these arrays in place of its own."""
        space = self._system.space
        return Space(self._system.grid.with_data(data), space.basis, space.shape, broken=True)

    def _by_cell(self, load: LevelLoad) -> Floats:
        """A load on a broken space: (columns, cells, a cell's unknowns)."""
        return self._columns.load(load)[:, load.space.cell_unknowns()]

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
        """A(y) times the solutions, in their shape by cell."""
        unknowns = broken.cell_unknowns()
        assemble = self._system.scheme.assembler(broken, broken)
        solutions = np.zeros((*self._solutions.shape[:2], broken.halo.size))
        solutions[:, :, unknowns] = self._solutions
        return self._columns.images(assemble, samples, solutions)[:, :, unknowns]
