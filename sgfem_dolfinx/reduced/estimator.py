"""Adds up the errors of a level: the mesh, the basis, the modes left out, and the sampling.

All is collective, and arrays have an entry for each output.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..estimation.energy_estimate import EnergyEstimate
from ..estimation.totals import Totals
from ..stochastic.moments import Moments, Sampling, affordable_points
from ..stochastic.points import MOST_SCORES
from ..stochastic.surrogate import Surrogate
from ..surrogates.outputs import Goal
from ..surrogates.small_system import SmallSystem
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from .budget import Budget, Statistics
from .correction import Correction
from .far_tails import FarTail, far_tails
from .goal_estimate import ReducedEstimate
from .growth import Growth
from .modes import effect_of_cut
from .poles import Pole, likeliest_poles
from .pool import Pool, in_shares
from .singularity import resonance, singular_points

_TINY = 1e-300


class Sampled:
    """The statistics of one pool's small system, and their correction by full solves.

    Later levels go on with them for as long as the pool stays.
    """

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        small, comm = pool.basis.small_system, pool.basis.terms.system.comm
        #: Where the outputs have their tails.
        self.directions = pool.directions_of_outputs()

        def evaluate(y: Floats) -> Floats:
            return np.hstack(in_shares(comm, functools.partial(_goals_and_energy, small), y))

        values = np.vstack([pool.solutions.goals, pool.solutions.energies[0]])
        laws = small.factors.laws
        self._sampling = Sampling(evaluate, laws, self.directions, pool.points, values)
        most = affordable_points(small.cost, fitted.WORK_FOR_SAMPLING)
        #: The most points of a stage.
        self.most_points = min(most, affordable_points(max(len(laws), 1), MOST_SCORES))
        self._brief_points = min(
            affordable_points(small.cost, fitted.WORK_FOR_FITS), self.most_points
        )
        self.correction = Correction(pool.basis, self.directions)

    @property
    def least_errors(self) -> Floats:
        """What the most points would leave of `errors` at best, if they fell like 1 / points.

        It is zero while there are so few that a control variate may still change everything.
        """
        count = self._sampling.count
        return self.errors * count / self.most_points * (count >= self._brief_points)

    @property
    def of_small_system(self) -> list[Moments]:
        """The moments of its goals."""
        return self._sampling.moments[:-1]

    @property
    def norm(self) -> float:
        """The energy norm of u."""
        return max(self._sampling.moments[-1].mean, 0) ** 0.5

    @property
    def moments(self) -> list[Moments]:
        """Those of the goals, with the correction if there is one."""
        if self.correction.solves == 0:
            return self.of_small_system
        return self.correction.moments(self.of_small_system)

    @property
    def errors(self) -> Floats:
        """Those of sampling the small system. They are no part of an energy error."""
        return np.array([moments.error for moments in self.of_small_system] or [0.0])

    def statistics(self) -> Statistics:
        """The best that are known."""
        if not self.pool.has_goals:
            return Statistics(np.array([self.norm]), np.array([self.norm]))
        means, deviations = np.transpose([(known.mean, known.std) for known in self.moments])
        return Statistics(means, deviations)

    def reach(self, allowed: Floats, is_brief: bool = False) -> None:
        """Sample the small system until these errors are met; without a goal, the norm's."""
        most_points = self._brief_points if is_brief else self.most_points
        if self.pool.has_goals:
            self._sampling.reach(np.append(allowed, np.inf), most_points)
        else:
            self._sampling.reach(2 * self.norm * allowed, fitted.POINTS_FOR_FITS)


def _goals_and_energy(small: SmallSystem, y: Floats) -> Floats:
    """The goals, and then b_y(u, u): (goals + 1, points)."""
    return np.hstack([np.vstack([part.goals, part.energies[0]]) for part in small.in_batches(y)])


@dataclass(frozen=True, eq=False)
class MeshErrors:
    """What the spatial estimator gives."""

    totals: list[Totals]
    #: The signed errors of the goals' means.
    signed: Floats
    #: For each output, where its maximum lies; None if it is none.
    peaks: list[str | None]

    @property
    def sizes(self) -> Floats:
        """The estimate for each output."""
        return np.array([of_output.error for of_output in self.totals])


class Estimator:
    """The estimates of a level whose basis has grown.

    Making one does the sampling and the correction, as far as the `budget` asks for them.
    """

    def __init__(self, growth: Growth, sampled: Sampled, budget: Budget) -> None:
        self._growth = growth
        self._sampled = sampled
        self._budget = budget
        self._far_tails = far_tails(growth.pool)
        self._poles = likeliest_poles(growth.pool)
        resonant = resonance(growth.pool)
        causes = zip(self._far_tails, self._poles, singular_points(growth.pool), strict=True)
        #: For each output, why it has no mean or no variance; or None.
        self._divergences = [
            resonant or _divergence(tail, pole) or singular for tail, pole, singular in causes
        ]
        # The first pass sharpens the statistics that the targets are shares of.
        passes = 0 if any(self._divergences) else 2
        for _ in range(passes):
            is_corrected = self._needs_correction()
            if is_corrected:
                sampled.reach(fitted.SAMPLING_SHARE * self._targets())
                self._correct()
            targets = self._targets()
            left = targets - self._basis_errors() - self._reducible_mode_errors()
            if growth.is_exhausted and not is_corrected:  # the basis' error hides a smaller one
                targets = np.maximum(targets, growth.errors)
            allowed = np.maximum(left, fitted.SAMPLING_SHARE * targets)
            is_brief = not self._is_mesh_fine_enough()
            if is_brief:  # the next mesh is sampled anew, so this serves the progress table alone
                assert budget.mesh_errors is not None
                allowed = np.maximum(allowed, fitted.SAMPLING_OF_COARSE_MESH * budget.mesh_errors)
            sampled.reach(allowed, is_brief)
        self._cut = effect_of_cut(growth.pool)

    @property
    def warnings(self) -> list[str]:
        """Those of the poles that are too unlikely to stop the run."""
        unlikely = [pole for pole in self._poles if pole is not None and not pole.is_likely]
        return list(dict.fromkeys(pole.message for pole in unlikely))

    # --- The parts of the error -------------------------------------------------------------------

    def _irreducible(self) -> Floats:
        return self._growth.irreducible_errors(self._sampled.statistics()) + self._tail_errors()

    def _tail_errors(self) -> Floats:
        """Those of the deviations, from the variance past the samples if that is finite."""
        pairs = zip(self._far_tails, self._sampled.statistics().deviations, strict=True)
        return np.array([tail.error(std) if tail.variance < np.inf else 0 for tail, std in pairs])

    def _targets(self) -> Floats:
        return self._budget.targets(self._sampled.statistics(), self._irreducible())

    def _usable_tolerances(self) -> Floats:
        return self._budget.tolerances(self._sampled.statistics()) - self._irreducible()

    def _reducible_mode_errors(self) -> Floats:
        errors = self._growth.left_out.whole
        return 0 * errors if self._growth.has_all_modes else errors

    def _basis_errors(self) -> Floats:
        """Those of the basis; or of its correction, which takes their place."""
        if self._sampled.correction.solves == 0:
            return self._growth.errors
        return np.array([moments.error for moments in self._sampled.moments])

    @property
    def rest_errors(self) -> Floats:
        """All that is not the mesh's, and that a step can reduce."""
        return self._basis_errors() + self._reducible_mode_errors() + self._sampled.errors

    # --- The correction ---------------------------------------------------------------------------

    def _is_mesh_fine_enough(self) -> bool:
        mesh_errors = self._budget.mesh_errors
        if not self._budget.with_mesh or mesh_errors is None:
            return True
        return bool(np.all(mesh_errors <= fitted.MESH_SHARE * self._usable_tolerances()))

    def _needs_correction(self) -> bool:
        """Full solves are for the last mesh alone, and cannot make up for rounding."""
        growth, tolerances = self._growth, self._usable_tolerances()
        is_random = len(growth.basis.small_system.factors.laws) > 0
        is_asked = np.isfinite(tolerances).any() and np.all(tolerances > 0)
        is_possible = growth.pool.has_goals and is_random and not growth.is_complete_and_exact
        return bool(
            growth.is_exhausted and is_possible and is_asked and self._is_mesh_fine_enough()
        )

    def _allowed_for_correction(self) -> Floats:
        targets = self._targets()
        left = targets - self._sampled.errors - self._reducible_mode_errors()
        allowed = np.maximum(left, fitted.BASIS_SHARE * targets)
        return np.where(np.isfinite(self._usable_tolerances()), allowed, np.inf)

    def _correct(self) -> None:
        allowed = self._allowed_for_correction()
        # What CG leaves is a bias, which no number of solves averages out.
        probes = self._growth.probes
        guess_errors = np.sqrt(probes.full.guess_errors @ probes.weights)
        bias_shares = fitted.SOLVER_BIAS * allowed / (guess_errors[0] * guess_errors[1:] + _TINY)
        accuracy = min(fitted.PROBE_ACCURACY, float(bias_shares.min()))
        self._sampled.correction.reach(self._sampled.of_small_system, allowed, accuracy)

    def _limit(self, number: int) -> str | None:
        """Why the rest cannot meet this output's tolerance, on a mesh that could."""
        growth, sampled = self._growth, self._sampled
        tolerance = self._usable_tolerances()[number]
        of_tail = self._tail_errors()[number]
        if of_tail > max(tolerance, 0) and of_tail > growth.rounding[number]:
            return (
                f"{of_tail:.1e} of the deviation comes from {self._far_tails[number].where} that "
                "is too rare to sample. Truncate that law, or loosen the tolerance"
            )
        if tolerance <= 0:  # rounding or the last modes use it up, and have their own messages
            return None
        advice = "Loosen the tolerance or lower the inputs' deviations"
        if growth.system.model.parameters.has_modes:
            advice = "Loosen the tolerance, lower the deviation or lengthen the correlation"
        if sampled.least_errors[number] > fitted.MESH_SHARE * tolerance:
            return (
                f"the quantity is too wild for it: the most points, {sampled.most_points:,}, would "
                f"leave at least {sampled.least_errors[number]:.1e} from the sampling. {advice}"
            )
        solves, error = sampled.correction.solves, self._basis_errors()[number]
        if not growth.is_exhausted or error <= tolerance:
            return None
        if solves == 0 and self._is_mesh_fine_enough():
            return f"a basis of {growth.basis.size} functions can grow no further. {advice}"
        # Before the first solve, the basis' error stands for the scatter of one. A finer mesh would
        # only raise it.
        with_most_solves = error * (max(solves, 1) / fitted.MOST_SOLVES) ** 0.5
        if with_most_solves <= tolerance or not growth.pool.has_goals:
            return None
        return (
            f"the field is too wild or too rough for it: the most full solves, "
            f"{fitted.MOST_SOLVES:,}, would bring the estimate to about {with_most_solves:.1e}. "
            + advice
        )

    # --- The estimates ----------------------------------------------------------------------------

    def estimate(self, number: int, mesh: MeshErrors | None) -> ReducedEstimate:
        """That of the output with this number; with the `mesh`'s error if that is given."""
        growth, sampled = self._growth, self._sampled
        system, pool = growth.system, growth.pool
        statistics = sampled.statistics()
        solves = sampled.correction.solves
        of_modes = float(growth.mode_errors(statistics)[number])
        rounding = float(growth.rounding[number])
        parts = {
            "full solves" if solves else "the basis": float(self._basis_errors()[number]),
            "unseen modes": of_modes,
            "sampling": float(sampled.errors[number]),
            "far tails": float(self._tail_errors()[number]),
            "rounding": rounding,
        }
        if self._divergences[number] is not None:
            outputs = pool.solutions.goals if pool.has_goals else pool.sizes
            parts["divergence"] = float(np.abs(outputs[number]).max())
        of_mesh = None if mesh is None else mesh.totals[number]
        error = sum(parts.values())
        if of_mesh is not None:
            error += of_mesh.error
            parts |= {name: share * of_mesh.error for name, share in of_mesh.safeguards.items()}

        surrogate, surplus, value, corrected_value = None, 0.0, None, None
        if pool.has_goals:
            surrogate = self._surrogate(number, rounding)
            surplus = max(float(growth.left_out.whole[number]) - of_modes, 0)
            if solves:
                surplus += sampled.correction.misfit(number, surrogate.scale, surrogate.shift)
            value = surrogate.mean
            corrected_value = value if mesh is None else value + float(mesh.signed[number])
        cut = self._cut.on_moments(statistics.deviations) if pool.has_goals else self._cut.whole
        primal, *dual = self._energy_estimates(number, of_mesh)
        no_indicators = _no_indicators(system)
        return ReducedEstimate(
            system=system,
            basis_size=growth.basis.size,
            dofs=growth.basis.size * system.num_free,
            number=number,
            primal=primal,
            dual=dual[0] if dual else None,
            value=value,
            corrected_value=corrected_value,
            error=error,
            with_mesh=mesh is not None,
            data_error=0.0 if of_mesh is None else of_mesh.data_error,
            data_indicators=no_indicators if of_mesh is None else of_mesh.data_indicators,
            rounding=rounding,
            safeguards={name: part / error for name, part in parts.items() if part > 1e-6 * error},
            surrogate=surrogate,
            surplus=surplus,
            solves=solves,
            unreachable=of_modes if growth.has_all_modes else 0.0,
            usable_tolerance=float((self._usable_tolerances() - sampled.least_errors)[number]),
            limit=self._limit(number),
            divergence=self._divergences[number],
            peak=None if mesh is None else mesh.peaks[number],
            cut_error=float(cut[number]),
            means=functools.partial(_mean_solutions, pool, number),
        )

    def _surrogate(self, number: int, rounding: float) -> Surrogate:
        """The small system's goal, shifted and scaled to the corrected mean and deviation."""
        sampled = self._sampled
        small, corrected = sampled.of_small_system[number], sampled.moments[number]
        scale = corrected.std / small.std if small.std > rounding else 1.0
        surrogate = Surrogate(
            function=Goal(sampled.pool.basis.small_system, number),
            scale=scale,
            shift=corrected.mean - scale * small.mean,
            mean=corrected.mean,
            std=corrected.std,
            standard_error=scale * small.standard_error,
            directions=sampled.directions,
        )
        return surrogate.without_rounding(rounding)

    def _energy_estimates(self, number: int, of_mesh: Totals | None) -> list[EnergyEstimate]:
        """Those of u and of the output's z, with what the probes have measured of the basis."""
        growth = self._growth
        probes, pool = growth.probes, growth.pool
        of_basis = np.sqrt(probes.full.guess_errors @ probes.weights)
        norms = [self._sampled.norm, *pool.norms[1:]]
        estimates = []
        for i, position in enumerate([0, 1 + number] if pool.has_goals else [0]):
            measured = EnergyEstimate(
                edge_indicators=_no_indicators(growth.system),
                index_indicators=np.zeros(0),
                space=0.0,
                param=float(of_basis[position]),
                algebraic=0.0,
                irreducible=0.0,
                safeguards={},
                norm=float(norms[position]),
            )
            if of_mesh is not None:
                measured = replace(of_mesh.solutions[i], param=measured.param, norm=measured.norm)
            estimates.append(measured)
        return estimates


def _divergence(tail: FarTail, pole: Pole | None) -> str | None:
    if pole is not None and pole.is_likely:
        return pole.message
    if tail.variance < np.inf:
        return None
    return (
        f"the quantity has no finite variance, or only by values too rare to sample: it grows too "
        f"fast for {tail.where}. Truncate that law, or choose one with a thinner tail"
    )


def _no_indicators(system: System) -> Floats:
    return np.zeros(system.grid.edges.owned if isinstance(system, ParametricSystem) else 0)


def _mean_solutions(pool: Pool, goal: int) -> tuple[Floats, Floats]:
    """E[u] and that goal's E[z], on the owned unknowns, as far as the pool tells them."""
    owned = pool.basis.terms.system.space.halo.owned
    coordinates = pool.points.weights @ pool.solutions.coordinates[[0, 1 + goal]]
    primal, dual = coordinates @ pool.basis.functions[:owned].T
    return primal, dual
