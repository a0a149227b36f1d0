"""The operator of a log-normal coefficient, applied point by point."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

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


class LogNormalProduct(Operator):
    """B = D^T a_0 C L L^T D + I (x) A_c + the sum of G_t (x) A_t, as a PETSc shell.

    D and C are those of `PointwiseForm`, L is the shift by the modes' values at each point, and A_c
    and the A_t are the part of the form that is free of a. No expansion of a is cut off. With
    L^-T L^-1 for L L^T the same kernel gives B'. Without any A_t, A_0^-1 B' A_0^-1 is an upper
    bound of B^-1: it preconditions, and it measures residuals.
    """

    def __init__(
        self, system: ParametricSystem, indices: IndexSet, expansion: type[LoadExpansion]
    ) -> None:
        super().__init__(system, indices, expansion)
        self._sweeps = Sweeps(system, indices)
        self._own: tuple[Coupling, list] | None = None

    @staticmethod
    def admissible(model: Model, indices: IndexSet) -> IndexSet:
        return IndexSet(with_predecessors([()], Operator.admissible(model, indices)))

    def _coupled(self, rows: Sequence[Index]) -> tuple[Coupling, list]:
        """The G_t for these rows, and the A_t; with `()`, whose matrix here is zero."""
        if rows is self.indices and self._own is not None:
            return self._own
        matrices = self.system.stiffness(max(map(len, [*rows, *self.indices])))
        coupling = Coupling(rows, self.indices, self.system.model.law, list(matrices))
        found = coupling, [0 * matrices[()], *list(matrices.values())[1:]]
        if rows is self.indices:
            self._own = found
        return found

    def _others(self, local: Floats, rows: Sequence[Index]) -> Floats:
        """This rank's cells' share of the sum of (G_t (x) A_t) u, on these rows."""
        return -kronecker.residual(*self._coupled(rows), kronecker.by_unknown(local))

    def _share(self, local: Floats) -> Floats:
        """This rank's cells' share of B u."""
        share = self._sweeps.share(local)
        if len(self.system.model.form.inputs) > 1:
            share += self._others(local, self.indices)
        return share

    def matrix(self) -> PETSc.Mat:
        sweeps, system = self._sweeps, self.system
        if (chosen := system.options.values.get("pc_type", "none")) != "none":
            raise InputError(
                f"pc_type '{chosen}' needs the matrix's entries, and a log-normal operator has "
                "none; mean_pc_type chooses the solver of its mean"
            )
        # These may refuse the problem, so they come before PETSc's objects.
        self._check_positive(self._coupled(self.indices)[0])
        _ = sweeps.tensors, sweeps.modes(sweeps.shift), sweeps.constant, system.mean_solver
        return shell(system.space.halo, system.free, self._share, len(self.indices))

    def precondition(self, loads: Floats, out: Floats) -> None:
        sweeps = self._sweeps
        halo, solver = self.system.space.halo, self.system.mean_solver
        solver.solve(loads, out)
        middle = sweeps.backward(halo.spread(out), sweeps.shift, np.ones(len(out)))[0]
        solver.solve(halo.collect(middle) * self.system.free[: halo.owned], out)

    def residual(self, load: LoadExpansion, owned: Floats) -> Floats:
        halo = self.system.space.halo
        local = load.add_to(-self._share(halo.spread(owned)), self.indices)
        return np.ascontiguousarray(halo.collect(local))

    def _inverted(self, owned: Floats) -> Floats:
        """A_0^-1 of these loads, on the local unknowns."""
        result = np.empty_like(owned)
        self.system.mean_solver.invert(owned, result)
        return self.system.space.halo.spread(result)

    def measure(self, residual: Floats) -> float:
        sweeps = self._sweeps
        x, ones = self._inverted(residual), np.ones(len(residual))
        squares = sweeps.backward(x, sweeps.shift, ones, wanted=False)[1]
        return float(self.system.comm.allreduce(squares.sum()) ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """Nothing: `index_errors` takes this residual in with the others."""
        return np.zeros((len(residual), len(dual)))

    def energies(self, local: list[Floats]) -> Floats:
        sweeps = self._sweeps
        parts = [sweeps.forward(u, sweeps.shift[:0], sweeps.side(range(0)))[1] for u in local]
        if sweeps.constant is not None:
            parts += np.array([np.einsum("kn,kn->k", u @ sweeps.constant, u) for u in local])
        return total(self.system.comm, parts)

    def _sensitivities(self, local: list[Floats], k: int) -> tuple[Floats, Floats]:
        """For the log-normal field, the integral of E[a grad u . grad z]."""
        sweeps = self._sweeps
        if k != sweeps.input:
            return super()._sensitivities(local, k)
        found = [sweeps.forward(u, sweeps.shift, sweeps.side(sweeps.own)) for u in local]
        whole = total(self.system.comm, [[np.vdot(v, share) for v in local] for share, _ in found])
        return whole, total(self.system.comm, [energies[0] for _, energies in found])

    def densities(self, u: Floats, z: Floats) -> list[Density]:
        space, tensors, form = self.system.space, self._sweeps.tensors, self._sweeps.form
        cells, groups, size, _, lanes = tensors.shape
        nodal = np.array([u, z])[:, space.unknowns(space.cell_nodes)]
        slopes = np.einsum("gdfl,scfk->scgkdl", form.table(space.basis), nodal)
        left, right = slopes.reshape(2, cells, groups, size, lanes)
        values = np.einsum("cgil,cgijl,cgjl->glc", left, tensors, right)
        weights = -values.reshape(groups * lanes, cells)[: len(form.points)]
        return [Density(form.points, np.arange(cells), weights)]

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """L^-1 r, with each node's mean of the t_m: the mean of exp(t . y) is at least that."""
        sweeps = self._sweeps
        system, detail = self.system, self.system.detail
        fine, mean = detail.layout, system.samples.mean
        assert isinstance(fine, Space)  # `Model` sees to it
        weights = system.scheme.means(mean.values[sweeps.input])
        scale = 1 / fine.around(weights)
        shares = (-sweeps.forward(u, sweeps.shift, sweeps.side(sweeps.own, fine))[0] for u in local)
        if len(system.model.form.products) > 1:  # the rest counts as a part with t = 0
            own = range(self.indices.num_parameters + 1)
            choices = system.samples.choices(system.model.form.products, own)
            terms = [[sweeps.without], *(each for _, each in choices)]
            others = detail_residuals(detail, self._coupled(self.indices)[0], terms, local)
            shares = (share + more for share, more in zip(shares, others, strict=True))
            part, whole = (fine.halo.collect(detail.diagonal(a)) for a in (sweeps.without, mean))
            scale *= np.clip(1 - part / whole, 0, 1)
        steps, modes = inverted(sweeps.shift), sweeps.modes(sweeps.shift)
        used = np.unique(steps["mode"]).tolist()
        t = {m: scale * fine.around(weights * sweeps.form.means(modes[m])) for m in used}
        result = []
        for load, share in zip(self.loads, shares, strict=True):
            rows = fine.halo.collect(load.add_to(share, self.indices, fine=True))
            run_steps(steps, t, rows)
            result.append(rows)
        return result

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        form = pointwise_form(model, model.degree)
        numbers = len(form.points) * (
            4 * form.size**2 + 3 * model.in_view(2 * indices.num_parameters + 12)
        )
        # A batch of detail indices takes about as much as the solutions and their residuals.
        return 8 * numbers / (model.shape or (1,))[0] ** 2 + 3 * matrix * len(indices)
