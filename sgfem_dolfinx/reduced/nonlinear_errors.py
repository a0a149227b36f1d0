"""What the mesh's estimate needs for goals that are not linear. All is collective.

With the error e of u, a goal's error is N'(u) e, which the dual solution estimates, plus a
remainder of second order. That is measured on the detail space, with the estimator's own guess of
e.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..assembly.nonlinear_goals import Maximum
from ..errors import place
from ..estimation.totals import Totals
from ..system.parametric_system import ParametricSystem
from .full_solves import FullSolutions


class OnDetail:
    """The nonlinear goals at the probes, on the detail space."""

    def __init__(self, system: ParametricSystem, full: FullSolutions) -> None:
        self._system = system
        self._full = full
        self._halo = system.detail.layout.halo
        self._expressions = system.detail_expressions
        self._interpolation = system.detail.interpolation(np.arange(self._halo.owned))

    def _hold(self, probe: int, u: Floats, change: Floats | float = 0.0) -> None:
        """Hold a function of X, plus a `change` of the detail space's owned unknowns."""
        values = self._halo.spread(self._interpolation @ u + change)
        self._expressions.hold(self._full.centred[probe], self._full.inputs[probe], values)

    def dual_load(self, goal: int, probe: int) -> Floats:
        """This rank's contribution to the N' that the probe's dual solution was solved for."""
        linearisation = self._full.linearisations[probe]
        self._hold(probe, linearisation.u)
        return self._expressions.derivative(goal, linearisation.peaks[goal])

    def remainder(self, goal: int, probe: int, error: Floats) -> float:
        """|N(u + e) - N(u) - N'(u) e| for an `error` e on the owned unknowns, plus the errors of
        evaluating N(u): those of its quadrature, and of the lattice that finds a maximum."""
        expressions, u = self._expressions, self._full.values[0, probe]
        self._hold(probe, u)
        value, peaks = expressions.value(goal), expressions.peaks(goal)
        slope = expressions.derivative(goal, peaks) @ self._halo.spread(error)
        self._hold(probe, u, error)
        curvature = expressions.value(goal) - value - self._system.comm.allreduce(slope)
        by_summand = zip(expressions.nonlinear[goal], peaks, strict=True)
        gaps = sum(abs(summand.factor) * peak.gap for summand, peak in by_summand if peak)
        return abs(curvature) + abs(value - self._full.nonlinear_values[goal, probe]) + gaps


def with_remainder(system: ParametricSystem, totals: Totals, remainder: float) -> Totals:
    """The estimate with a goal's own error added, where u has its errors."""
    primal, dual = (solution.edge_indicators for solution in totals.solutions)
    shares = _normalised(system, primal) + _normalised(system, np.sqrt(primal * dual))
    if system.comm.allreduce(shares.sum()) == 0:  # u is exact, so only the goal is not
        shares = _normalised(system, dual) + _normalised(system, np.ones_like(dual))
    error = totals.error + remainder
    safeguards = {name: share * totals.error / error for name, share in totals.safeguards.items()}
    if remainder > 1e-6 * error:
        safeguards["nonlinear goal"] = remainder / error
    return totals._replace(
        error=error,
        safeguards=safeguards,
        data_error=totals.data_error + remainder,
        data_indicators=totals.data_indicators + remainder * _normalised(system, shares),
    )


def localised(system: ParametricSystem, totals: Totals) -> Totals:
    """The estimate for a maximum: the sum of mu_E zeta_E over the edges, in place of mu zeta.

    Its dual load is a point value, so zeta does not fall as the mesh is refined. But zeta sits
    where mu_E is least.
    """
    primal, dual = totals.solutions
    products = np.sqrt(primal.edge_indicators * dual.edge_indicators)
    local = system.comm.allreduce(products.sum())
    if local == 0:
        return totals
    shares = products / local
    zeta = local / primal.space
    solutions = [
        replace(primal, edge_indicators=shares * primal.space**2),
        replace(dual, edge_indicators=shares * zeta**2, space=zeta),
    ]
    error = totals.error - math.prod(part.space for part in totals.solutions) + local
    return totals._replace(solutions=solutions, error=error)


def _normalised(system: ParametricSystem, by_edge: Floats) -> Floats:
    """The same with the sum 1 over all ranks, unless it is zero."""
    return by_edge / (system.comm.allreduce(by_edge.sum()) or 1.0)


def place_of_maximum(system: ParametricSystem, full: FullSolutions, goal: int) -> str | None:
    """Where the first probe has a goal's maximum; None if the goal is none."""
    if system.expressions is None or goal not in system.nonlinear_goals:
        return None
    by_summand = zip(
        system.expressions.nonlinear[goal], full.linearisations[0].peaks[goal], strict=True
    )
    for summand, peak in by_summand:
        if isinstance(summand, Maximum) and peak is not None:
            return place(summand.place(peak), np.abs(system.grid.box()).max())
    return None
