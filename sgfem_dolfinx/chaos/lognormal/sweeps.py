"""The products with B and B' for a log-normal field a, each one call of the pointwise kernel:

    B = D^T a_0 C L L^T D + I (x) A_c,        B' = D^T a_0 C L^-T L^-1 D + I (x) A_c.

D gives values and gradients at the quadrature points, C is the form's matrix there, a_0 is E[a],
and L is the shift by the modes t_m. A_c is the form's part without a, with other inputs at their
means. The terms in which other inputs vary are left to `LogNormalProduct`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...assembly.assemblers import InputValues
from ...assembly.space import Space
from ...data.functions import in_batches
from ...parallel import collective
from ...stochastic.indices import Index
from ...stochastic.monomials import Monomial
from ...system.parametric_system import ParametricSystem
from .kernel import Applied, Side, apply_pointwise
from .pointwise_form import padded, pointwise_form
from .shift import Steps, inverted, steps_of, transposed


class Sweeps:
    """Gives this rank's contribution to those products. All is collective.

    Functions are arrays (indices, local unknowns).

    Args:
        system: The problem on the finite element space X.
        indices: The indices of the solutions. They hold the predecessors of each.
    """

    def __init__(self, system: ParametricSystem, indices: Sequence[Index]) -> None:
        model = system.model
        assert model.lognormal_input is not None
        self.system = system
        self.form = pointwise_form(model, system.space.basis.degree)
        #: The field, and its number among the inputs.
        self.field = model.inputs[model.lognormal_input]
        self.field_input = model.lognormal_input
        self._indices = indices
        self._rows = range(len(indices))

    @cached_property
    def shift(self) -> Steps:
        """The steps of L."""
        return steps_of(self.field, self._indices)

    def modes(self, *sweeps: Steps) -> list[Floats]:
        """t_1, t_2, ..., as far as these sweeps use them, each (cells, padded points).

        The array is empty for a parameter that is not the field's.
        """
        parameters = max(steps["mode"].max(initial=-1) for steps in sweeps) + 1
        terms = [term for term in self.field.terms(parameters) if term != ()]

        def compute(keys: list[tuple[str, Monomial]], cells: Ints) -> list[Floats]:
            return self._at_points([term for _, term in keys], cells)

        values = self.system.cache.get([("at points", term) for term in terms], compute)
        by_term = dict(zip(terms, values, strict=True))
        return [by_term.get((m,), np.zeros(0)) for m in range(1, parameters + 1)]

    @cached_property
    def tensors(self) -> Floats:
        """a_0 C, in the layout of `PointwiseForm.tensors`."""
        grid = self.system.grid

        def compute(_keys: list[str], cells: Ints) -> list[Floats]:
            (mean,) = self._at_points([()], np.arange(grid.num_cells))
            return [self.form.tensors(grid, mean)[cells]]

        (tensors,) = self.system.cache.get(["tensors"], compute)
        return tensors

    @property
    def means_without_field(self) -> InputValues:
        """The inputs of A_c: zero for a, and the means of all others."""
        means = self.system.samples.mean.values
        return InputValues({**means, self.field_input: 0 * means[self.field_input]})

    @cached_property
    def matrix_without_field(self) -> sparse.csr_array | None:
        """This rank's contribution to A_c; None if that is zero on all ranks."""
        system = self.system
        if len(system.model.form.products) == 1:  # a multiplies the whole form
            return None
        matrix = system.assemble(self.means_without_field)
        nonzeros = system.comm.allreduce(np.count_nonzero(matrix.data))
        return matrix if nonzeros > 0 else None

    def product(self, u: Floats) -> Floats:
        """B u."""
        result = self.field_product(u).vectors
        if self.matrix_without_field is None:
            return result
        return result + u @ self.matrix_without_field

    def field_product(self, u: Floats, test_space: Space | None = None) -> Applied:
        """D^T a_0 C L L^T D u, which is B u without A_c, tested with X or with another space."""
        return self._forward(u, self.shift, self._side(self._rows, test_space))

    def field_product_beyond(self, u: Floats, shift: Steps, rows: range) -> Floats:
        """D^T a_0 C L L^T D u on some `rows` of a larger index set, whose L has the steps `shift`.

        That set starts with the indices of u.
        """
        return self._forward(u, shift, self._side(rows)).vectors

    def field_energies(self, u: Floats) -> Floats:
        """For each row w of L^T D u, the sum of a_0 w^T C w. They add up to u^T B u without A_c."""
        no_steps = self.shift[:0]
        return self._forward(u, no_steps, self._side(range(0))).energies

    def inverse_product(
        self, x: Floats, shift: Steps, weights: Floats, *, energies_only: bool = False
    ) -> Applied:
        """B' x, and x^T B' x by row, with a weight on each row of L^-1 D x.

        Args:
            x: (rows, local unknowns), for the solutions' indices or for a larger set.
            shift: The steps of L on that set.
            weights: (rows,)
            energies_only: Whether to save the work for B' x, which then has no rows.
        """
        inverse = inverted(shift)
        rows = range(len(x))
        applied = apply_pointwise(
            modes=self.modes(shift),
            tensors=self.tensors,
            sweeps=(inverse, transposed(inverse)),
            trial=self._side(rows),
            test=self._side(range(0) if energies_only else rows),
            values=x,
            weights=weights,
        )
        if self.matrix_without_field is None:
            return applied
        without_field = weights[:, None] * (x @ self.matrix_without_field)
        vectors = applied.vectors if energies_only else applied.vectors + without_field
        return Applied(vectors, applied.energies + np.einsum("kn,kn->k", without_field, x))

    def _forward(self, u: Floats, second_sweep: Steps, test: Side) -> Applied:
        """D^T S a_0 C L^T D u, where S is the `second_sweep`."""
        sweeps = (transposed(self.shift), second_sweep)
        return apply_pointwise(
            modes=self.modes(*sweeps),
            tensors=self.tensors,
            sweeps=sweeps,
            trial=self._side(self._rows),
            test=test,
            values=u,
            weights=np.ones(len(u)),
        )

    def _side(self, rows: range, space: Space | None = None) -> Side:
        """What the kernel must know of these rows on a space, by default on X."""
        if space is None:
            space = self.system.space
        table = self.form.table(space.basis)
        return Side(cell_nodes=space.cell_nodes, table=table, size=space.halo.size, rows=rows)

    def _at_points(self, terms: Sequence[Monomial], cells: Ints) -> list[Floats]:
        """a_0 for the term `()`, and t_m for the term `(m,)`: each (cells, padded points)."""
        grid = self.system.grid
        batches = []
        with collective(grid.comm):
            for points in in_batches(grid, cells, self.form.points):
                batches.append([padded(values.T) for values in self.field.values(points, terms)])
        by_term = zip(*batches, strict=True)
        return [np.ascontiguousarray(np.concatenate(pieces)) for pieces in by_term]
