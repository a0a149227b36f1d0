"""Laws of other libraries, made to look like frozen ones of SciPy. None of those is imported."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError
from .scipy_laws import ScipyDistribution


def from_openturns(law: Any) -> ScipyDistribution:
    """An `openturns.Distribution` of one variable."""
    from scipy import stats

    if law.getDimension() != 1:
        raise InputError(
            "an OpenTURNS distribution must have one dimension; give its marginals one by one, "
            "and their correlation"
        )
    if not law.isDiscrete():
        return _OpenTurnsLaw(law)
    probabilities = np.ravel(law.getProbabilities())
    return stats.rv_discrete(
        values=(np.ravel(law.getSupport()), probabilities / probabilities.sum())
    )


class _OpenTurnsLaw:
    """A continuous one."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def support(self) -> tuple[float, float]:
        extent = self._law.getRange()
        low = extent.getLowerBound()[0] if extent.getFiniteLowerBound()[0] else -np.inf
        high = extent.getUpperBound()[0] if extent.getFiniteUpperBound()[0] else np.inf
        return low, high

    def mean(self) -> float:
        return self._law.getMean()[0]

    def std(self) -> float:
        return self._law.getStandardDeviation()[0]

    def _at(self, method: Any, values: ArrayLike) -> Floats:
        return np.reshape(method(np.reshape(values, (-1, 1))), np.shape(values))

    def pdf(self, y: ArrayLike) -> Floats:
        return self._at(self._law.computePDF, y)

    def logpdf(self, y: ArrayLike) -> Floats:
        return self._at(self._law.computeLogPDF, y)

    def cdf(self, y: ArrayLike) -> Floats:
        return self._at(self._law.computeCDF, y)

    def ppf(self, p: ArrayLike) -> Floats:
        return self._at(lambda column: self._law.computeQuantile(column.ravel().tolist()), p)

    def isf(self, p: ArrayLike) -> Floats:
        return self._at(lambda column: self._law.computeQuantile(column.ravel().tolist(), True), p)
