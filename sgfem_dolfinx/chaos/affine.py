"""The operator of a form that is affine in each parameter: the sum of G_t (x) A_t."""

from collections.abc import Container, Iterator, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..linalg.kronecker import by_unknown, residual
from ..linalg.matrices import Constrainer
from ..model import Model
from ..parallel import total
from ..stochastic.coupling import Coupling, reached
from ..stochastic.indices import Index, IndexSet, table_of
from ..stochastic.monomials import last
from ..stochastic.products import NEGLIGIBLE, product_norms, significant
from ..system.load_expansion import LoadExpansion
from .detail_residuals import detail_residuals
from .operator import IndexErrors, Operator, Pair, Terms

_COLUMNS_AT_ONCE, _NUMBERS_AT_ONCE = 24, 500_000


class AffineOperator(Operator):
    """A MatNest, preconditioned by I (x) A_0^-1. Residuals come from one compiled kernel."""

    @cached_property
    def _coupling(self) -> Coupling:
        model, own = self.system.model, self.indices
        terms = model.expansions(model.form.products, range(own.num_parameters + 1))
        return Coupling(own, own, model.law, [(), *terms])

    def matrix(self) -> PETSc.Mat:
        system, size = self.system, len(self.indices)
        self._check_positive(self._coupling)
        shares = list(system.stiffness(self.indices.num_parameters).values())
        _ = system.mean_solver  # it may refuse the problem, so it comes before PETSc's objects
        terms: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for i, t, j, value in zip(*(a.tolist() for a in self._coupling.entries), strict=True):
            terms.setdefault((i, j), []).append((t, value))
        # A mode that vanishes in most places, as a material's does, gets a pattern of its own.
        filled = total(system.comm, [np.count_nonzero(share.data) for share in shares])
        patterns = {
            t: Constrainer(system.space.halo, system.free, [shares[t]] if t else shares)
            for t in [0, *np.flatnonzero(filled < filled[0] / 2).tolist()]
        }
        # ParametricSystem with the same combination of the A_t are one and the same matrix.
        distinct: dict[tuple[tuple[int, float], ...], PETSc.Mat] = {}
        nest: list[list[PETSc.Mat | None]] = [[None] * size for _ in range(size)]
        for (i, j), combination in terms.items():
            if (key := tuple(combination)) not in distinct:
                data = sum(value * shares[t].data for t, value in key)
                pattern = patterns.get(key[0][0] * (len(key) == 1), patterns[0])
                distinct[key] = pattern.matrix(np.asarray(data), float(i == j))
            nest[i][j] = distinct[key]
        matrix = PETSc.Mat().createNest(nest, comm=system.comm)
        for item in (*patterns.values(), *distinct.values()):  # the nest holds on to its system
            item.destroy()
        return matrix

    def precondition(self, loads: Floats, out: Floats) -> None:
        self.system.mean_solver.solve(loads, out)

    def residual(self, load: LoadExpansion, owned: Floats) -> Floats:
        halo, matrices = self.system.space.halo, self.system.stiffness(self.indices.num_parameters)
        local = residual(self._coupling, matrices.values(), by_unknown(halo.spread(owned)))
        return np.ascontiguousarray(halo.collect(load.add_to(local, self.indices)))

    def measure(self, residual: Floats) -> float:
        halo = self.system.space.halo
        shares = np.zeros((1, len(residual), halo.size))
        shares[0, :, : halo.owned] = residual
        return float(self.system.mean_solver.products(shares).sum() ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        return total(self.system.comm, residual @ dual.T)

    def energies(self, local: list[Floats]) -> Floats:
        return self.system.mean_energies(local)

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        system, detail, own = self.system, self.system.detail, self.indices
        choices = system.samples.choices(system.model.form.products, range(own.num_parameters + 1))
        terms = [[system.samples.mean], *(each for _, each in choices)]
        shares = detail_residuals(detail, self._coupling, terms, local)
        return [
            detail.layout.halo.collect(load.add_to(share, own, fine=True))
            for load, share in zip(self.loads, shares, strict=True)
        ]

    def index_errors(self, local: list[Floats], candidates: Sequence[Index]) -> list[IndexErrors]:
        """r_k^T A_0^-1 r_k; and the primal r_k(z_n), as far as it matters beside those."""
        count, system, indices = len(local), self.system, self.indices
        products = [np.zeros((count, count, 0))]
        pairings = [[sparse.coo_array((0, len(indices)))] for _ in local]
        top = tuple(table_of(candidates).highest[1:].tolist())
        pairs = np.indices((1, len(indices))).reshape(2, -1)
        norms = product_norms([top], indices, pairs, system.model.law)
        direct = [goal.beyond(local[0], indices, candidates) for goal in self.loads[1:]]
        so_far = np.zeros(count)
        for rows, batch in self._index_residuals(local, candidates):
            paired = [total(system.comm, batch[0] @ z.T) for z in local[1:]]
            products.append(system.mean_solver.products(batch))
            # Each batch may drop its share of what is negligible beside the errors found so far.
            so_far += np.abs(np.einsum("iik->i", products[-1]))
            sizes = np.sqrt(so_far * (batch.shape[1] / len(candidates)) ** 0.5)
            for g, (terms, more) in enumerate(zip(paired, direct, strict=True), 1):
                terms[:, 0] += more[rows]
                kept = significant(terms * norms, NEGLIGIBLE * sizes[0] * sizes[g])
                pairings[g].append(sparse.coo_array(terms * kept))
        whole = np.concatenate(products, axis=2)
        squares = np.maximum(np.einsum("iik->ik", whole), 0)
        return [
            IndexErrors(
                squares[sorted({0, g})],
                whole[0, g].sum(),
                (candidates, sparse.coo_array(sparse.vstack(pairings[g]))),
            )
            for g in range(1, count) or [0]
        ]

    def _index_residuals(
        self, local: list[Floats], candidates: Sequence[Index]
    ) -> Iterator[tuple[slice, Floats]]:
        """This rank's cells' share, in batches (solutions, some candidates, local unknowns)."""
        system, columns = self.system, [by_unknown(values) for values in local]
        matrices = system.stiffness(max(map(len, [*candidates, *self.indices])))
        at_once = max(_COLUMNS_AT_ONCE, _NUMBERS_AT_ONCE // max(system.num_free, 1))
        step = max(at_once // len(local), len(self.indices) // 2, 1)
        for start in range(0, len(candidates), step):
            rows = candidates[start : start + step]
            coupling = Coupling(rows, self.indices, system.model.law, list(matrices))
            batch = np.empty((len(local), len(rows), system.space.halo.size))
            for load, values, out in zip(self.loads, columns, batch, strict=True):
                load.add_to(residual(coupling, matrices.values(), values, out), rows)
            yield slice(start, start + step), batch

    def far_terms(self, pair: Pair, modes: range, seen: Container[Index]) -> Iterator[Terms]:
        """Each mode is assembled once and not kept."""
        (u, z, _, heavy, budget), system, law = pair, self.system, self.system.model.law

        def terms(rows: list[Index], paired: Floats) -> Terms:
            paired = total(system.comm, paired)
            paired *= significant(paired, budget)
            used = np.flatnonzero(paired.any(axis=1))
            return [rows[i] for i in used], sparse.coo_array(paired[used])

        for term, matrix in system.matrices(modes, keep=False):
            paired = np.zeros((len(u), len(z)))
            paired[:heavy] = (z @ (matrix @ u[:heavy].T)).T
            paired[heavy:, :heavy] = u[heavy:] @ (matrix @ z[:heavy].T)
            rows = [k for k in reached([term], self.indices, law) if k not in seen]
            yield terms(rows, -(Coupling(rows, self.indices, law, [term]).matrix(term) @ paired))
        if (source := self.source).load.is_endless:
            own = [
                t
                for t in system.model.monomials(system.model.loads[0], modes[-1])
                if last(t) in modes
            ]
            rows = [k for k in reached([*own, *((m,) for m in modes)], [()], law) if k not in seen]
            paired = np.zeros((len(rows), len(z)))
            for i, vector in source.rows(rows, keep=False):
                paired[i] += z @ vector
            yield terms(rows, paired)

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        # Each mode in view has its samples and matrices, and each index about one block of its own.
        return 0.03 * mean * model.in_view(indices.num_parameters + 10) + matrix * len(indices)
