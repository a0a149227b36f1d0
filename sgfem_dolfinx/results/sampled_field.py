"""Statistics of a function of space and parameters that only sampling gives, node by node."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from .. import fitted
from ..arrays import Floats
from ..errors import integer, number
from ..stochastic.laws import Laws
from ..stochastic.points import Directions, Points, draw

#: The values that a batch of nodes has for all samples, which bounds the memory.
VALUES_AT_ONCE = 2**19
#: What sorting a value costs, in multiplications of a matrix product.
COST_OF_SORTING = 500
_SEED = 103  # no other sampling has it


def points_for(laws: Laws, directions: Directions, cost: float, samples: int | None) -> Points:
    """So many `samples`; by default as many as take some seconds, if each has this `cost`."""
    if samples is not None:
        return draw(laws, directions, integer("samples", samples, 16, 2**20), _SEED)
    least, most = fitted.SAMPLES_OF_FIELDS
    affordable = 2 ** round(math.log2(fitted.WORK_FOR_QUANTILES / cost))
    return draw(laws, directions, int(min(max(affordable, least), most)), _SEED)


class SampledField(ABC):
    """All methods are collective. They work component by component."""

    @abstractmethod
    def _points(self, samples: int | None) -> Points:
        """The values of the parameters, as `points_for` gives them."""

    @abstractmethod
    def _values_at(self, y: Floats) -> Iterator[Floats]:
        """(some of this rank's unknowns, rows of y), for all unknowns in turn."""

    @abstractmethod
    def _function(self, values: Floats, name: str) -> fem.Function:
        """The Function that has these values of those unknowns."""

    def _statistic(
        self, name: str, of_rows: Callable[[Floats, Floats], Floats], samples: int | None
    ) -> fem.Function:
        """`of_rows` takes values (unknowns, samples) and the samples' weights."""
        points = self._points(samples)
        parts = [of_rows(values, points.weights) for values in self._values_at(points.y)]
        return self._function(np.concatenate([np.zeros(0), *parts]), name)

    def quantile(self, p: float, *, samples: int | None = None) -> fem.Function:
        """At each node, the value that the field stays below with probability `p`.

        Args:
            p: A probability.
            samples: The number of weighted Sobol points. By default there are from 512 on large
                meshes to 32,768 on small ones.
        """
        level = number("p", p, 0, 1)
        return self._statistic(
            f"quantile_{level:g}",
            lambda values, weights: _quantiles(values, weights, level),
            samples,
        )

    def exceedance(self, threshold: float, *, samples: int | None = None) -> fem.Function:
        """At each node, the probability that the field exceeds a threshold.

        Args:
            threshold: A value of the field.
            samples: As for `quantile`.
        """
        limit = number("the threshold", threshold)
        return self._statistic(
            f"exceedance_{limit:g}", lambda values, weights: (values > limit) @ weights, samples
        )


def _quantiles(values: Floats, weights: Floats, level: float) -> Floats:
    """In each row, the least value at which the weights of all up to it reach the `level`."""
    order = np.argsort(values, axis=1)
    num_below = np.count_nonzero(np.cumsum(weights[order], axis=1) < level, axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, np.minimum(num_below, len(weights) - 1)]]
