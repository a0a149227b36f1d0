"""What other cell data would do to a level's residuals and goals, cell by cell."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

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

#: The share of a change to try. All of it could leave the range in which a form is defined.
STEP = 1e-2
#: Each index takes several vectors by cell, and the size of an effect needs only the largest.
_MOST_INDICES = 8


class Balance(NamedTuple):
    """The parts that hold some data; only differences between two of these mean anything."""

    #: F - A u and each G - A z: (solutions, indices, cells, a cell's unknowns).
    residuals: Floats
    #: The chaos coefficients of G(u) + F(z) - b(u, z): (goals, indices, cells).
    goals: Floats


class DataChanges:
    """Tries other values of `Grid.data` with the solutions held fixed. All is collective.

    To first order, the change of G(u) + F(z) - b(u, z) is that of the goal.

    Args:
        solved: The level.
        keys: Those of the arrays that are to change.
        is_in_forms_only: Whether no field and no `Functional` holds them.
    """

    def __init__(self, solved: Solved, keys: Sequence[Hashable], is_in_forms_only: bool) -> None:
        self._blocks = system = solved.level.system
        self._expansion = solved.level.variant.load
        self._keys, self._is_in_forms_only = set(keys), is_in_forms_only
        #: The positions of the indices that count, the zero index first.
        self.rows = _leading_rows(solved)
        self._indices = [solved.level.indices[row] for row in self.rows]
        space = system.space
        local = [space.halo.spread(field[self.rows]) for field in solved.fields]
        self._solutions = np.array(local)[:, :, cell_unknowns(space)]

    def balance(self, data: Mapping[Hashable, Floats]) -> Balance:
        """That for these arrays in place of the grid's."""
        system, model = self._blocks, self._blocks.model
        grid, cache, samples = system.grid.with_data(data), system.cache, system.samples
        if not self._is_in_forms_only:
            cache = CellCache(grid.num_cells)
            samples = Sampler(model, grid, system.scheme, cache)
        broken = Space(grid, system.space.basis, system.space.shape, broken=True)
        unknowns = cell_unknowns(broken)

        def by_cell(load: LoadExpansion) -> Floats:
            vectors = np.zeros((len(self.rows), broken.halo.size))
            return load.add_to(vectors, self._indices)[:, unknowns]

        loads, offsets = np.zeros_like(self._solutions), np.zeros(self._solutions.shape[:3])
        for position, load in enumerate(model.loads):
            if self._changes_load(load):
                parts = system.scheme.subdivision
                level = self._expansion(
                    LevelLoad(load, broken, None, parts, cache, model.law, samples)
                )
                loads[position] = by_cell(level)
                if level.offset is not None:
                    offsets[position] = by_cell(level.offset).sum(axis=2)
        residuals, u = loads, self._solutions[0]
        if self._changes(model.form):
            residuals = loads - self._actions(broken, samples)
        goals = offsets[1:]
        for goal, goal_load, z in zip(goals, loads[1:], self._solutions[1:], strict=True):
            goal += _product(goal_load, u) + _product(residuals[0], z)
        return Balance(residuals, goals)

    def second_order(self, residuals: Floats) -> Floats:
        """This rank's share of what such a change of the residuals adds to the first order.

        That is each dual one, applied to the change of u, for which A_0 stands in for A. It matters
        for a coefficient that is off by the first power of h. The shape is (goals, indices).
        """
        space, owned = self._blocks.space, self._blocks.space.halo.owned
        local = np.array([[space.add_up(row) for row in rows] for rows in residuals])
        primal, *duals = space.halo.collect(local) * self._blocks.free[:owned]
        change = np.zeros_like(primal)
        self._blocks.mean_solver.invert(primal, change)
        return np.array([_product(dual[:, None], change[:, None])[:, 0] for dual in duals])

    def stiffness(self, data: Mapping[Hashable, Floats]) -> Floats:
        """The trace of each cell's part of A_0 for these arrays; zero if A_0 holds none."""
        system = self._blocks
        if not self._changes(system.model.form):
            return np.zeros(system.grid.num_cells)
        broken = Space(system.grid.with_data(data), system.space.basis, system.space.shape, True)
        matrix = system.scheme.assembler(broken, broken)(system.samples.mean)
        return matrix.diagonal()[cell_unknowns(broken)].sum(axis=1)

    def _changes(self, form: Multiaffine) -> bool:
        held = {form.data.get(symbol) for symbol in form.form.coefficients()}
        return bool(held & self._keys) or not self._is_in_forms_only

    def _changes_load(self, load: Load) -> bool:
        forms = [term.form for part in load.parts for term in part.forms]
        return any(map(self._changes, forms)) or not self._is_in_forms_only

    def _actions(self, broken: Space, samples: Sampler) -> Floats:
        """The sum of G_t (x) A_t applied to the solutions; a log-normal field is at its mean."""
        model, indices, unknowns = self._blocks.model, self._indices, cell_unknowns(broken)
        assemble = self._blocks.scheme.assembler(broken, broken)
        solutions = np.zeros((*self._solutions.shape[:2], broken.halo.size))
        solutions[:, :, unknowns] = self._solutions
        mean = assemble(samples.mean)
        actions = np.array([rows @ mean for rows in solutions])
        parameters = range(1, max(map(len, indices)) + 1)
        for term, choices in samples.choices(model.form.products, parameters):
            coupling = Coupling(indices, indices, model.law, [term]).matrix(term)
            if coupling.nnz:
                matrix = summed(assemble, choices)
                actions += np.array([coupling @ rows @ matrix for rows in solutions])
        return actions[:, :, unknowns]


def cell_unknowns(space: Space) -> Ints:
    """The local unknowns of each cell, in one row."""
    return space.unknowns(space.cell_nodes).reshape(-1, space.basis.size * space.block)


def _leading_rows(solved: Solved) -> list[int]:
    """The zero index, and those with the largest share in any solution."""
    squares = total(solved.level.system.comm, [np.sum(f**2, axis=1) for f in solved.fields])
    shares = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)
    largest_first = 1 + np.argsort(-shares[1:].round(9), kind="stable")
    return [0, *sorted(largest_first[: _MOST_INDICES - 1].tolist())]


def _product(first: Floats, second: Floats) -> Floats:
    """The chaos coefficients of the dot product of two arrays (indices, places, entries).

    The mean is exact; the others leave out what two indices beside the zero one add to them.
    """
    product = np.einsum("npk,pk->np", first, second[0]) + np.einsum("pk,npk->np", first[0], second)
    product[0] = np.einsum("npk,npk->p", first, second)
    return product
