"""The Galerkin operator of a log-normal field a, as CG and the spatial estimator need it:

    B = D^T a_0 C L L^T D + I (x) A_c + sum_t G_t (x) A_t.

D gives values and gradients at the quadrature points, C is the form's matrix there, a_0 is E[a],
and L is the shift by the modes t_m. No expansion of a is cut off. A_c and the A_t are the part of
the form that is free of a: its mean, and the *other terms*, in which other inputs vary.

B' has L^-T L^-1 in place of L L^T, and no other terms. Without those, A_0^-1 B' A_0^-1 is an upper
bound of B^-1, where A_0 is the mean stiffness matrix. It preconditions, and it measures residuals.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...arrays import Floats
from ...assembly.space import Space
from ...errors import InputError
from ...linalg import kronecker
from ...linalg.krylov import shell
from ...model import Model
from ...parallel import total
from ...stochastic.coupling import Coupling
from ...stochastic.indices import Index, IndexSet, with_predecessors
from ...system.load_expansion import LoadExpansion
from ...system.parametric_system import ParametricSystem
from ..detail_residuals import detail_residuals
from ..operator import Operator
from .loads import Density
from .pointwise_form import pointwise_form
from .shift import inverted, run_steps
from .sweeps import Sweeps


class _OtherTerms(NamedTuple):
    """sum_t G_t (x) A_t. It lists the mean's term `()` too, with a matrix that is zero."""

    #: The G_t.
    coupling: Coupling
    #: This rank's contribution to the A_t.
    matrices: list[sparse.csr_array]

    def times(self, u: Floats) -> Floats:
        """This rank's contribution to the product with u: (rows of the G_t, local unknowns)."""
        return -kronecker.residual(self.coupling, self.matrices, kronecker.by_unknown(u))


class LogNormalProduct(Operator):
    """Applies B and its preconditioner, without assembling either. All is collective.

    Solutions are arrays (indices, unknowns), for the `local` unknowns or only the `owned` ones.
    """

    def __init__(
        self, system: ParametricSystem, indices: IndexSet, expansion: type[LoadExpansion]
    ) -> None:
        super().__init__(system, indices, expansion)
        self._sweeps = Sweeps(system, indices)
        self._has_other_inputs = len(system.model.form.inputs) > 1

    @staticmethod
    def admissible(model: Model, indices: IndexSet) -> IndexSet:
        """These indices, those of the Dirichlet values, and all predecessors, which L needs."""
        return IndexSet(with_predecessors([()], Operator.admissible(model, indices)))

    def matrix(self) -> PETSc.Mat:
        """B as a PETSc shell, with identity rows for Dirichlet unknowns. The caller destroys it."""
        system = self.system
        sweeps = self._sweeps
        pc_type = system.options.values.get("pc_type", "none")
        if pc_type != "none":
            raise InputError(
                f"pc_type '{pc_type}' needs the matrix's entries, and a log-normal operator has "
                "none; mean_pc_type chooses the solver of its mean"
            )
        # Any of these may refuse the problem, so they are computed before PETSc's objects exist.
        self._check_positive(self._other_terms.coupling)
        _ = sweeps.tensors
        _ = sweeps.modes(sweeps.shift)
        _ = sweeps.matrix_without_field
        _ = system.mean_solver
        return shell(system.space.halo, system.free, self._product, len(self.indices))

    def precondition(self, loads: Floats, out: Floats) -> None:
        """Set `out` to A_0^-1 B' A_0^-1 `loads`. Both are (indices, owned unknowns)."""
        halo = self.system.space.halo
        mean_solver = self.system.mean_solver
        mean_solver.solve(loads, out)
        ones = np.ones(len(out))
        middle = self._sweeps.inverse_product(halo.spread(out), self._sweeps.shift, ones).vectors
        mean_solver.solve(halo.collect(middle) * self.system.free[: halo.owned], out)

    def residual(self, load: LoadExpansion, owned: Floats) -> Floats:
        """r = `load` - B u, for u's values on the `owned` unknowns; and on those."""
        halo = self.system.space.halo
        contribution = -self._product(halo.spread(owned))
        load.add_to(contribution, self.indices)
        return np.ascontiguousarray(halo.collect(contribution))

    def measure(self, residual: Floats) -> float:
        """The energy error that a residual r stands for: sqrt(x^T B' x), with x = A_0^-1 r."""
        x = self._mean_inverse(residual)
        ones = np.ones(len(residual))
        applied = self._sweeps.inverse_product(x, self._sweeps.shift, ones, energies_only=True)
        return float(self.system.comm.allreduce(applied.energies.sum()) ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """Zeros: `index_errors` corrects the quantity by CG's residual together with the others."""
        return np.zeros((len(residual), len(dual)))

    def energies(self, local: list[Floats]) -> Floats:
        """Each index's part in u^T B u, without the other terms: (solutions, indices)."""
        energies = np.array([self._sweeps.field_energies(u) for u in local])
        without_field = self._sweeps.matrix_without_field
        if without_field is not None:
            energies += np.array([np.einsum("kn,kn->k", u @ without_field, u) for u in local])
        return total(self.system.comm, energies)

    def _sensitivities(self, local: list[Floats], k: int) -> tuple[Floats, Floats]:
        """If input k is the log-normal field, the integral of E[a grad u . grad z] or its like.

        Returns that for each pair of solutions; and for each with itself, the zero index's part.
        """
        if k != self._sweeps.field_input:
            return super()._sensitivities(local, k)
        of_pairs = []
        of_zero_index = []
        for u in local:
            applied = self._sweeps.field_product(u)
            of_pairs.append([np.vdot(z, applied.vectors) for z in local])
            of_zero_index.append(applied.energies[0])
        return total(self.system.comm, of_pairs), total(self.system.comm, of_zero_index)

    def densities(self, u: Floats, z: Floats) -> list[Density]:
        """The field's part of -b(a; u, z), as a sum of a / a_0 with the weights -a_0 (Du)^T C (Dz).

        u and z are single functions, (local unknowns,).
        """
        space = self.system.space
        form = self._sweeps.form
        tensors = self._sweeps.tensors
        cells, groups, length, _, lanes = tensors.shape
        nodal = np.array([u, z])[:, space.unknowns(space.cell_nodes)]
        # s is u or z, c the cell, f its basis function, k the component and d the derivative.
        # A point is the lane l of a group g.
        derivatives = np.einsum("gdfl,scfk->scgkdl", form.table(space.basis), nodal)
        du, dz = derivatives.reshape(2, cells, groups, length, lanes)
        products = np.einsum("cgil,cgijl,cgjl->glc", du, tensors, dz)
        without_padding = products.reshape(groups * lanes, cells)[: len(form.points)]
        return [Density(reference=form.points, cells=np.arange(cells), weights=-without_padding)]

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """For each solution, L^-1 r on the detail space: (indices, its owned unknowns).

        At a detail node, L is the shift by the mean of the t_m round that node. The mean of
        exp(t . y) there is at least its value for that mean t.
        """
        fine = self.system.detail.layout
        assert isinstance(fine, Space)  # `Model` sees to it
        inverse_shift = inverted(self._sweeps.shift)
        t = self._modes_at_nodes(fine)
        residuals = []
        for load, contribution in zip(self.loads, self._minus_product_on(fine, local), strict=True):
            load.add_to(contribution, self.indices, fine=True)
            residual = fine.halo.collect(contribution)
            run_steps(inverse_shift, t, residual)
            residuals.append(residual)
        return residuals

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        """The operator's own memory, given that of the `mean` problem and of a spatial `matrix`."""
        form = pointwise_form(model, model.degree)
        modes_in_view = model.in_view(2 * indices.num_parameters + 12)
        numbers_per_point = 4 * form.size**2 + 3 * modes_in_view  # with their temporary copies
        components = model.shape[0] if model.shape else 1
        at_points = 8 * len(form.points) * numbers_per_point / components**2
        # A batch of detail indices takes about as much as the solutions and their residuals.
        return at_points + 3 * matrix * len(indices)

    def _product(self, local: Floats) -> Floats:
        """This rank's contribution to B u."""
        contribution = self._sweeps.product(local)
        if self._has_other_inputs:
            contribution += self._other_terms.times(local)
        return contribution

    def _mean_inverse(self, owned: Floats) -> Floats:
        """A_0^-1 of each row of an array (rows, owned unknowns): (rows, local unknowns)."""
        result = np.empty_like(owned)
        self.system.mean_solver.invert(owned, result)
        return self.system.space.halo.spread(result)

    @cached_property
    def _other_terms(self) -> _OtherTerms:
        """The other terms of B."""
        return self._other_terms_for(self.indices)

    def _other_terms_for(self, rows: Sequence[Index]) -> _OtherTerms:
        """The other terms, with these indices for the rows of the G_t."""
        parameters = max(map(len, [*rows, *self.indices]))
        by_term = self.system.stiffness(parameters)
        coupling = Coupling(rows, self.indices, self.system.model.law, list(by_term))
        # The sweeps apply the mean.
        matrices = [0 * matrix if term == () else matrix for term, matrix in by_term.items()]
        return _OtherTerms(coupling, matrices)

    @property
    def _has_part_without_field(self) -> bool:
        """Whether the form has an A_c or other terms."""
        return len(self.system.model.form.products) > 1

    def _minus_product_on(self, fine: Space, local: list[Floats]) -> Iterator[Floats]:
        """For each solution u in turn, this rank's contribution to -B u on the detail space."""
        system = self.system
        sweeps = self._sweeps
        if not self._has_part_without_field:
            for u in local:
                yield -sweeps.field_product(u, fine).vectors
            return
        parameters = range(self.indices.num_parameters + 1)
        varying = system.samples.derivatives(system.model.form.products, parameters)
        inputs_by_term = [[sweeps.means_without_field], *(inputs for _, inputs in varying)]
        coupling = self._other_terms.coupling
        rests = detail_residuals(system.detail, coupling, inputs_by_term, local)
        for u, rest in zip(local, rests, strict=True):
            yield -sweeps.field_product(u, fine).vectors + rest

    def _modes_at_nodes(self, fine: Space) -> dict[int, Floats]:
        """By m - 1, the mean of t_m round each owned unknown of the detail space, weighted by a_0.

        The form's part without the field counts in that mean with t = 0.
        """
        system = self.system
        sweeps = self._sweeps
        means = system.samples.mean
        cell_weights = system.scheme.means(means.values[sweeps.field_input])
        scale = 1 / fine.around(cell_weights)
        if self._has_part_without_field:
            without_field = fine.halo.collect(system.detail.diagonal(sweeps.means_without_field))
            whole = fine.halo.collect(system.detail.diagonal(means))
            scale *= np.clip(1 - without_field / whole, 0, 1)
        at_points = sweeps.modes(sweeps.shift)
        at_nodes = {}
        for mode in np.unique(sweeps.shift["mode"]).tolist():
            on_cells = sweeps.form.means(at_points[mode])
            at_nodes[mode] = scale * fine.around(cell_weights * on_cells)
        return at_nodes
