"""What the package needs to know of a `scipy.stats` distribution, of the old or the new style."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .quantile_table import QuantileTable
from .recurrences import gauss_panels

#: A `scipy.stats` distribution or family. The old style (`stats.norm(0, 1)`, with `ppf`) and the
#: new one (`stats.Normal()`, with `icdf`) have no common type.
ScipyDistribution: TypeAlias = Any

_MAX_ATOMS = 100_000  # values of a discrete law
#: The values z of a standard normal variable at whose probabilities a law's quantiles are probed.
_Z = np.arange(-4.0, 5.0)
_FAR = 1e-15  # the chance past which a discrete or a truncated normal law is cut


class Normal(NamedTuple):
    """The law of mean + std z, for a standard normal z."""

    mean: float
    std: float


class LogNormal(NamedTuple):
    """The law of shift + median exp(log_std z), for a standard normal z."""

    shift: float
    median: float
    log_std: float


class Bounded(NamedTuple):
    """A bounded law, with a discrete measure that integrates polynomials as it does."""

    #: Plain data that describes the law, for `Distribution.spec`.
    spec: dict[str, Any]
    support: tuple[float, float]
    points: Floats
    weights: Floats


def family(name: str) -> ScipyDistribution:
    """The continuous old-style family of this name, or None."""
    from scipy import stats

    candidate = getattr(stats, name, None)
    return candidate if isinstance(candidate, stats.rv_continuous) else None


def _is_straight(values: Floats) -> bool:
    """Whether values at equally spaced points lie on a line, up to rounding."""
    bends = np.abs(np.diff(values, 2)).max()
    return bool(bends <= 1e-9 * np.ptp(values) + 1e-14 * np.abs(values).max())


class ScipyLaw:
    """Tells whether a SciPy law is normal, log-normal or bounded, whatever it is called.

    The quantiles of a normal law are affine in those of the standard one, z. So are the logarithms
    of a log-normal law's quantiles, measured from its lower end.
    """

    def __init__(self, law: ScipyDistribution) -> None:
        from scipy import special

        try:
            ends = np.array(law.support(), dtype=np.float64)
        except TypeError as error:
            raise InputError(
                "freeze the scipy.stats distribution by giving its parameters"
            ) from error
        if ends.shape != (2,):
            raise InputError("a distribution's parameters must be numbers, not arrays")
        if np.isnan(ends).any():
            raise InputError("the scipy.stats distribution has invalid parameters")
        self._law = law
        self._low, self._high = ends.tolist()
        self._family: ScipyDistribution = getattr(law, "dist", law)
        self._is_old_style = hasattr(law, "ppf")
        self._quantile = law.ppf if self._is_old_style else law.icdf
        self._upper_quantile = law.isf if self._is_old_style else law.iccdf
        self._quantiles_at_z = self._quantile(special.ndtr(_Z))
        # The new style gives a discrete law a density too, which is infinite on its atoms.
        self._is_discrete = (
            not hasattr(self._family, "pdf") or np.isinf(law.pdf(self._quantiles_at_z)).all()
        )

    def as_normal(self) -> Normal | None:
        """The mean and the deviation, if the law is normal."""
        if self._low > -np.inf or self._high < np.inf or not _is_straight(self._quantiles_at_z):
            return None
        deviation = self._law.std if self._is_old_style else self._law.standard_deviation
        return Normal(mean=float(self._law.mean()), std=float(deviation()))

    def as_lognormal(self) -> LogNormal | None:
        """The shift, the median above it and the logarithm's deviation, if it is log-normal."""
        above = self._quantiles_at_z - self._low
        if self._low == -np.inf or self._high < np.inf or not np.all(above > 0):
            return None
        logs = np.log(above)
        if not _is_straight(logs):
            return None
        position = {z: i for i, z in enumerate(_Z.tolist())}
        slope = (logs[position[2]] - logs[position[-2]]) / 4
        return LogNormal(shift=self._low, median=above[position[0]], log_std=slope)

    def as_table(self) -> tuple[dict[str, Any], tuple[float, float]]:
        """The `Distribution.spec` and the support of any continuous law."""
        from scipy import special

        def at_score(z: Floats) -> Floats:
            chances = special.ndtr(-np.abs(z))
            y = np.empty(len(z))
            for side, quantile in ((z <= 0, self._quantile), (z > 0, self._upper_quantile)):
                if side.any():
                    y[side] = quantile(chances[side])
            return y

        table = QuantileTable.of(at_score, self._low, self._high)
        return {**table.spec, **self._by_name()}, (self._low, self._high)

    def _by_name(self) -> dict[str, Any]:
        """What makes the law again, if it is of one of SciPy's own families; else nothing."""
        name = getattr(self._family, "name", "")
        if type(self._family) is not type(family(name)):
            return {}
        args = [float(value) for value in getattr(self._law, "args", ())]
        kwds = {key: float(value) for key, value in getattr(self._law, "kwds", {}).items()}
        return {"family": name, "args": args, "kwds": kwds}

    def as_bounded(self) -> Bounded | None:
        """The law, if it is bounded or can be cut without loss."""
        law = self._law
        low, high = self._bounds()
        if not np.isfinite([low, high]).all():
            return None
        if low == high:
            raise InputError("the distribution has only one value; add it to the mean instead")
        spec: dict[str, Any]
        if self._is_discrete:
            y, weights = self._atoms(low, high)
            spec = {"name": "atoms", "values": y.tolist(), "cdf": np.cumsum(weights).tolist()}
            return Bounded(spec, support=(low, high), points=y, weights=weights)
        edges = self._panel_ends(low, high)
        y, weights = self._composite_rule(edges)
        if by_name := self._by_name():
            spec = {"name": "scipy", **by_name}
        else:
            spec = {"name": "table", "values": edges.tolist(), "cdf": law.cdf(edges).tolist()}
        return Bounded(spec, support=(low, high), points=y, weights=weights)

    def _atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        """The values of a discrete law from `low` to `high`, and their probabilities."""
        if hasattr(self._family, "xk"):  # it lists its values xk and their probabilities pk
            return self._low + (self._family.xk - self._family.xk[0]), self._family.pk
        width = round(high - low)
        if width > _MAX_ATOMS:
            raise InputError(f"a discrete distribution may have at most {_MAX_ATOMS:,} values")
        steps = np.arange(width + 1.0)
        # SciPy takes loc off again, and finds no mass unless that gives a whole number exactly.
        unshifted = self._unshifted()
        lowest_value = round(low - self._law.median() + unshifted.median())
        weights = unshifted.pmf(lowest_value + steps)
        if not abs(weights.sum() - 1) < 1e-6:
            raise InputError(
                f"the discrete distribution has the probability {weights.sum():.6g} on the steps "
                f"of 1 from {low:g} to {high:g}; list its values and their "
                "probabilities with scipy.stats.rv_discrete(values=...)"
            )
        return low + steps, weights

    def _unshifted(self) -> ScipyDistribution:
        """The same discrete law with loc = 0. Only frozen ones of the old style have a loc."""
        if self._family is self._law:
            return self._law
        shapes = self._law.args[: self._family.numargs]
        named_shapes = {name: value for name, value in self._law.kwds.items() if name != "loc"}
        return self._family(*shapes, **named_shapes)

    def _bounds(self) -> tuple[float, float]:
        """The ends of the support. Discrete laws, and normal ones with one end, are cut far out."""
        low, high = self._low, self._high
        if np.isfinite([low, high]).all():
            return low, high
        if self._is_discrete:
            return self._far_atom(side=-1), self._far_atom(side=1)
        if np.isfinite([low, high]).any() and self._has_gaussian_density():
            if high < np.inf:
                return float(self._quantile(_FAR)), high
            return low, float(self._upper_quantile(_FAR))
        return low, high

    def _far_atom(self, side: int) -> float:
        """The value of a discrete law past which, on that side, all are too rare to count."""
        median = float(self._law.median())
        values = median + side * np.arange(_MAX_ATOMS + 2.0)
        unshifted = self._unshifted()
        with np.errstate(all="ignore"):
            chances = np.nan_to_num(unshifted.pmf(np.round(values - median + unshifted.median())))
        return float(values[np.flatnonzero(chances >= _FAR).max(initial=0)])

    def _has_gaussian_density(self) -> bool:
        """Whether the density's logarithm is a parabola that opens downward, in the law's bulk."""
        start, stop = self._quantiles_at_z[np.abs(_Z) == 3]
        slopes = np.diff(self._law.logpdf(np.linspace(start, stop, 9)))
        return _is_straight(slopes) and slopes[0] - slopes[-1] > 1e-6

    def _panel_ends(self, low: float, high: float) -> Floats:
        """The rising ends of the panels of a composite rule on [low, high].

        Panels shrink toward the ends, where densities can be singular, and follow the quantiles,
        which finds narrow peaks.
        """
        chebyshev = np.sin(np.linspace(0, np.pi / 4, 300)) ** 2
        halvings = 0.5 ** np.arange(2, 44)
        distances = (high - low) * np.append(chebyshev, halvings)
        inner_probabilities = np.linspace(0, 1, 201)[1:-1]
        quantiles = self._quantile(inner_probabilities)
        return np.unique(np.concatenate([low + distances, high - distances, quantiles]))

    def _composite_rule(self, edges: Floats) -> tuple[Floats, Floats]:
        """Gauss nodes between the `edges`, and weights that give each panel its exact mass."""
        law = self._law
        y, gauss_weights = gauss_panels(edges)
        weights = np.nan_to_num(gauss_weights * law.pdf(y), posinf=1.0)
        below = law.cdf(edges)
        survival = getattr(law, "sf", getattr(law, "ccdf", None))
        above = 1 - below if survival is None else survival(edges)
        # Take differences of the smaller probability, in which less cancels.
        is_in_lower_half = below[1:] < 0.5
        mass = np.maximum(np.where(is_in_lower_half, np.diff(below), -np.diff(above)), 0)
        weights *= (mass / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        return y.ravel(), weights.ravel()
