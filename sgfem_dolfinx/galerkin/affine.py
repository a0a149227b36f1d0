"""The operator of an affine coefficient: the sum of G_m (x) A_m."""

import itertools
from collections.abc import Container, Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..assembly.loads import LoadVectors
from ..linalg.kronecker import by_unknown, residual
from ..linalg.matrices import Constrainer
from ..model import Model
from ..parallel import total
from ..stochastic.coupling import Coupling
from ..stochastic.indices import Index, IndexSet, shifted
from ..stochastic.products import NEGLIGIBLE, product_norms, significant
from .blocks import Blocks
from .operator import IndexErrors, Operator, Terms
from .positivity import NEGLIGIBLE_CHANCE, SAFE_DISTANCE, risk_of_zero

_COLUMNS_AT_ONCE = 24
_HARMLESS_DEGREE = 6  # its Gauss nodes lie within the 4 deviations that `Risk.check` demands


class AffineOperator(Operator):
    """A MatNest, preconditioned by I (x) A_0^-1. Residuals come from one compiled kernel."""

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        super().__init__(blocks, indices)
        self._coupling = Coupling(indices, indices, blocks.model.field.distribution)

    def matrix(self) -> PETSc.Mat:
        blocks, size = self.blocks, len(self.indices)
        blocks.check_positive(self.indices.num_parameters)
        if blocks.risk is not None and max(map(sum, self.indices)) > _HARMLESS_DEGREE:
            blocks.risk.check_operator(self._coupling)
        shares = blocks.stiffness(self.indices.num_parameters)
        _ = blocks.mean_solver  # it may refuse the problem, so it comes before PETSc's objects
        terms: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for i, m, j, value in zip(*(a.tolist() for a in self._coupling.entries), strict=True):
            if m in shares:
                terms.setdefault((i, j), []).append((m, value))
        constrainer = Constrainer(blocks.space.halo, blocks.free, list(shares.values()))
        # Blocks with the same combination of the A_m are one and the same matrix.
        distinct: dict[tuple[tuple[int, float], ...], PETSc.Mat] = {}
        nest: list[list[PETSc.Mat | None]] = [[None] * size for _ in range(size)]
        for (i, j), combination in terms.items():
            if (key := tuple(combination)) not in distinct:
                data = sum(value * shares[m].data for m, value in key)
                distinct[key] = constrainer.matrix(np.asarray(data), float(i == j))
            nest[i][j] = distinct[key]
        matrix = PETSc.Mat().createNest(nest, comm=blocks.comm)
        for item in (constrainer, *distinct.values()):  # the nest holds on to its blocks
            item.destroy()
        return matrix

    def precondition(self, loads: Floats, out: Floats) -> None:
        self.blocks.mean_solver.solve(loads, out)

    def residual(self, load: LoadVectors, owned: Floats) -> Floats:
        halo, matrices = self.blocks.space.halo, self.blocks.stiffness(self.indices.num_parameters)
        local = residual(self._coupling, load.coarse, matrices, by_unknown(halo.spread(owned)))
        return np.ascontiguousarray(halo.collect(local))

    def measure(self, residual: Floats) -> float:
        halo = self.blocks.space.halo
        shares = np.zeros((1, len(residual), halo.size))
        shares[0, :, : halo.owned] = residual
        return float(self.blocks.mean_solver.products(shares).sum() ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        return total(self.blocks.comm, residual @ dual.T)

    def energies(self, local: list[Floats]) -> Floats:
        return self.blocks.mean_energies(local)

    def sensitivities(self, local: list[Floats]) -> tuple[Floats, Floats]:
        """The integral of E[grad u . grad z] / a_0."""
        columns, comm = [by_unknown(values) for values in local], self.blocks.comm
        weighted = [self.blocks.reciprocal @ each for each in columns]
        whole = total(comm, [[np.vdot(c, w) for c in columns] for w in weighted])
        return whole, total(
            comm, [c[:, 0] @ w[:, 0] for c, w in zip(columns, weighted, strict=True)]
        )

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        detail, samples = self.blocks.detail, self.blocks.samples(self.indices.num_parameters)
        matrices = {m: detail.matrix(m, a.projected) for m, a in enumerate(samples)}
        trials = (detail.trial_data(by_unknown(values)) for values in local)
        return [
            detail.layout.halo.collect(residual(self._coupling, load.detail, matrices, trial))
            for load, trial in zip(self.blocks.loads, trials, strict=True)
        ]

    def index_errors(self, local: list[Floats], candidates: list[Index]) -> IndexErrors:
        """r_k^T A_0^-1 r_k; and the primal r_k(z_n), as far as it matters beside those."""
        count, dual, blocks, indices = len(local), local[-1], self.blocks, self.indices
        products, pairings = [np.zeros((count, count, 0))], [sparse.coo_array((0, len(dual)))]
        # No detail index has a higher degree in any parameter than this one.
        top = tuple(max(degrees) + 1 for degrees in itertools.zip_longest(*indices, fillvalue=0))
        pairs = np.indices((1, len(indices))).reshape(2, -1)
        norms = product_norms([top], indices, pairs, blocks.model.field.distribution)
        for batch in self._index_residuals(local, candidates):
            paired = total(
                blocks.comm, batch[0] @ dual.T if count == 2 else np.zeros((0, len(dual)))
            )
            products.append(blocks.mean_solver.products(batch))
            error = np.prod(np.abs(np.einsum("iik->i", products[-1]))) ** 0.5
            kept = significant(paired * norms, NEGLIGIBLE * error)
            pairings.append(sparse.coo_array(paired * kept))
        whole, terms = np.concatenate(products, axis=2), sparse.coo_array(sparse.vstack(pairings))
        squares = np.maximum(np.einsum("iik->ik", whole), 0)
        return IndexErrors(squares, whole[0, -1].sum(), (candidates, terms))

    def far_terms(
        self, local: list[Floats], modes: range, heavy: int, seen: Container[Index], budget: float
    ) -> Iterator[Terms]:
        """Each mode is assembled once and not kept."""
        (u, z), blocks = local, self.blocks
        kept = blocks.stiffness(blocks.assembled)
        far = blocks.samples.unkept([m for m in modes if m not in kept])
        for m in modes:
            matrix = kept[m] if m in kept else blocks.assemble(*next(far))
            paired = np.zeros((len(u), len(z)))
            paired[:heavy] = (z @ (matrix @ u[:heavy].T)).T
            paired[heavy:, :heavy] = u[heavy:] @ (matrix @ z[:heavy].T)
            raised = [shifted(nu, m, 1) for nu in self.indices]
            beta = blocks.model.field.distribution(m).beta
            scales = np.array([-beta[k[m - 1] - 1] * (k not in seen) for k in raised])
            paired = scales[:, None] * total(blocks.comm, paired)
            paired *= significant(paired, budget)
            used = np.flatnonzero(paired.any(axis=1))
            yield [raised[i] for i in used], sparse.coo_array(paired[used])

    def _index_residuals(self, local: list[Floats], candidates: list[Index]) -> Iterator[Floats]:
        """This rank's cells' share, in batches (solutions, candidates, local unknowns)."""
        blocks, columns = self.blocks, [by_unknown(values) for values in local]
        matrices = blocks.stiffness(max(map(len, candidates), default=0))
        step = max(_COLUMNS_AT_ONCE // len(local), len(self.indices) // 2)
        for start in range(0, len(candidates), step):
            rows = candidates[start : start + step]
            coupling = Coupling(rows, self.indices, blocks.model.field.distribution)
            batch = np.empty((len(local), len(rows), blocks.space.halo.size))
            for load, values, out in zip(blocks.loads, columns, batch, strict=True):
                residual(coupling, load.coarse, matrices, values, out)
            yield batch

    def foresee(self, parameters: int) -> None:
        blocks = self.blocks
        deviation = blocks.model.spectrum.tails(0)[0] ** 0.5
        is_near = blocks.samples(0)[0].extreme < SAFE_DISTANCE * deviation
        if blocks.comm.allreduce(np.count_nonzero(is_near)):
            blocks.check_positive(parameters)

    def warnings(self, in_view: int | None) -> list[str]:
        blocks, risk = self.blocks, self.blocks.risk
        if in_view is not None:
            rest = blocks.model.spectrum.tails(in_view)[-1]
            risk = risk_of_zero(blocks.samples, in_view, rest) or risk
        if risk is not None and risk.chance >= NEGLIGIBLE_CHANCE:
            return [
                f"with all its modes the coefficient is not positive near {risk.where}, with a "
                f"chance of about {risk.chance:.1g}; the results leave that out. {risk.advice()}"
            ]
        if risk is None or blocks.risk is None:
            return []
        chance = f"about {risk.chance:.1g}" if risk.chance > 1e-20 else "below 1e-20"
        return [
            "the coefficient's modes can bring it down to zero, but even at the worst point the "
            f"chance of that is {chance}"
        ]

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        # Each mode in view has its samples and matrices, and each index about one block of its own.
        return 0.03 * mean * model.in_view(indices.num_parameters + 10) + matrix * len(indices)
