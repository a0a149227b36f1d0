"""The operator of a log-normal coefficient, applied point by point."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..assembly.forms import summed
from ..assembly.space import Space
from ..errors import InputError
from ..linalg import kronecker
from ..linalg.krylov import BlockCG
from ..linalg.options import PetscOptions
from ..model import Model
from ..parallel import total
from ..stochastic.coupling import Coupling
from ..stochastic.indices import MAX_INDICES, Index, IndexSet, factors, shifted, with_predecessors
from ..stochastic.recurrences import MAX_DEGREE
from ..stochastic.shift import inverted
from .blocks import Blocks
from .loads import LevelLoad
from .operator import IndexErrors, Operator, Pair, Terms
from .sweeps import Sweeps

_NUMBERS_AT_ONCE = 2_000_000  # of the residuals on detail indices, on one rank
# The most modes that get further degrees; the most of those; the size of one that is cheap.
_STRONG, _DEPTH, _CHEAP = 8, 2, 60
_HEAVY = 12  # the most indices through which far modes act

#: A goal, and its z on the local unknowns.
Goal = tuple[LevelLoad, Floats]


class _Shell(NamedTuple):
    apply: Callable[[Floats], Floats]
    shape: tuple[int, int]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r.reshape(self.shape)).ravel()


class LogNormalOperator(Operator):
    """B = D^T a_0 C L L^T D + I (x) A_c + the sum of G_t (x) A_t, as a PETSc shell.

    D and C are those of `PointwiseForm`, L is the shift by the modes' values at each point, and A_c
    and the A_t are the part of the form that is free of a. No expansion of a is cut off. With
    L^-T L^-1 for L L^T the same kernel gives B'. Without any A_t, A_0^-1 B' A_0^-1 is an upper
    bound of B^-1: it preconditions, and it measures residuals.
    """

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        super().__init__(blocks, indices)
        self._sweeps = Sweeps(blocks, indices)
        self._own: tuple[Coupling, list] | None = None

    @staticmethod
    def admissible(model: Model, indices: IndexSet) -> IndexSet:
        return IndexSet(with_predecessors([()], Operator.admissible(model, indices)))

    def widened(self, candidates: list[Index]) -> list[Index]:
        """Further degrees in the strongest modes. Where u saturates, as 1 / (1 + a) does, its terms
        oscillate with the degree, and a single one can vanish."""
        found = self.blocks.samples(self._sweeps.input, max(map(len, candidates), default=0))
        modes = {term[0]: each.extreme.max(initial=0) for term, each in found.items() if term}
        numbers, sizes = list(modes), total(self.blocks.comm, list(modes.values()), MPI.MAX)
        order = np.argsort(-np.round(sizes, 4), kind="stable")[:_STRONG]
        strong = {numbers[i] for i in order if sizes[i] > 0.45 * sizes.max()}
        result = dict.fromkeys(super().widened(candidates))
        layer = [k for k in candidates if all(m in strong for m, _ in factors(k))]
        for depth in range(_DEPTH):
            raised = dict.fromkeys(shifted(k, m, 1) for k in layer for m in sorted(strong))
            layer = [k for k in raised if k not in result]
            if depth and len(layer) > _CHEAP:
                break
            result |= dict.fromkeys(layer)
        return list(result)

    def _coupled(self, rows: Sequence[Index]) -> tuple[Coupling, list]:
        """The G_t for these rows, and the A_t; with `()`, whose matrix here is zero."""
        if rows is self.indices and self._own is not None:
            return self._own
        matrices = self.blocks.stiffness(max(map(len, [*rows, *self.indices])))
        coupling = Coupling(rows, self.indices, self.blocks.model.law, list(matrices))
        found = coupling, [0 * matrices[()], *list(matrices.values())[1:]]
        if rows is self.indices:
            self._own = found
        return found

    def _others(self, local: Floats, rows: Sequence[Index]) -> Floats | float:
        """This rank's cells' share of the sum of (G_t (x) A_t) u, on these rows."""
        if len(self.blocks.model.form.inputs) == 1:
            return 0.0
        return -kronecker.residual(*self._coupled(rows), kronecker.by_unknown(local))

    def _share(self, local: Floats) -> Floats:
        """This rank's cells' share of B u."""
        return self._sweeps.share(local) + self._others(local, self.indices)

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
        self._check_positive(self._coupled(self.indices)[0])
        _ = sweeps.tensors, sweeps.modes(sweeps.shift), sweeps.constant, blocks.mean_solver

        def apply(x: Floats) -> Floats:
            return np.where(free, halo.collect(self._share(halo.spread(x * free))), x)

        sizes = ((shape[0] * shape[1], None),) * 2
        return PETSc.Mat().createPython(sizes, _Shell(apply, shape), comm=blocks.comm).setUp()

    def precondition(self, loads: Floats, out: Floats) -> None:
        sweeps = self._sweeps
        halo, solver = self.blocks.space.halo, self.blocks.mean_solver
        solver.solve(loads, out)
        middle = sweeps.backward(halo.spread(out), sweeps.shift, np.ones(len(out)))[0]
        solver.solve(halo.collect(middle) * self.blocks.free[: halo.owned], out)

    def residual(self, load: LevelLoad, owned: Floats) -> Floats:
        halo = self.blocks.space.halo
        local = load.add_to(-self._share(halo.spread(owned)), self.indices)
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

    def _sensitivities(self, local: list[Floats], k: int) -> tuple[Floats, Floats]:
        """For the log-normal field, the integral of E[a grad u . grad z]."""
        sweeps = self._sweeps
        if k != sweeps.input:
            return super()._sensitivities(local, k)
        found = [sweeps.forward(u, sweeps.shift, sweeps.side(sweeps.own)) for u in local]
        whole = total(self.blocks.comm, [[np.vdot(v, share) for v in local] for share, _ in found])
        return whole, total(self.blocks.comm, [energies[0] for _, energies in found])

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """L^-1 r, with each node's mean of the t_m: the mean of exp(t . y) is at least that."""
        sweeps = self._sweeps
        blocks, detail = self.blocks, self.blocks.detail
        fine, mean = detail.layout, blocks.samples.mean
        assert isinstance(fine, Space)  # `Model` sees to it
        weights = blocks.scheme.means(mean.values[sweeps.input])
        scale, others = 1 / fine.around(weights), []
        if len(blocks.model.form.products) > 1:  # the rest counts as a part with t = 0
            own = range(self.indices.num_parameters + 1)
            others = [detail.matrix(sweeps.without)]
            others += [
                summed(detail.matrix, each)
                for _, each in blocks.samples.choices(blocks.model.form.products, own)
            ]
            part, whole = (fine.halo.collect(detail.diagonal(a)) for a in (sweeps.without, mean))
            scale *= np.clip(1 - part / whole, 0, 1)
        steps, modes = inverted(sweeps.shift).tolist(), sweeps.modes(sweeps.shift)
        used = sorted({m for _, _, m, _ in steps})
        t = {m: scale * fine.around(weights * sweeps.form.means(modes[m])) for m in used}
        result = []
        for load, u in zip(blocks.loads, local, strict=True):
            share = -sweeps.forward(u, sweeps.shift, sweeps.side(sweeps.own, fine))[0]
            if others:
                share += kronecker.residual(
                    self._coupled(self.indices)[0], others, kronecker.by_unknown(u)
                )
            rows = fine.halo.collect(load.add_to(share, self.indices, fine=True))
            for target, source, m, factor in steps:
                rows[target] += factor * t[m] * rows[source]
            result.append(rows)
        return result

    def index_errors(self, local: list[Floats], candidates: list[Index]) -> list[IndexErrors]:
        """With e = A_0^-1 B' A_0^-1 r on the enlarged set: r(e) by candidate, and Q(e).

        At high degrees that e overshoots by far in Q. Those come with few parameters, so with few
        candidates, and then the Galerkin solution on the enlarged set is cheap enough to give Q(e).
        """
        blocks, count = self.blocks, len(self.indices)
        goals = list(zip(blocks.loads[1:], local[1:], strict=True))
        enlarged = None
        if goals and 0 < len(candidates) <= 3 * count + _CHEAP:
            enlarged = with_predecessors(self.indices, candidates)
            if len(enlarged) > MAX_INDICES or max(map(max, candidates)) > MAX_DEGREE:
                enlarged = None
        squares, signed, effects = self._errors(local, [] if enlarged else goals, candidates, True)
        if enlarged:
            effects = self._solved_effects(local[0], goals, enlarged)
        for (goal, _), effect in zip(goals, effects, strict=True):
            effect.update(
                dict(zip(candidates, goal.beyond(local[0], self.indices, candidates), strict=True))
            )
        return [
            IndexErrors(
                squares[sorted({0, g})], signed[g], self._terms(effects[g - 1] if g else {})
            )
            for g in range(1, len(local)) or [0]
        ]

    def _solved_effects(self, u: Floats, goals: list[Goal], enlarged: list[Index]) -> list[Counter]:
        blocks, larger = self.blocks, LogNormalOperator(self.blocks, IndexSet(enlarged))
        halo, count = blocks.space.halo, len(self.indices)
        padded = np.pad(u[:, : halo.owned], [(0, len(enlarged) - count), (0, 0)])
        options = PetscOptions.of({"ksp_rtol": 1e-4, "ksp_atol": 1e-140}, "sgfem_enlarged_")
        residual = larger.residual(blocks.loads[0], padded)
        with closing(BlockCG(larger.matrix(), larger.precondition, padded.shape, options)) as cg:
            e = halo.spread(cg.solve(residual * blocks.free[: halo.owned], 0.0))
        residual[:count] = 0
        shares = np.pad(residual, [(0, 0), (0, halo.size - halo.owned)])
        return larger._effects(e, shares, goals)

    def _effects(self, e: Floats, residual: Floats, goals: list[Goal]) -> list[Counter]:
        """What each quantity gains as u moves by e, on this operator's indices.

        An outflow is the residual applied to the mean of its z. It gains what e changes of that,
        and the rows of u's own that it has not had: those of the share `residual`.
        """
        own, result = self.indices, []
        if any(goal.boundary for goal, _ in goals):
            residual = residual - self._share(e)
        for goal, z in goals:
            rows = goal.reach(own)
            gains = goal.applied(e, own, rows)
            if goal.boundary:
                gains[: len(own)] += total(self.blocks.comm, residual @ z[0])
            result.append(Counter(dict(zip(rows, gains.tolist(), strict=True))))
        return result

    def _terms(self, coefficients: Mapping[Index, float]) -> Terms:
        rows = range(len(coefficients))
        entries = (list(coefficients.values()), (rows, [0] * len(rows)))
        return list(coefficients), sparse.coo_array(entries, (len(rows), len(self.indices)))

    def _errors(
        self, local: list[Floats], goals: list[Goal], candidates: list[Index], is_whole: bool
    ) -> tuple[Floats, Floats, list[Counter]]:
        """By solution, r(e) for each candidate and the pairing with u's e; and the `_effects`.

        Only if `is_whole` does e hold what CG left.
        """
        sweeps = self._sweeps
        blocks, halo, count = self.blocks, self.blocks.space.halo, len(self.indices)
        squares, signed = np.zeros((len(local), len(candidates))), np.zeros(len(local))
        pairs, effects = (
            list(zip(blocks.loads, local, strict=False)),
            [Counter[Index]() for _ in goals],
        )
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
            own = np.zeros(0)
            for i, (load, u) in enumerate(pairs):
                share = -sweeps.forward(u, shift, sweeps.side(new))[0] - self._others(
                    u, enlarged[count:]
                )
                load.add_to(share, enlarged[count:])
                if i == 0 and any(goal.boundary for goal, _ in goals):
                    own = weights[:, None] * np.vstack([0 * u, share])
                x = np.vstack([left[i], self._inverted(halo.collect(share))])
                wanted = i == 0 and (bool(goals) or len(local) > 1)
                found, energies = sweeps.backward(x, shift, weights, wanted)
                squares[i, chosen] = energies[places]
                if i == 0:
                    primal = found
                else:
                    signed[i] += np.vdot(primal, x)
            if goals:
                larger, e = (
                    LogNormalOperator(blocks, cast(IndexSet, enlarged)),
                    self._inverted(halo.collect(primal)),
                )
                for effect, more in zip(effects, larger._effects(e, own, goals), strict=True):
                    effect.update(more)
        return np.maximum(total(blocks.comm, squares), 0), total(blocks.comm, signed), effects

    def far_terms(self, pair: Pair, modes: range, seen: Container[Index]) -> Iterator[Terms]:
        heavy = self.indices[: min(pair.heavy, _HEAVY)]
        raised = dict.fromkeys(shifted(nu, m, 1) for m in modes for nu in heavy)
        rows = [k for k in raised if k not in seen]
        yield self._terms(self._errors([pair.u], [(pair.goal, pair.z)], rows, False)[2][0])

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        form = model.scheme(model.degree).pointwise(model.exponential or 0)
        numbers = len(form.points) * (
            4 * form.size**2 + 3 * model.in_view(2 * indices.num_parameters + 12)
        )
        # A batch of detail indices takes about as much as the solutions and their residuals.
        return 8 * numbers / (model.shape or (1,))[0] ** 2 + 3 * matrix * len(indices)
