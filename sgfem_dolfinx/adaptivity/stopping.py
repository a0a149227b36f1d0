"""The reasons for which a run ends, and its warnings."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..chaos.estimate import Estimate, evidence_of, parts_of
from ..chaos.far_modes import unseen_noise
from ..chaos.quantity import deviation_lost
from ..chaos.solver import solved_of
from ..estimation.geometry import geometry_error
from ..results.history import Level
from ..stochastic.indices import MAX_INDICES
from .junction_limit import remainder
from .marking import drivers
from .settings import Settings

_PATIENCE = 30  # levels without a smaller estimate
_GROWTH = 5  # of a log-normal estimate over its least, which no dip explains
_CHEAP, _DEAR = 20_000, 500_000  # the unknowns spent on telling a small value from zero
_MANY = 300  # indices, from which their rate of convergence is trusted
_STEPS, _WORSE = 3, 1.2  # refinements, and the dual estimate's growth, that show an unbounded goal
_GEOMETRY = 0.005  # the share of the goal from which the mesh's corners are worth a warning
_MEANS = {"rtol": "mean", "std_rtol": "standard deviation"}

#: A status and a message.
Verdict = tuple[str, str]


class Standing:
    """One goal's estimate on one level, against its tolerances. All is collective."""

    def __init__(self, found: Estimate, settings: Settings) -> None:
        self.found, self.settings, self.evidence = found, settings, evidence_of(found)
        self.parts, self.solved = drivers(found, settings.drive), solved_of(found.solution)
        self._drives = own = [part in self.parts for part in parts_of(found)]
        self._rates = self.evidence.rates[own]
        self._norms = np.sqrt(np.abs(self.solved.energies))[self.evidence.own][own]
        leader = found if len(self.parts) == 2 else self.parts[0]
        self.safeguards = leader.safeguards
        #: What is compared with the tolerances.
        self.error = found.error_estimate if leader is found else self.parts[0].total
        #: For each tolerance, what it is a share of.
        self.sizes = {name: self._size(name) for name in settings.tolerances}
        goals = {name: share * self.sizes[name] for name, share in settings.tolerances.items()}
        #: The name and the absolute value of the tightest; "" and infinity if there is none.
        self.name = min(goals, key=goals.__getitem__, default="")
        self.tolerance: float = goals.get(self.name, math.inf)

    def _size(self, name: str) -> float:
        correction = self.evidence.correction
        if name == "tol":
            return 1.0
        if correction is None or len(self.parts) == 1:
            return float(self._norms[0])
        if name == "rtol":
            return abs(correction.plain.mean())
        is_near = self.error <= 3 * self.settings.tolerances[name] * correction.rough_std
        quantity = self.found.quantity if is_near else None
        return correction.rough_std if quantity is None else quantity.std()

    def _asked(self) -> str:
        if self.name == "tol":
            return f"the tolerance {self.tolerance:g}"
        share = self.settings.tolerances[self.name]
        return f"the tolerance {self.tolerance:.3g} ({self.name} = {share:g})"

    @property
    def shortfall(self) -> str:
        """How messages say that the tolerance is not met."""
        return f"with the estimate {self.error:.3g} above {self._asked()}"

    def verdict(self, rows: Sequence[Level], sizes: Sequence[dict[str, float]]) -> Verdict | None:
        """Why this level is the last, given the earlier levels' rows and `sizes`; or None."""
        if not math.isfinite(self.error):
            advice = "scale the data to sizes nearer 1"
            return "solver failed", f"stopped: the estimate is not finite; {advice}"
        if not self.name:
            return "solved", "solved once, with no tolerance to meet"
        # Without a free node nothing has been solved, however loose the tolerance is.
        is_empty = not self.solved.stage.system.num_free and any(p.space for p in self.parts)
        if self.error <= self.tolerance and not is_empty:
            return "converged", f"converged: the estimate {self.error:.3g} meets {self._asked()}"
        if len(rows) + 1 >= self.settings.max_levels:
            return "limit", f"stopped at max_levels = {self.settings.max_levels}, {self.shortfall}"
        if reason := self._out_of_reach() or self._too_slow(rows) or self._too_singular():
            return "limit", f"stopped {self.shortfall}: {reason}"
        reason = self._unbounded() if self._gives_up(rows) else None
        reason = reason or self._nothing_to_share(sizes) or self._stall(rows)
        return None if reason is None else ("stalled", f"stalled {self.shortfall}: {reason}")

    def _unbounded(self) -> str | None:
        """Whether the goal has derivatives that the energy does not bound."""
        goal = self.solved.stage.system.model.loads[self.evidence.own[-1]]
        if self.found.dual is None or all(term.is_bounded for term in goal.forms):
            return None
        return (
            f"{goal.name} is no bounded functional, as it has a gradient on ds or a second "
            "derivative, so its dual estimate grows with every refinement. Use Functional.outflow "
            "for a flux or a reaction on a Dirichlet part, and Functional.average for a flux or a "
            "stress in a region or round a point"
        )

    def _gives_up(self, rows: Sequence[Level]) -> bool:
        """Whether the dual solution has got worse on finer meshes, far from the tolerance."""
        earlier = [row.zeta_space or 0.0 for row in rows if row.step == "space"]
        if self.found.dual is None or len(earlier) < _STEPS or self.error <= 10 * self.tolerance:
            return False
        return self.found.dual.space > _WORSE * min(earlier)

    def _stall(self, rows: Sequence[Level]) -> str | None:
        settings, parts, error = self.settings, self.parts, self.error
        # The last gains of new indices are cheap to take; those of a finer mesh are not.
        for name, share in (("space", 0.999), ("param", 0.95)):
            floor = self.evidence.factor * math.prod(getattr(part, name) for part in parts)
            if getattr(settings, f"theta_{name}") == 0 and floor > max(
                self.tolerance, share * error
            ):
                return f"theta_{name} = 0 leaves {floor:.3g} untouched"
        if (direct := self.safeguards.get("direct terms", 0) * error) > self.tolerance:
            return (
                "the log-normal field gives the quantity more terms than can be kept. A tolerance "
                f"of {2 * direct:.2g} can be reached; for a tighter one, lower the deviation or "
                "lengthen the correlation, or take the statistics from verify"
            )
        reducible = math.prod(math.hypot(p.space, p.param) for p in parts) + self.found.data_error
        reducible *= self.evidence.factor
        if reducible < error / 2 and error - reducible > 0.9 * self.tolerance:
            if self.safeguards.get("rounding", 0) > 0.25:
                cause = self.solved.stage.system.extreme_contrast()
                return "it is mostly rounding" + (f", as {cause}" if cause else "")
            if self.safeguards.get("unseen modes", 0) > 0.25:
                return self._reach(error - reducible)
            return "it is mostly rounding or the linear solver's error"
        estimates = [*(row.estimate for row in rows), error]
        steps = sum(row.step == "param" for row in rows[int(np.argmin(estimates)) :])
        is_log = self.solved.stage.system.model.lognormal_input is not None
        if is_log and steps >= 3 and error > _GROWTH * min(estimates):
            return (
                "the field is too wild for it: higher degrees make the estimate grow. A tolerance "
                f"of {1.1 * min(estimates):.2g} can be reached; for a tighter one, lower the "
                "deviation, or take the statistics from verify"
            )
        if len(rows) >= _PATIENCE and min(estimates[-_PATIENCE:]) >= min(estimates[:-_PATIENCE]):
            return f"it has not fallen in {_PATIENCE} levels"
        return None

    def _nothing_to_share(self, earlier: Sequence[dict[str, float]]) -> str | None:
        """A relative tolerance of something that is zero can never be met.

        A value that is merely small settles as the levels go on, long before the estimate falls
        below it. One that is zero keeps falling.
        """
        if self.name not in _MEANS or len(self.parts) == 1:
            return None
        size, scale = self.sizes[self.name], float(self._norms.prod())
        spectrum, model = self.solved.stage.system.model.spectrum, self.solved.stage.system.model
        if self.name == "std_rtol" and not (spectrum.is_series or model.in_view(0)):
            return "the problem has no random parameter, so the deviation is zero; give tol or rtol"
        is_noise = size <= max(1e-10 * scale, 10 * self.evidence.rounding)
        moves = any(abs(old[self.name] - size) > 0.3 * size for old in earlier[-3:])
        is_fine = self.error <= (0.03 if is_noise else 1e-3) * scale + 2 * self.evidence.rounding
        dofs = self.found.solution.discretization.dofs
        is_zero = size <= self.error and (is_noise or (moves and dofs > _CHEAP))
        if is_zero and (is_fine or dofs > _DEAR):
            return (
                f"the {_MEANS[self.name]} is zero to within the estimate, so {self.name} cannot "
                "be met; give tol instead"
            )
        return None

    def _out_of_reach(self) -> str | None:
        """Whether the modes past the last that a run can take in rule the tolerance out.

        If the operator would refuse the modes that it needs, it does so now.
        """
        spectrum, view = self.solved.stage.system.model.spectrum, self.evidence.view
        # Their effect is known once the solutions are roughly right.
        pairs = zip(self.parts, self._norms, strict=True)
        if not view.counted or any(part.space > 0.3 * norm for part, norm in pairs):
            return None
        tolerance = self._highest_tolerance(self.error)
        modes, rate = view.parameters, float(np.sqrt(self._rates).prod())
        while (floor := rate * spectrum.tails(modes)[-1] ** (len(self.parts) / 2)) > tolerance:
            if modes >= spectrum.last:
                return self._reach(floor)
            modes = min(2 * modes, spectrum.last)
        floors = rate * spectrum.tails(modes) ** (len(self.parts) / 2)
        self.solved.stage.operator.foresee(int(np.count_nonzero(floors > 2 * tolerance)))
        return None

    def _too_slow(self, rows: Sequence[Level]) -> str | None:
        """Whether the indices, at their rate so far, would run out long before the tolerance."""
        count, present = len(self.solved.stage.indices), math.prod(p.param for p in self.parts)
        earlier = [row for row in rows if row.indices <= count / 3]
        if count < _MANY or not earlier or present <= self.tolerance:
            return None
        old = earlier[-1]
        before = math.prod(itertools.compress((old.mu_param, old.zeta_param or 0), self._drives))
        rate = max(math.log(max(before / present, 1)) / math.log(count / old.indices), 0.01)
        # The rate tends to improve, so the fewer indices there are, the more leeway it gets.
        if present * (count / MAX_INDICES) ** (2.3 * rate) <= self.tolerance:
            return None
        return (
            f"the field is too wild or too rough for it: at the present rate the most indices, "
            f"{MAX_INDICES:,}, would bring the estimate to about "
            f"{present * (count / MAX_INDICES) ** rate:.1e}. Loosen the tolerance, lower the "
            "deviation or lengthen the correlation; or take the statistics from verify"
        )

    def _too_singular(self) -> str | None:
        """Whether the finest mesh would leave more than the tolerance where materials meet."""
        stage = self.solved.stage
        max_nodes = self.settings.max_dofs / len(stage.indices) / stage.system.space.block
        left = remainder(stage.system, [part.edge_indicators for part in self.parts], max_nodes)
        # A relative tolerance may grow while the other errors are mended.
        others = self.error * (1 - self.safeguards.get("junctions", 0))
        if left is None or left.size <= self._highest_tolerance(others):
            return None
        return (
            f"materials of high contrast meet corner to corner at {left.where}, where the solution "
            f"is like r^{left.exponent:.2g}, and the finest mesh within reach would leave at least "
            f"{left.size:.2g}. Give the contact, or the gap, its true width in the mesh; or lower "
            "the contrast"
        )

    def _highest_tolerance(self, error: float) -> float:
        """What the tolerance may yet become, if the goal's statistics are off by 3 `error`."""
        return min(
            share if name == "tol" else share * (self.sizes[name] + 3 * error)
            for name, share in self.settings.tolerances.items()
        )

    def _reach(self, floor: float) -> str:
        last = self.solved.stage.system.model.spectrum.last
        return (
            f"the field is too rough: its modes past the first {last:,}, which is all that a run "
            f"can take in, alone cause about {floor:.2g}. A tolerance of {3 * floor:.1e} can be "
            "reached; for a tighter one, choose a smoother field or a longer correlation length, "
            "or take the statistics from verify"
        )

    def rise(self, variance: float) -> float:
        """What unseen modes with this variance would add to the estimate."""
        spectrum, correction = self.solved.stage.system.model.spectrum, self.evidence.correction
        squares = np.square([part.total for part in self.parts])
        rise = np.sqrt(squares + variance * self._rates).prod() - np.sqrt(squares).prod()
        if variance and correction is not None and len(self.parts) == 2:
            noise = unseen_noise(correction, spectrum, self.evidence.view.parameters, variance)
            rise += deviation_lost(correction, noise)
        return float(rise)

    def _corners(self) -> Iterator[str]:
        system, correction = self.solved.stage.system, self.evidence.correction
        if correction is None:
            return
        found = geometry_error(system, *(self.solved.fields[i][0] for i in self.evidence.own))
        size = max(abs(correction.plain.mean()), correction.rough_std)
        if found and found[0] > max(_GEOMETRY * size, self.found.error_estimate):
            order = "" if system.grid.curvature else "second order and "
            settings = "" if system.grid.curvature else "Mesh.ElementOrder = 2, "
            yield (
                f"the mesh has shallow corners where the boundary is plainly a curve, as near "
                f"{found[1]}. They change the goal by roughly {found[0]:.1g}, which the estimate "
                f"leaves out and no refinement removes. Export it with {order}smaller cells on "
                f"tight curves (in Gmsh: {settings}Mesh.MeshSizeFromCurvature = 40)"
            )

    def warnings(self, rows: Sequence[Level]) -> Iterator[str]:
        """Those of a last level, given the earlier levels' rows."""
        form = self.solved.stage.system.model.form
        # Nitsche's form has such derivatives too, and its flux is as good as an outflow.
        if (
            form.without_traces is form
            and not self._gives_up(rows)
            and (reason := self._unbounded())
        ):
            yield f"the error estimate cannot be trusted: {reason}"
        yield from self._corners()
        rest = self.rise(self.solved.stage.system.model.spectrum.cut)
        if rest > max(self.error, self.tolerance if self.name else 0):
            yield (
                f"the modes that num_modes cuts off would add about {rest:.2g} to the error "
                f"estimate of {self.error:.2g}; without num_modes they are counted"
            )


def overall(verdicts: Mapping[str, Verdict]) -> Verdict:
    """That of a run, from those of its goals by name."""
    if len(set(verdicts.values())) == 1:
        return next(iter(verdicts.values()))
    failed = {name: own for name, own in verdicts.items() if own[0] not in ("converged", "solved")}
    if not failed:
        return "converged", "converged: each goal's estimate meets its tolerances"
    message = "; ".join(f"{name}: {message}" for name, (_, message) in failed.items())
    return next(iter(failed.values()))[0], message
