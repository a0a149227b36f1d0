"""What the package needs to know of a `scipy.stats` distribution, of the old or the new style."""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .recurrences import gauss_panels

_MAX_ATOMS = 100_000
_Z = np.arange(-4.0, 5.0)
_FAR = 1e-15  # the chance past which the open end of a truncated normal law is cut


def family(name: str) -> Any:
    """The continuous old-style family of this name, or None."""
    from scipy import stats

    found = getattr(stats, name, None)
    return found if isinstance(found, stats.rv_continuous) else None


def _is_straight(values: Floats) -> bool:
    bends = np.abs(np.diff(values, 2)).max()
    return bool(bends <= 1e-9 * np.ptp(values) + 1e-14 * np.abs(values).max())


class ScipyLaw:
    """Normal and log-normal laws are told by their quantiles, whatever they are called."""

    def __init__(self, law: Any) -> None:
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
        self._law, (self._low, self._high) = law, ends.tolist()
        self._family, self._is_old = getattr(law, "dist", law), hasattr(law, "ppf")
        self._quantile = law.ppf if self._is_old else law.icdf
        self._on_z = self._quantile(special.ndtr(_Z))
        # The new style gives a discrete law a density too, which is infinite on its atoms.
        self._is_discrete = not hasattr(self._family, "pdf") or np.isinf(law.pdf(self._on_z)).all()

    def as_normal(self) -> tuple[float, float] | None:
        """The mean and the deviation, if the law is normal."""
        if self._low > -np.inf or self._high < np.inf or not _is_straight(self._on_z):
            return None
        deviation = self._law.std if self._is_old else self._law.standard_deviation
        return float(self._law.mean()), float(deviation())

    def as_lognormal(self) -> tuple[float, float, float] | None:
        """The shift, the median above it and the logarithm's deviation, if it is log-normal."""
        above = self._on_z - self._low
        if self._low == -np.inf or self._high < np.inf or not np.all(above > 0):
            return None
        logs = np.log(above)
        return (self._low, above[4], (logs[6] - logs[2]) / 4) if _is_straight(logs) else None

    def as_bounded(self) -> tuple[dict[str, Any], tuple[float, float], Floats, Floats]:
        """Plain data for it, its support, and the points and weights of a discrete measure."""
        law, own, (low, high) = self._law, self._family, self._bounds()
        if low == high:
            raise InputError("the distribution has only one value; add it to the mean instead")
        spec: dict[str, Any]
        if self._is_discrete:
            y, weights = self._atoms()
            spec = {"name": "atoms", "values": y.tolist(), "cdf": np.cumsum(weights).tolist()}
            return spec, (low, high), y, weights
        edges, y, weights = self._panels(low, high)
        if type(own) is type(family(getattr(own, "name", ""))):
            args = [float(value) for value in getattr(law, "args", ())]
            kwds = {key: float(value) for key, value in getattr(law, "kwds", {}).items()}
            spec = {"name": "scipy", "family": own.name, "args": args, "kwds": kwds}
        else:
            spec = {"name": "table", "values": edges.tolist(), "cdf": law.cdf(edges).tolist()}
        return spec, (low, high), y, weights

    def _atoms(self) -> tuple[Floats, Floats]:
        """The values of a bounded discrete law, and their probabilities."""
        if hasattr(self._family, "xk"):
            return self._low + (self._family.xk - self._family.xk[0]), self._family.pk
        width = round(self._high - self._low)
        if width > _MAX_ATOMS:
            raise InputError(f"a discrete distribution may have at most {_MAX_ATOMS:,} values")
        steps = np.arange(width + 1.0)
        # SciPy takes loc off again, and finds no mass unless that gives a whole number exactly.
        unshifted = self._unshifted()
        weights = unshifted.pmf(unshifted.support()[0] + steps)
        if not abs(weights.sum() - 1) < 1e-6:
            raise InputError(
                f"the discrete distribution has the probability {weights.sum():.6g} on the steps "
                f"of 1 from {self._low:g} to {self._high:g}; list its values and their "
                "probabilities with scipy.stats.rv_discrete(values=...)"
            )
        return self._low + steps, weights

    def _unshifted(self) -> Any:
        """The same discrete law with loc = 0. Only frozen ones of the old style have a loc."""
        if self._family is self._law:
            return self._law
        shapes = self._law.args[: self._family.numargs]
        named_shapes = {name: value for name, value in self._law.kwds.items() if name != "loc"}
        return self._family(*shapes, **named_shapes)

    def _bounds(self) -> tuple[float, float]:
        law, low, high = self._law, self._low, self._high
        if np.isfinite([low, high]).all():
            return low, high
        if not self._is_discrete and np.isfinite([low, high]).any():
            logs = law.logpdf(np.linspace(self._on_z[1], self._on_z[-2], 9))
            if _is_straight(slopes := np.diff(logs)) and slopes[0] - slopes[-1] > 1e-6:
                top = (law.isf if self._is_old else law.iccdf)(_FAR)
                return (low, float(top)) if high == np.inf else (float(self._quantile(_FAR)), high)
        raise InputError(
            f"the distribution is unbounded, on ({low:g}, {high:g}), and neither normal nor "
            "log-normal. Truncate it, as scipy.stats.truncate does"
            + (" once scipy.stats.make_distribution has converted it" if self._is_old else "")
        )

    def _panels(self, low: float, high: float) -> tuple[Floats, Floats, Floats]:
        """Panel ends, nodes and weights of a composite Gauss rule for a density.

        Panels shrink toward the ends, where densities can be singular, and follow the quantiles,
        which finds narrow peaks. Each panel gets its exact mass.
        """
        law, width = self._law, high - low
        graded = np.append(np.sin(np.linspace(0, np.pi / 4, 300)) ** 2, 0.5 ** np.arange(2, 44))
        quantiles = self._quantile(np.linspace(0, 1, 201)[1:-1])
        edges = np.unique(np.concatenate([low + width * graded, high - width * graded, quantiles]))
        y, gauss = gauss_panels(edges)
        weights = np.nan_to_num(gauss * law.pdf(y), posinf=1.0)
        below, upper = law.cdf(edges), getattr(law, "sf", getattr(law, "ccdf", None))
        above = upper(edges) if upper else 1 - below
        mass = np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0)
        weights *= (mass / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        return edges, y.ravel(), weights.ravel()
