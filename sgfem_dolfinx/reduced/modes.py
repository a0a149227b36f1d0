"""What the modes of a series past the parameters in view would change. All is collective.

It is measured on a *band* of modes, which are switched on with both signs. The part of the change
that is odd in the sign is *noise*: its size goes with the root of the modes' variance. The even
part is a *bias*, which goes with the variance itself. So the band stands for all later modes.
"""

from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..model import Model
from ..model.uncertainty import Uncertainty
from ..stochastic.laws import Laws
from ..surrogates.small_system import SmallSolutions, joined
from .full_solves import solve_fully
from .pool import Pool, Probes, distances, in_shares, root_mean_square


class ModeEffect(NamedTuple):
    """The root mean squares of what some modes do to each output."""

    bias: Floats
    noise: Floats

    @staticmethod
    def none(outputs: int) -> "ModeEffect":
        return ModeEffect(np.zeros(outputs), np.zeros(outputs))

    @property
    def whole(self) -> Floats:
        """What they add to the error of the quantity itself."""
        return np.hypot(self.bias, self.noise)

    def on_moments(self, deviations: Floats) -> Floats:
        """What they add to that of a mean or of these `deviations`, to which noise adds little."""
        return self.bias + np.hypot(deviations, self.noise) - deviations

    def scaled(self, variance: float, band_variance: float) -> "ModeEffect":
        """That of modes with another `variance` than the band's."""
        ratio = variance / band_variance if band_variance > 0 else 0.0
        return ModeEffect(ratio * self.bias, ratio**0.5 * self.noise)


def first_parameters(model: Uncertainty) -> int:
    """How many parameters a run starts with. A log-normal field's cost little, and others a matrix
    each."""
    spectrum = model.spectrum
    is_lognormal = isinstance(model, Model) and set(spectrum.series) <= set(model.lognormal_inputs)
    modes = fitted.FIRST_LOGNORMAL_MODES if is_lognormal else fitted.FIRST_AFFINE_MODES
    return within_reach(model, spectrum.last_before_series + modes)


def within_reach(model: Uncertainty, parameters: int) -> int:
    """So many parameters, as far as the problem has them."""
    if not model.spectrum.is_series:
        return model.in_view(0)
    model.spectrum.tails(min(parameters, model.spectrum.last))  # this finds a mode that fails
    return model.in_view(min(parameters, model.spectrum.defined))


def look_ahead(model: Uncertainty, parameters: int) -> int:
    """The last parameter of the band that follows those in view."""
    before = min(model.spectrum.last_before_series, parameters)
    return within_reach(model, before + fitted.MODES_AHEAD * (parameters - before))


def effect_of_left_out(probes: Probes) -> ModeEffect:
    """That of all modes past those in view, from full solves at the probes.

    The band is the next modes; or, if there are no more within reach, the later ones in view.
    """
    full, model = probes.full, probes.full.system.model
    num_points, in_view = full.centred.shape
    stop = look_ahead(model, in_view)
    tails = model.spectrum.tails(stop)
    if tails[in_view] <= fitted.NEGLIGIBLE_TAIL * tails[0]:
        return ModeEffect.none(len(probes.errors))
    system = full.system
    if stop > in_view:
        start = in_view
        laws = Laws(model.distributions(stop)[start:])
        scores = np.random.default_rng(0).normal(size=(num_points, len(laws)))
        band = laws.at_scores(scores) - laws.means
        without = full
    else:
        before = model.spectrum.last_before_series
        start = before + (in_view - before) // fitted.MODES_AHEAD
        band = full.centred[:, start:]
        centred = np.hstack([full.centred[:, :start], 0 * band])
        without = solve_fully(system, centred, full.values, fitted.PROBE_ACCURACY)

    changes = []
    for sign in (1, -1):
        centred = np.hstack([full.centred[:, :start], sign * band])
        solved = solve_fully(system, centred, without.values, fitted.PROBE_ACCURACY)
        has_goals = len(solved.goals) > 0
        changes.append(solved.goals - without.goals if has_goals else np.sqrt(solved.guess_errors))
    effect = _effect(changes, probes.weights, has_goals)
    return effect.scaled(float(tails[in_view]), float(tails[start] - tails[stop]))


def effect_of_cut(pool: Pool) -> ModeEffect:
    """That of the modes that `num_modes` cuts off, from the small system at the pool.

    The band is the later half of the modes in view.
    """
    small, system = pool.basis.small_system, pool.basis.terms.system
    spectrum = system.model.spectrum
    if spectrum.cut == 0:
        return ModeEffect.none(len(pool.changes))
    factors = small.factors
    band = spectrum.later_half(factors.width)
    columns = slice(band.start - 1 - len(factors.derived), None)  # among the own parameters
    means = factors.laws.means[columns]

    def solved(sign: int) -> SmallSolutions:
        y = pool.points.y.copy()
        y[:, columns] = means + sign * (y[:, columns] - means)
        return joined(in_shares(system.comm, small.solve, y))

    without = solved(0)
    changes = [distances(pool.solutions, without), distances(solved(-1), without)]
    tails = spectrum.tails(factors.width)
    effect = _effect(changes, pool.points.weights, pool.has_goals)
    return effect.scaled(spectrum.cut, tails[band.start - 1] - tails[-1])


def _effect(changes: list[Floats], weights: Floats, has_goals: bool) -> ModeEffect:
    """From the outputs' changes with each sign. Without a goal they are distances: all noise."""
    with_plus, with_minus = changes
    even = root_mean_square((with_plus + with_minus) / 2, weights)
    if not has_goals:
        return ModeEffect(bias=0 * even, noise=even)
    return ModeEffect(bias=even, noise=root_mean_square((with_plus - with_minus) / 2, weights))
