"""The operator of an affine coefficient: the sum of G_m (x) A_m."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats
from ..assembly.loads import LoadVectors
from ..linalg.kronecker import by_unknown, residual
from ..linalg.matrices import Constrainer
from ..model import Model
from ..stochastic.coupling import Coupling
from ..stochastic.indices import Index, IndexSet
from .blocks import Blocks
from .operator import Operator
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

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        detail, samples = self.blocks.detail, self.blocks.samples(self.indices.num_parameters)
        matrices = {m: detail.matrix(m, a.projected) for m, a in enumerate(samples)}
        trials = (detail.trial_data(by_unknown(values)) for values in local)
        return [
            detail.layout.halo.collect(residual(self._coupling, load.detail, matrices, trial))
            for load, trial in zip(self.blocks.loads, trials, strict=True)
        ]

    def index_residuals(self, local: list[Floats], candidates: list[Index]) -> Iterator[Floats]:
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
            risk = risk_of_zero(blocks.samples, in_view, rest, wary=True) or risk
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
