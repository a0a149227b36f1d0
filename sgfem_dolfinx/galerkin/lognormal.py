"""The operator of a log-normal coefficient, applied point by point."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..assembly.loads import LoadVectors
from ..assembly.space import Space
from ..errors import InputError
from ..linalg.krylov import BlockCG
from ..linalg.options import PetscOptions
from ..model import Model
from ..parallel import total
from ..stochastic.distributions import MAX_DEGREE
from ..stochastic.indices import MAX_INDICES, Index, IndexSet, factors, shifted, with_predecessors
from ..stochastic.shift import inverted
from .blocks import Blocks
from .operator import IndexErrors, Operator, Terms
from .solution_field import applied, combined
from .sweeps import Sweeps

_NUMBERS_AT_ONCE = 2_000_000  # of the residuals on detail indices, on one rank
# The most modes that get further degrees; the most of those; the size of one that is cheap.
_STRONG, _DEPTH, _CHEAP = 8, 2, 60
_HEAVY = 12  # the most indices through which far modes act


class _Shell(NamedTuple):
    apply: Callable[[Floats], Floats]
    shape: tuple[int, int]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r.reshape(self.shape)).ravel()


class LogNormalOperator(Operator):
    """B = D^T a_0 C L L^T D + I (x) A_c, as a PETSc shell; no expansion of a is cut off.

    D and C are those of `PointwiseForm`, L is the shift by the modes' values at each point, and A_c
    is the part of the form that is free of a. With L^-T L^-1 for L L^T the same kernel gives B'.
    A_0^-1 B' A_0^-1 is an upper bound of B^-1: it preconditions, and it measures residuals.
    """

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        super().__init__(blocks, indices)
        self._sweeps = Sweeps(blocks, indices)

    @staticmethod
    def admissible(indices: IndexSet) -> IndexSet:
        return IndexSet(with_predecessors([()], indices))

    def widened(self, candidates: list[Index]) -> list[Index]:
        """Further degrees in the strongest modes. Where u saturates, as 1 / (1 + a) does, its terms
        oscillate with the degree, and a single one can vanish."""
        _, *modes = self.blocks.samples(max(map(len, candidates), default=0))
        sizes = total(self.blocks.comm, [t.extreme.max(initial=0) for t in modes], MPI.MAX)
        order = np.argsort(-np.round(sizes, 4), kind="stable")[:_STRONG]
        strong = {int(m) + 1 for m in order if sizes[m] > 0.45 * sizes.max()}
        result = dict.fromkeys(candidates)
        layer = [k for k in candidates if all(m in strong for m, _ in factors(k))]
        for depth in range(_DEPTH):
            raised = dict.fromkeys(shifted(k, m, 1) for k in layer for m in sorted(strong))
            layer = [k for k in raised if k not in result]
            if depth and len(layer) > _CHEAP:
                break
            result |= dict.fromkeys(layer)
        return list(result)

    def _loads(self, vectors: dict[int, Floats], rows: Sequence[Index]) -> Floats:
        result, place = np.zeros((len(rows), len(vectors[0]))), {k: i for i, k in enumerate(rows)}
        for m, vector in vectors.items():
            if (i := place.get(shifted((), m, 1) if m else ())) is not None:
                result[i] = vector
        return result

    def matrix(self) -> PETSc.Mat:
        sweeps = self._sweeps
        blocks, halo = self.blocks, self.blocks.space.halo
        free, shape = blocks.free[: halo.owned], (len(self.indices), halo.owned)
        if (chosen := blocks.options.values.get("pc_type", "none")) != "none":
            raise InputError(
                f"pc_type '{chosen}' needs the matrix's entries, and a log-normal operator has "
                "none; mean_pc_type chooses the solver of its mean"
            )
        # These may refuse the problem, so they come before PETSc's objects.
        _ = sweeps.tensors, sweeps.modes(sweeps.shift), sweeps.constant, blocks.mean_solver

        def apply(x: Floats) -> Floats:
            return np.where(free, halo.collect(sweeps.share(halo.spread(x * free))), x)

        sizes = ((shape[0] * shape[1], None),) * 2
        return PETSc.Mat().createPython(sizes, _Shell(apply, shape), comm=blocks.comm).setUp()

    def precondition(self, loads: Floats, out: Floats) -> None:
        sweeps = self._sweeps
        halo, solver = self.blocks.space.halo, self.blocks.mean_solver
        solver.solve(loads, out)
        middle = sweeps.backward(halo.spread(out), sweeps.shift, np.ones(len(out)))[0]
        solver.solve(halo.collect(middle) * self.blocks.free[: halo.owned], out)

    def residual(self, load: LoadVectors, owned: Floats) -> Floats:
        sweeps = self._sweeps
        halo = self.blocks.space.halo
        local = self._loads(load.coarse, self.indices) - sweeps.share(halo.spread(owned))
        return np.ascontiguousarray(halo.collect(local))

    def _inverted(self, owned: Floats) -> Floats:
        """A_0^-1 of these loads, on the local unknowns."""
        result = np.empty(owned.shape)
        self.blocks.mean_solver.invert(owned, result)
        return self.blocks.space.halo.spread(result)

    def measure(self, residual: Floats) -> float:
        sweeps = self._sweeps
        x, ones = self._inverted(residual), np.ones(len(residual))
        squares = sweeps.backward(x, sweeps.shift, ones, wanted=False)[1]
        return float(self.blocks.comm.allreduce(squares.sum()) ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """Nothing: `index_errors` takes this residual in with the others."""
        return np.zeros((len(residual), len(dual)))

    def energies(self, local: list[Floats]) -> Floats:
        sweeps = self._sweeps
        parts = [sweeps.forward(u, sweeps.shift[:0], sweeps.side(range(0)))[1] for u in local]
        if sweeps.constant is not None:
            parts += np.array([np.einsum("kn,kn->k", u @ sweeps.constant, u) for u in local])
        return total(self.blocks.comm, parts)

    def sensitivities(self, local: list[Floats]) -> tuple[Floats, Floats]:
        """The integral of E[a grad u . grad z]."""
        sweeps = self._sweeps
        found = [sweeps.forward(u, sweeps.shift, sweeps.side(sweeps.own)) for u in local]
        whole = total(self.blocks.comm, [[np.vdot(v, share) for v in local] for share, _ in found])
        return whole, total(self.blocks.comm, [energies[0] for _, energies in found])

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """L^-1 r, with each node's mean of the t_m: the mean of exp(t . y) is at least that."""
        sweeps = self._sweeps
        blocks, detail = self.blocks, self.blocks.detail
        fine, mean = detail.layout, blocks.samples(0)[0].projected
        assert isinstance(fine, Space)  # `Model` sees to it
        weights = blocks.scheme.means(mean)
        scale, constant = 1 / fine.around(weights), None
        if sweeps.constant is not None:  # it counts as a part with t = 0
            constant = detail.matrix(0, 0 * mean)
            part, whole = (fine.halo.collect(detail.diagonal(a)) for a in (0 * mean, mean))
            scale *= np.clip(1 - part / whole, 0, 1)
        t = [
            scale * fine.around(weights * sweeps.form.means(m)) for m in sweeps.modes(sweeps.shift)
        ]
        result = []
        for load, u in zip(blocks.loads, local, strict=True):
            share = self._loads(load.detail, self.indices)
            share -= sweeps.forward(u, sweeps.shift, sweeps.side(sweeps.own, fine))[0]
            rows = fine.halo.collect(share if constant is None else share - u @ constant.T)
            for target, source, m, factor in inverted(sweeps.shift).tolist():
                rows[target] += factor * t[m] * rows[source]
            result.append(rows)
        return result

    def index_errors(self, local: list[Floats], candidates: list[Index]) -> IndexErrors:
        """With e = A_0^-1 B' A_0^-1 r on the enlarged set: r(e) by candidate, and Q(e).

        At high degrees that e overshoots by far in Q. Those come with few parameters, so with few
        candidates, and then the Galerkin solution on the enlarged set is cheap enough to give Q(e).
        """
        found, count = self._errors(local, candidates, is_whole=True), len(self.indices)
        if len(local) == 1 or not 0 < len(candidates) <= 3 * count + _CHEAP:
            return found
        enlarged = with_predecessors(self.indices, candidates)
        if len(enlarged) > MAX_INDICES or max(map(max, candidates)) > MAX_DEGREE:
            return found
        blocks, larger = self.blocks, LogNormalOperator(self.blocks, IndexSet(enlarged))
        halo, (source, goal) = blocks.space.halo, blocks.loads
        u = np.pad(local[0][:, : halo.owned], [(0, len(enlarged) - count), (0, 0)])
        options = PetscOptions.of({"ksp_rtol": 1e-4, "ksp_atol": 1e-140}, "sgfem_enlarged_")
        with closing(BlockCG(larger.matrix(), larger.precondition, u.shape, options)) as cg:
            e = cg.solve(larger.residual(source, u) * blocks.free[: halo.owned], 0.0)
        part = applied(
            goal, halo, e, larger.indices, blocks.model.distributions(max(map(len, enlarged)))
        )
        return found._replace(
            terms=self._terms(dict(zip(part.indices, part.coefficients, strict=True)))
        )

    def _terms(self, coefficients: dict[Index, float]) -> Terms:
        rows = range(len(coefficients))
        entries = (list(coefficients.values()), (rows, [0] * len(rows)))
        return list(coefficients), sparse.coo_array(entries, (len(rows), len(self.indices)))

    def _errors(self, local: list[Floats], candidates: list[Index], is_whole: bool) -> IndexErrors:
        """Only if `is_whole` does e hold what CG left."""
        sweeps = self._sweeps
        blocks, halo, count = self.blocks, self.blocks.space.halo, len(self.indices)
        goal = blocks.loads[1].coarse if len(blocks.loads) == 2 else {}
        duals = self._inverted(halo.collect(np.array(list(goal.values())))) if goal else None
        squares, signed, terms = np.zeros((len(local), len(candidates))), 0.0, dict[Index, float]()
        pairs = list(zip(blocks.loads, local, strict=False))
        left = [self._inverted(self.residual(load, u[:, : halo.owned])) for load, u in pairs]
        # Candidates with the same last parameter have most of their predecessors in common.
        order = sorted(range(len(candidates)), key=lambda i: len(candidates[i]))
        step = max(count, _NUMBERS_AT_ONCE * blocks.comm.size // max(blocks.num_free, 1))
        for start in range(0, len(order), step):
            chosen = order[start : start + step]
            enlarged = with_predecessors(self.indices, (candidates[i] for i in chosen))
            new, shift = range(count, len(enlarged)), sweeps.steps(enlarged)
            place = {k: i for i, k in enumerate(enlarged)}
            places, weights = [place[candidates[i]] for i in chosen], np.zeros(len(enlarged))
            weights[places] = 1  # the predecessors count in their own batch
            weights[:count] = start == 0 and is_whole
            for i, (load, u) in enumerate(pairs):
                share = self._loads(load.coarse, enlarged[count:])
                share -= sweeps.forward(u, shift, sweeps.side(new))[0]
                x = np.vstack([left[i], self._inverted(halo.collect(share))])
                found, energies = sweeps.backward(x, shift, weights, i == 0 and bool(goal))
                squares[i, chosen] = energies[places]
                if i == 0:
                    primal = found
                else:
                    signed += np.vdot(primal, x)
            if duals is not None:
                laws = blocks.model.distributions(max(map(len, enlarged)))
                part = combined(list(goal), total(blocks.comm, duals @ primal.T), enlarged, laws)
                for k, value in zip(part.indices, part.coefficients.tolist(), strict=True):
                    terms[k] = terms.get(k, 0.0) + value
        squares = np.maximum(total(blocks.comm, squares), 0)
        return IndexErrors(squares, blocks.comm.allreduce(signed), self._terms(terms))

    def far_terms(
        self, local: list[Floats], modes: range, heavy: int, seen: Container[Index], budget: float
    ) -> Iterator[Terms]:
        raised = (shifted(nu, m, 1) for m in modes for nu in self.indices[: min(heavy, _HEAVY)])
        yield self._errors(
            local[:1], [k for k in dict.fromkeys(raised) if k not in seen], False
        ).terms

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        form = model.scheme(model.degree).pointwise
        numbers = len(form.points) * (
            4 * form.size**2 + 3 * model.in_view(2 * indices.num_parameters + 12)
        )
        # A batch of detail indices takes about as much as the solutions and their residuals.
        return 8 * numbers / (model.shape or (1,))[0] ** 2 + 3 * matrix * len(indices)
