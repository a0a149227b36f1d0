"""The parametric estimate of a log-normal problem: what the detail indices tell of the error.

The *candidates* are the detail indices. The *enlarged set* has the present indices, then some
candidates, and their predecessors. For a solution's residual r on that set, the estimated error is

    e = A_0^-1 B' A_0^-1 r,    with the squared energy norm    r(e) = x^T B' x,    x = A_0^-1 r.

A_0 is the mean stiffness matrix, and B' = D^T a_0 C L^-T L^-1 D (the package's docstring has the
symbols). So x^T B' x is a sum over the rows of L^-1 D x, and a candidate's row is its indicator.
The *effect* of e on a goal Q is the chaos expansion of Q(e).
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np

from ... import fitted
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
from .shift import Steps, steps_of

_NUMBERS_AT_ONCE = 2_000_000  # of the residuals on detail indices, on one rank
_TIE_DIGITS = 4  # modes whose sizes agree to so many decimals keep their order
_TINY_RESIDUAL = 1e-140  # CG stops below it, before its squares underflow

#: The chaos coefficients of Q(e), by index.
Effect = dict[Index, float]


class GoalWithDual(NamedTuple):
    """A goal Q, and its dual solution."""

    load: LoadExpansion
    #: (present indices, local unknowns)
    z: Floats


class _Batch(NamedTuple):
    """Some candidates whose residuals fit in memory together."""

    #: Their positions among all candidates.
    positions: list[int]
    #: The set that they enlarge, and the steps of its L.
    enlarged: IndexList
    shift: Steps
    #: Their positions in that set.
    rows: list[int]
    #: For each index of that set, 1 if its row counts in this batch, and else 0.
    weights: Floats


class _Estimate(NamedTuple):
    """What the candidates tell; the same on all ranks. Solutions are u, and then each z."""

    #: Each candidate's part of r(e): (solutions, candidates).
    squares: Floats
    #: For each dual solution, its residual applied to the e of u; zero for u: (solutions,).
    signed: Floats
    #: The effect of u's e on each goal that was asked for.
    effects: list[Effect]


class LogNormalOperator(LogNormalProduct):
    """The Galerkin operator of a log-normal field, with its parametric estimate.

    All is collective. `local` lists u and then each z, as arrays (indices, local unknowns).
    """

    def widened(self, candidates: list[Index]) -> list[Index]:
        """The candidates that any operator needs, and further degrees in the strongest modes.

        Where u saturates, as 1 / (1 + a) does, its terms oscillate with the degree, and a single
        one can vanish.
        """
        strong = self._strong_modes(parameters=max(map(len, candidates), default=0))
        widened = dict.fromkeys(super().widened(candidates))  # a set that keeps its order
        layer = [candidates[i] for i in table_of(candidates).within(strong)]
        for depth in range(fitted.FURTHER_DEGREES):
            raised = dict.fromkeys(shifted(k, m, 1) for k in layer for m in strong)
            layer = [k for k in raised if k not in widened]
            if depth > 0 and len(layer) > fitted.CHEAP_INDICES:
                break
            widened |= dict.fromkeys(layer)
        return list(widened)

    def index_errors(self, local: list[Floats], candidates: Sequence[Index]) -> list[IndexErrors]:
        """For each goal, r(e) by candidate and Q(e). Without a goal, one record with u's r(e).

        At high degrees e overshoots by far in Q. Those come with few parameters, so with few
        candidates, and then the Galerkin solution on the enlarged set is cheap enough to give Q(e).
        """
        u = local[0]
        goals = [GoalWithDual(load, z) for load, z in zip(self.goals, local[1:], strict=True)]
        enlarged = self._enlarged_set_if_cheap(candidates) if goals else None
        if enlarged is None:
            estimate = self._estimate(local, candidates, goals, with_algebraic_error=True)
            effects = estimate.effects
        else:
            estimate = self._estimate(local, candidates, goals=[], with_algebraic_error=True)
            effects = self._effects_of_solving(u, goals, enlarged)
        if not goals:
            return [IndexErrors(estimate.squares, 0.0, Terms.of_polynomial({}, len(self.indices)))]

        errors = []
        for dual, (goal, effect) in enumerate(zip(goals, effects, strict=True), start=1):
            # A goal that holds the field gives Q(u) itself terms on the candidates.
            terms_of_u = goal.load.beyond(u, self.indices, candidates)
            _add_to(effect, zip(candidates, terms_of_u, strict=True))
            of_u_and_z = estimate.squares[[0, dual]]
            terms = Terms.of_polynomial(effect, len(self.indices))
            errors.append(IndexErrors(of_u_and_z, estimate.signed[dual], terms))
        return errors

    def far_terms(self, pair: Pair, modes: range, known: Container[Index]) -> Iterator[Terms]:
        """Q(e) for the candidates nu + e_m that are not `known`, with m among these `modes`.

        Only the first few of the present indices nu are raised.
        """
        leading = self.indices[: min(pair.heavy, fitted.INDICES_FOR_FAR_MODES)]
        raised = dict.fromkeys(shifted(nu, m, 1) for m in modes for nu in leading)
        candidates = [k for k in raised if k not in known]
        goal = GoalWithDual(pair.goal, pair.z)
        estimate = self._estimate([pair.u], candidates, [goal], with_algebraic_error=False)
        (effect,) = estimate.effects
        yield Terms.of_polynomial(effect, len(self.indices))

    def _strong_modes(self, parameters: int) -> list[int]:
        """The m, rising, whose max |t_m| is near the largest among the first `parameters`."""
        samples = self.system.samples(self._sweeps.field_input, parameters)
        terms = [term for term in samples if term != ()]
        modes = [m for (m,) in terms]
        sizes_here = [samples[term].extreme.max(initial=0) for term in terms]
        sizes = total(self.system.comm, sizes_here, MPI.MAX)
        largest_first = np.argsort(-np.round(sizes, _TIE_DIGITS), kind="stable")
        largest = largest_first[: fitted.MOST_STRONG_MODES]
        return sorted(modes[i] for i in largest if sizes[i] > fitted.STRONG_MODE * sizes.max())

    def _enlarged_set_if_cheap(self, candidates: Sequence[Index]) -> IndexList | None:
        """The set that all candidates enlarge; None if there are none, or too many to solve on."""
        most = fitted.CHEAP_CANDIDATES_PER_INDEX * len(self.indices) + fitted.CHEAP_INDICES
        if not 0 < len(candidates) <= most:
            return None
        enlarged = with_predecessors(self.indices, candidates)
        highest_degree = max(max(k) for k in candidates)
        if len(enlarged) > MAX_INDICES or highest_degree > MAX_DEGREE:
            return None
        return enlarged

    def _estimate(
        self,
        local: list[Floats],
        candidates: Sequence[Index],
        goals: list[GoalWithDual],
        *,
        with_algebraic_error: bool,
    ) -> _Estimate:
        """r(e) for each solution, and the effects of u's e. All are sums over the batches.

        Args:
            local: u, and then either all dual solutions or none.
            candidates: The detail indices.
            goals: Those whose effects are wanted.
            with_algebraic_error: Whether the rows of the present indices count in e too. They
                hold what CG left.
        """
        halo = self.system.space.halo
        loads = self.loads[: len(local)]
        u = local[0]
        duals = range(1, len(local))  # their positions in `local` and `loads`
        # The rows of each solution's x = A_0^-1 r for the present indices serve all batches.
        present_x = [
            self._mean_inverse(self.residual(load, solution[:, : halo.owned]))
            for load, solution in zip(loads, local, strict=True)
        ]
        squares = np.zeros((len(local), len(candidates)))
        signed = np.zeros(len(local))
        effects: list[Effect] = [{} for _ in goals]
        needs_e = bool(goals) or bool(duals)

        for batch in self._batches(candidates, with_algebraic_error):
            residual = self._residual_on_new_rows(self.source, u, batch)
            counted_residual = None
            if _has_outflow(goals):
                counted_residual = batch.weights[:, None] * np.vstack([np.zeros_like(u), residual])
            x = self._x_on_enlarged_set(present_x[0], residual)
            primal = self._sweeps.inverse_product(
                x, batch.shift, batch.weights, energies_only=not needs_e
            )
            squares[0, batch.positions] = primal.energies[batch.rows]

            for i in duals:
                residual = self._residual_on_new_rows(loads[i], local[i], batch)
                x = self._x_on_enlarged_set(present_x[i], residual)
                dual = self._sweeps.inverse_product(
                    x, batch.shift, batch.weights, energies_only=True
                )
                squares[i, batch.positions] = dual.energies[batch.rows]
                signed[i] += np.einsum("kn,kn->", primal.vectors, x)  # r_z(e_u) = x_z^T B' x_u

            if goals:
                # A list stands in for the set, which has limits of size.
                larger = self._with_indices(cast(IndexSet, batch.enlarged))
                e = self._mean_inverse(halo.collect(primal.vectors))
                of_batch = larger.effects_of(e, counted_residual, goals)
                for effect, addition in zip(effects, of_batch, strict=True):
                    _add_to(effect, addition.items())

        comm = self.system.comm
        return _Estimate(np.maximum(total(comm, squares), 0), total(comm, signed), effects)

    def _batches(self, candidates: Sequence[Index], with_present: bool) -> Iterator[_Batch]:
        """The candidates, some at a time. The present indices may count too, in the first batch.

        A predecessor that a batch needs has the weight 0 there: it counts in its own batch.
        """
        system = self.system
        present = len(self.indices)
        size = max(present, _NUMBERS_AT_ONCE * system.comm.size // max(system.num_free, 1))
        # Candidates with the same last parameter have most of their predecessors in common.
        by_last_parameter = sorted(range(len(candidates)), key=lambda i: len(candidates[i]))
        for start in range(0, len(candidates), size):
            positions = by_last_parameter[start : start + size]
            members = [candidates[i] for i in positions]
            enlarged = with_predecessors(self.indices, members)
            row_of = {k: row for row, k in enumerate(enlarged)}
            rows = [row_of[k] for k in members]
            weights = np.zeros(len(enlarged))
            weights[rows] = 1
            weights[:present] = 1 if with_present and start == 0 else 0
            shift = steps_of(self._sweeps.field, enlarged)
            yield _Batch(
                positions=positions, enlarged=enlarged, shift=shift, rows=rows, weights=weights
            )

    def _residual_on_new_rows(self, load: LoadExpansion, u: Floats, batch: _Batch) -> Floats:
        """This rank's contribution to `load` - B u, for the indices that the batch adds.

        The shape is (new indices, local unknowns). A_c couples no two indices, so it adds nothing.
        """
        present = len(self.indices)
        new_indices = batch.enlarged[present:]
        new_rows = range(present, len(batch.enlarged))
        contribution = self._sweeps.field_product_beyond(-u, batch.shift, new_rows)
        if self._has_other_inputs:
            contribution -= self._other_terms_for(new_indices).times(u)
        return load.add_to(contribution, new_indices)

    def _x_on_enlarged_set(self, present_x: Floats, new_residual: Floats) -> Floats:
        """x = A_0^-1 r as (enlarged set, local unknowns), stored as the kernel reads it.

        `present_x` has its first rows. `new_residual` is this rank's contribution to r on the
        others, and is overwritten.
        """
        halo = self.system.space.halo
        present = len(present_x)
        x = np.empty((present + len(new_residual), halo.size), order="F")
        x[:present] = present_x
        x[present:] = self._mean_inverse(halo.collect(new_residual))
        return x

    def _effects_of_solving(
        self, u: Floats, goals: list[GoalWithDual], enlarged: IndexList
    ) -> list[Effect]:
        """Each goal's Q(e), where u + e is the Galerkin solution on the enlarged set."""
        halo = self.system.space.halo
        present = len(self.indices)
        larger = self._with_indices(IndexSet(enlarged))
        padded_u = np.pad(u[:, : halo.owned], [(0, len(enlarged) - present), (0, 0)])
        tolerances = {"ksp_rtol": fitted.ENLARGED_SET_TOLERANCE, "ksp_atol": _TINY_RESIDUAL}
        options = PetscOptions.of(tolerances, "sgfem_enlarged_")
        residual = larger.residual(self.source, padded_u)
        with closing(BlockCG(larger.matrix(), larger.precondition, padded_u.shape, options)) as cg:
            e = halo.spread(cg.solve(residual * self.system.free[: halo.owned], 0.0))
        residual[:present] = 0
        # With zeros for the ghosts, the owned rows are this rank's contribution.
        new_residual = np.pad(residual, [(0, 0), (0, halo.size - halo.owned)])
        return larger.effects_of(e, new_residual, goals)

    def effects_of(
        self, e: Floats, new_residual: Floats | None, goals: list[GoalWithDual]
    ) -> list[Effect]:
        """What each quantity gains as u moves by e. This operator is that of the enlarged set.

        An outflow is the residual applied to the mean of its z. So it gains -B e of that, and also
        the rows of u's own residual that it has not had.

        Args:
            e: (indices, local unknowns)
            new_residual: This rank's contribution to those rows, with zeros for the others, in the
                shape of e. Only outflows need it.
            goals: The goals.
        """
        if _has_outflow(goals):
            assert new_residual is not None
            residual_change = new_residual - self._product(e)
        effects = []
        for goal in goals:
            rows = goal.load.reach(self.indices)  # they start with the indices
            gains = goal.load.applied(e, self.indices, rows)
            if goal.load.boundary:
                mean_z = goal.z[0]
                gains[: len(self.indices)] += total(self.system.comm, residual_change @ mean_z)
            effects.append(dict(zip(rows, gains.tolist(), strict=True)))
        return effects

    def _with_indices(self, indices: IndexSet) -> "LogNormalOperator":
        """The operator on the same finite element space, for other indices."""
        return LogNormalOperator(self.system, indices, self.expansion)


def _has_outflow(goals: Iterable[GoalWithDual]) -> bool:
    return any(goal.load.boundary for goal in goals)


def _add_to(effect: Effect, coefficients: Iterable[tuple[Index, float]]) -> None:
    for index, coefficient in coefficients:
        effect[index] = effect.get(index, 0.0) + coefficient
