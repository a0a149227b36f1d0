"""What samples of a surrogate Q~ say of the true quantity's quantiles and probabilities."""

import math

import numpy as np

from ..arrays import Floats

_STANDARD_ERRORS = 2  # about 95%


class Samples:
    """Values of Q~, each with a weight that is in proportion to its probability.

    Args:
        values: (samples,), in any order.
        weights: (samples,); by default all are equal.
    """

    def __init__(self, values: Floats, weights: Floats | None = None) -> None:
        if weights is None:
            #: In rising order.
            self.values = np.sort(values)
            self.weights = np.ones(len(values))
        else:
            order = np.argsort(values)
            self.values = values[order]
            self.weights = weights[order]
        # Entry i is the weight of sample i and all later ones. Summed from the end, a thin upper
        # tail keeps its digits.
        self._weight_from = np.append(np.cumsum(self.weights[::-1])[::-1], 0.0)
        self._whole_weight = self._weight_from[0]

    def quantile(self, levels: Floats) -> Floats:
        """The values below which these probabilities lie; for equal weights, NumPy's default."""
        weight_before = np.cumsum(self.weights) - self.weights
        return np.interp(levels * weight_before[-1], weight_before, self.values)

    def exceedance(self, thresholds: Floats) -> Floats:
        """P(Q~ > threshold), for each threshold."""
        num_below = np.searchsorted(self.values, thresholds, side="right")
        return self._weight_from[num_below] / self._whole_weight

    def tail_mean(self, level: float) -> float:
        """The mean above the quantile q of this level: q + E max(Q~ - q, 0) / (1 - level)."""
        q = float(self.quantile(np.array(level)))
        return q + self.weights @ np.maximum(self.values - q, 0) / self._whole_weight / (1 - level)

    def histogram(self, bins: int) -> tuple[Floats, Floats]:
        """The edges and the densities over a little more than the middle 98% of the values, so that
        a long tail squeezes nothing."""
        least, low, high, greatest = self.quantile(np.array([0, 0.01, 0.99, 1]))
        if low < high:
            padding = 0.3 * (high - low)
            least, greatest = max(low - padding, least), min(high + padding, greatest)
        edges = np.linspace(least, greatest, bins + 1)
        weights, _ = np.histogram(self.values, edges, weights=self.weights)
        return edges, weights / self._whole_weight / np.diff(edges)

    def exceedance_range(self, threshold: float, error: float) -> tuple[float, float]:
        """The range of P(Q > threshold), given that E|Q - Q~| <= `error`.

        At worst, the whole error goes into moving the nearest samples across the threshold.
        Wilson's interval for the sampling widens each end.
        """
        num_below = int(np.searchsorted(self.values, threshold, side="right"))
        costs = np.abs(self.values - threshold) * self.weights
        budget = error * self._whole_weight
        # On either side, the nearest samples come first.
        num_moved_down = int(np.searchsorted(np.cumsum(costs[num_below:]), budget))
        num_moved_up = int(np.searchsorted(np.cumsum(np.flip(costs[:num_below])), budget))
        least = self._wilson(num_below + num_moved_down, side=-1)
        greatest = self._wilson(num_below - num_moved_up, side=1)
        return least, greatest

    def _wilson(self, num_below: int, side: int) -> float:
        """The lower (`side` = -1) or upper (1) end of Wilson's interval, for the probability p of
        all but the lowest `num_below` samples.

        It takes the number n of equal samples that would give p the same variance, p (1 - p) / n.
        """
        p = self._weight_from[num_below] / self._whole_weight
        below, above = np.split(self.weights / self._whole_weight, [num_below])
        variance = p**2 * (below @ below) + (1 - p) ** 2 * (above @ above)
        if 0 < p < 1 and variance > 0:
            count = p * (1 - p) / variance
        else:
            count = self._whole_weight / self.weights.max()
        z = _STANDARD_ERRORS
        spread = z * math.sqrt(count * p * (1 - p) + z**2 / 4)
        return float((count * p + z**2 / 2 + side * spread) / (count + z**2))

    def unresolved(self, threshold: float, error: float | None) -> str:
        """The warning for a threshold that no sample exceeds."""
        _, most = self.exceedance_range(threshold, 0.0 if error is None else error)
        caveat = " for the surrogate, whose error is unknown" if error is None else ""
        return (
            f"P(Q > {threshold:g}) is too small to resolve, and need not be 0: none of "
            f"{len(self.values):,} samples exceeds it, which puts it below {most:.2g}{caveat}"
        )
