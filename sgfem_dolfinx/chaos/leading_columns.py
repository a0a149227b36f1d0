"""The largest chaos coefficients of a level's solutions, as `estimation.few_columns` needs them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..assembly.assemblers import InputValues, summed
from ..parallel import total
from ..stochastic.coupling import Coupling
from ..stochastic.indices import IndexSet
from ..system.loads import LevelLoad
from ..system.parametric_system import ParametricSystem
from ..system.samples import Sampler
from .level import ChaosLevel
from .solver import Solved, solve_level

_TINY = 1e-300  # keeps a solution that is zero from dividing by zero
_TIE_DIGITS = 9  # indices whose shares agree to so many decimals keep their order


class LeadingColumns:
    """`FewColumns` explains the attributes and methods. Making one is collective."""

    def __init__(self, solved: Solved) -> None:
        self._solved = solved
        self._rows = _leading_rows(solved)
        self._indices = [solved.level.indices[row] for row in self._rows]
        self.system = solved.level.system
        spread = self.system.space.halo.spread
        self.values = np.array([spread(values[self._rows]) for values in solved.fields])
        self.energy_weights = np.ones(self.values.shape[:2])
        self.goal_weights = np.ones(len(self._rows))

    def load(self, load: LevelLoad) -> Floats:
        vectors = np.zeros((len(self._indices), load.space.halo.size))
        return self._solved.level.variant.load(load).add_to(vectors, self._indices)

    def images(
        self, assemble: Callable[[InputValues], sparse.csr_array], samples: Sampler, values: Floats
    ) -> Floats:
        """sum_t G_t (x) A_t times the `values`. A log-normal field is at its mean."""
        model = self.system.model
        mean_matrix = assemble(samples.mean)
        images = np.array([solution @ mean_matrix for solution in values])
        parameters = range(1, max(map(len, self._indices)) + 1)
        for term, inputs in samples.derivatives(model.form.products, parameters):
            coupling = Coupling(self._indices, self._indices, model.law, [term]).matrix(term)
            if coupling.nnz > 0:
                matrix = summed(assemble, inputs)
                images += np.array([coupling @ solution @ matrix for solution in values])
        return images

    def product(self, f: Floats, g: Floats) -> Floats:
        """The mean, sum_n f_n . g_n, is exact. The coefficient of any other index n is taken to be
        f_n . g_0 + f_0 . g_n, without the products of two indices that are not zero."""
        product = np.einsum("nck,ck->nc", f, g[0]) + np.einsum("ck,nck->nc", f[0], g)
        product[0] = np.einsum("nck,nck->c", f, g)
        return product

    def dual_residuals(self) -> Floats:
        local = [self.system.space.halo.spread(values) for values in self._solved.fields]
        _, *of_duals = self._solved.level.operator.space_residuals(local)
        return np.array([residuals[self._rows] for residuals in of_duals])


def on_starting_mesh(solved: Solved, degree: int) -> LeadingColumns:
    """The solutions of a `degree` on the starting mesh. Collective.

    Unless `solved` is those already, they get only its indices up to the first degree.
    """
    system = solved.level.system
    model = system.model
    if system.grid is model.grid and degree == model.degree:
        return LeadingColumns(solved)
    linear = IndexSet([index for index in solved.level.indices if sum(index) <= 1])
    start = ParametricSystem(model, model.grid, degree, system.options)
    level = ChaosLevel(start, linear, solved.level.variant).with_indices(linear)
    return LeadingColumns(solve_level(level, solver_tolerance=0))


def _leading_rows(solved: Solved) -> list[int]:
    """The positions of the zero index, and of those with the largest share in any solution."""
    squares_here = [np.sum(values**2, axis=1) for values in solved.fields]
    squares = total(solved.level.system.comm, squares_here)  # (solutions, indices)
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), _TINY)
    past_zero_index = shares.max(axis=0)[1:]
    largest_first = 1 + np.argsort(-past_zero_index.round(_TIE_DIGITS), kind="stable")
    return [0, *sorted(largest_first[: fitted.INDICES_FOR_DATA - 1].tolist())]
