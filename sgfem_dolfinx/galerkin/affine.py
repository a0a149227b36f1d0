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

_COLUMNS_AT_ONCE = 24


class AffineOperator(Operator):
    """A MatNest, preconditioned by I (x) A_0^-1. Residuals come from one compiled kernel."""

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        super().__init__(blocks, indices)
        self._coupling = Coupling(indices, indices, blocks.model.field.distribution)

    def matrix(self) -> PETSc.Mat:
        blocks, size = self.blocks, len(self.indices)
        blocks.check_positive(self.indices.num_parameters)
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

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        # Each mode in view has its samples and matrices, and each index about one block of its own.
        return 0.03 * mean * model.in_view(indices.num_parameters + 10) + matrix * len(indices)
