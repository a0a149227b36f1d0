"""A log-normal form's products, each one call of the pointwise kernel."""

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
from .kernel import Side, apply_pointwise
from .pointwise_form import padded, pointwise_form
from .shift import inverted, steps_of, transposed


class Sweeps:
    """B and B' of `LogNormalProduct`, as this rank's cells' shares. All is collective.

    Arrays are (indices, local unknowns).
    """

    def __init__(self, system: ParametricSystem, indices: Sequence[Index]) -> None:
        k = system.model.lognormal_input
        assert k is not None
        self.system, self.form, self.own = (
            system,
            pointwise_form(system.model, system.space.basis.degree),
            range(len(indices)),
        )
        #: The field's number among the inputs.
        self.input, self._a = k, system.model.inputs[k]
        self._indices = indices

    @cached_property
    def shift(self) -> np.ndarray:
        """The steps of L."""
        return steps_of(self._a, self._indices)

    def _at_points(self, terms: Sequence[Monomial], cells: Ints) -> list[Floats]:
        """a_0 for `()` and else t_m, each (cells, padded points)."""
        grid, parts = self.system.grid, []
        with collective(grid.comm):
            for points in in_batches(grid, cells, self.form.points):
                values = self._a.values(points, terms)
                parts.append([padded(each.T) for each in values])
        return [np.ascontiguousarray(np.concatenate(each)) for each in zip(*parts, strict=True)]

    def modes(self, *sweeps: np.ndarray) -> list[Floats]:
        """By m - 1, the t_m that these sweeps use, at the points; empty for other parameters."""
        count = max(steps["mode"].max(initial=-1) for steps in sweeps) + 1
        terms = self._a.terms(count)[1:]
        keys = [("at points", term) for term in terms]
        found = self.system.cache.get(keys, lambda new, c: self._at_points([t for _, t in new], c))
        by_term = dict(zip(terms, found, strict=True))
        return [by_term.get((m,), np.zeros(0)) for m in range(1, count + 1)]

    @cached_property
    def tensors(self) -> Floats:
        """a_0 C."""
        grid = self.system.grid

        def compute(_: list, cells: Ints) -> list[Floats]:
            (mean,) = self._at_points([()], np.arange(grid.num_cells))
            return [self.form.tensors(grid, mean)[cells]]

        return self.system.cache.get(["tensors"], compute)[0]

    @property
    def without(self) -> InputValues:
        """The inputs' means, but for a = 0."""
        means = self.system.samples.mean.values
        return InputValues({**means, self.input: 0 * means[self.input]})

    @cached_property
    def constant(self) -> sparse.csr_array | None:
        """A_c, unless it is zero."""
        system = self.system
        if len(system.model.form.products) == 1:
            return None
        matrix = system.assemble(self.without)
        return matrix if system.comm.allreduce(np.count_nonzero(matrix.data)) else None

    def side(self, rows: range, space: Space | None = None) -> Side:
        """These rows on a space, by default on X."""
        space = space or self.system.space
        return Side(space.cell_nodes, self.form.table(space.basis), space.halo.size, rows)

    def forward(self, local: Floats, shift: np.ndarray, test: Side) -> tuple[Floats, Floats]:
        """D^T a_0 C L L^T D u with the L of a larger set's `shift`; and the energies of L^T D u."""
        sweeps, ones = (transposed(self.shift), shift), np.ones(len(local))
        trial, modes = self.side(self.own), self.modes(*sweeps)
        return apply_pointwise(self.tensors, modes, sweeps, trial, test, local, ones)

    def backward(
        self, x: Floats, shift: np.ndarray, weights: Floats, wanted: bool = True
    ) -> tuple[Floats, Floats]:
        """B' x if `wanted`, and x^T B' x by row, with these `weights` on the rows of L^-1 D x."""
        sweeps = (inverted(shift), transposed(inverted(shift)))
        sides = self.side(range(len(x))), self.side(range(len(x) * wanted))
        modes = self.modes(shift)
        result, energies = apply_pointwise(self.tensors, modes, sweeps, *sides, x, weights)
        if self.constant is None:
            return result, energies
        more = weights[:, None] * (x @ self.constant)
        return result + more[: len(result)], energies + np.einsum("kn,kn->k", more, x)

    def share(self, local: Floats) -> Floats:
        """This rank's cells' share of B u."""
        result = self.forward(local, self.shift, self.side(self.own))[0]
        return result if self.constant is None else result + local @ self.constant
