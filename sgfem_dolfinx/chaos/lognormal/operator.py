"""What the detail indices tell of a log-normal problem."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import closing
from typing import cast

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ...linalg.krylov import BlockCG
from ...linalg.options import PetscOptions
from ...parallel import total
from ...stochastic.indices import (
    MAX_INDICES,
    Index,
    IndexList,
    IndexSet,
    shifted,
    table_of,
    with_predecessors,
)
from ...stochastic.recurrences import MAX_DEGREE
from ...system.load_expansion import LoadExpansion
from ..operator import IndexErrors, Pair, Terms
from .product import LogNormalProduct
from .shift import steps_of

_NUMBERS_AT_ONCE = 2_000_000  # of the residuals on detail indices, on one rank
# The most modes that get further degrees; the most of those; the size of one that is cheap.
_STRONG, _DEPTH, _CHEAP = 8, 2, 60
_HEAVY = 12  # the most indices through which far modes act

#: A goal, and its z on the local unknowns.
Goal = tuple[LoadExpansion, Floats]


class LogNormalOperator(LogNormalProduct):
    """The product, with errors that are measured on the set that the detail indices enlarge."""

    def widened(self, candidates: list[Index]) -> list[Index]:
        """Further degrees in the strongest modes. Where u saturates, as 1 / (1 + a) does, its terms
        oscillate with the degree, and a single one can vanish."""
        found = self.system.samples(self._sweeps.input, max(map(len, candidates), default=0))
        modes = {term[0]: each.extreme.max(initial=0) for term, each in found.items() if term}
        numbers, sizes = list(modes), total(self.system.comm, list(modes.values()), MPI.MAX)
        order = np.argsort(-np.round(sizes, 4), kind="stable")[:_STRONG]
        strong = {numbers[i] for i in order if sizes[i] > 0.45 * sizes.max()}
        result = dict.fromkeys(super().widened(candidates))
        layer = [candidates[i] for i in table_of(candidates).within(list(strong))]
        for depth in range(_DEPTH):
            raised = dict.fromkeys(shifted(k, m, 1) for k in layer for m in sorted(strong))
            layer = [k for k in raised if k not in result]
            if depth and len(layer) > _CHEAP:
                break
            result |= dict.fromkeys(layer)
        return list(result)

    def index_errors(self, local: list[Floats], candidates: Sequence[Index]) -> list[IndexErrors]:
        """With e = A_0^-1 B' A_0^-1 r on the enlarged set: r(e) by candidate, and Q(e).

        At high degrees that e overshoots by far in Q. Those come with few parameters, so with few
        candidates, and then the Galerkin solution on the enlarged set is cheap enough to give Q(e).
        """
        count = len(self.indices)
        goals = list(zip(self.loads[1:], local[1:], strict=True))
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

    def _solved_effects(self, u: Floats, goals: list[Goal], enlarged: IndexList) -> list[Counter]:
        system, larger = (
            self.system,
            LogNormalOperator(self.system, IndexSet(enlarged), self.expansion),
        )
        halo, count = system.space.halo, len(self.indices)
        padded = np.pad(u[:, : halo.owned], [(0, len(enlarged) - count), (0, 0)])
        options = PetscOptions.of({"ksp_rtol": 1e-4, "ksp_atol": 1e-140}, "sgfem_enlarged_")
        residual = larger.residual(self.loads[0], padded)
        with closing(BlockCG(larger.matrix(), larger.precondition, padded.shape, options)) as cg:
            e = halo.spread(cg.solve(residual * system.free[: halo.owned], 0.0))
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
                gains[: len(own)] += total(self.system.comm, residual @ z[0])
            result.append(Counter(dict(zip(rows, gains.tolist(), strict=True))))
        return result

    def _terms(self, coefficients: Mapping[Index, float]) -> Terms:
        rows = range(len(coefficients))
        entries = (list(coefficients.values()), (rows, [0] * len(rows)))
        return Terms(list(coefficients), sparse.coo_array(entries, (len(rows), len(self.indices))))

    def _errors(
        self, local: list[Floats], goals: list[Goal], candidates: Sequence[Index], is_whole: bool
    ) -> tuple[Floats, Floats, list[Counter]]:
        """By solution, r(e) for each candidate and the pairing with u's e; and the `_effects`.

        Only if `is_whole` does e hold what CG left.
        """
        sweeps, field = self._sweeps, self.system.model.inputs[self._sweeps.input]
        system, halo, count = self.system, self.system.space.halo, len(self.indices)
        squares, signed = np.zeros((len(local), len(candidates))), np.zeros(len(local))
        pairs, effects = (
            list(zip(self.loads, local, strict=False)),
            [Counter[Index]() for _ in goals],
        )
        left = [self._inverted(self.residual(load, u[:, : halo.owned])) for load, u in pairs]
        # Candidates with the same last parameter have most of their predecessors in common.
        order = sorted(range(len(candidates)), key=lambda i: len(candidates[i]))
        step = max(count, _NUMBERS_AT_ONCE * system.comm.size // max(system.num_free, 1))
        for start in range(0, len(order), step):
            chosen = order[start : start + step]
            enlarged = with_predecessors(self.indices, (candidates[i] for i in chosen))
            new, shift = range(count, len(enlarged)), steps_of(field, enlarged)
            rows = enlarged[count:]
            place = {k: i for i, k in enumerate(enlarged)}
            places, weights = [place[candidates[i]] for i in chosen], np.zeros(len(enlarged))
            weights[places] = 1  # the predecessors count in their own batch
            weights[:count] = start == 0 and is_whole
            own = np.zeros(0)
            for i, (load, u) in enumerate(pairs):
                share = sweeps.forward(-u, shift, sweeps.side(new))[0]
                if len(system.model.form.inputs) > 1:
                    share -= self._others(u, rows)
                load.add_to(share, rows)
                if i == 0 and any(goal.boundary for goal, _ in goals):
                    own = weights[:, None] * np.vstack([0 * u, share])
                x = np.empty((len(enlarged), halo.size), order="F")
                x[:count], x[count:] = left[i], self._inverted(halo.collect(share))
                wanted = i == 0 and (bool(goals) or len(local) > 1)
                found, energies = sweeps.backward(x, shift, weights, wanted)
                squares[i, chosen] = energies[places]
                if i == 0:
                    primal = found
                else:
                    signed[i] += np.einsum("kn,kn->", primal, x)
            if goals:
                larger, e = (
                    LogNormalOperator(system, cast(IndexSet, enlarged), self.expansion),
                    self._inverted(halo.collect(primal)),
                )
                for effect, more in zip(effects, larger._effects(e, own, goals), strict=True):
                    effect.update(more)
        return np.maximum(total(system.comm, squares), 0), total(system.comm, signed), effects

    def far_terms(self, pair: Pair, modes: range, seen: Container[Index]) -> Iterator[Terms]:
        heavy = self.indices[: min(pair.heavy, _HEAVY)]
        raised = dict.fromkeys(shifted(nu, m, 1) for m in modes for nu in heavy)
        rows = [k for k in raised if k not in seen]
        yield self._terms(self._errors([pair.u], [(pair.goal, pair.z)], rows, False)[2][0])
