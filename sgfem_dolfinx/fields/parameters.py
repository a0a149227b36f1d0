"""The numbering of a problem's parameters."""

from collections.abc import Container, Mapping, Sequence

from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS
from .base import AffineField, GivenModes, Series


def limit_of(field: AffineField) -> int | None:
    """The most modes that a field can have; None for infinitely many."""
    return field.limit if isinstance(field, Series) else field.num_modes


class Parameters:
    """The named ones come first, then the modes that are listed, and then those of the series,
    which take turns.

    Args:
        named: The distributions of the named ones.
        fields: Each field, with the start of its parameters' names.
        whole: The positions of finite series that count as listed.
        least: The first field has at least so many parameters, with or without a mode.
    """

    def __init__(
        self,
        named: Mapping[str, Distribution],
        fields: Sequence[tuple[str, AffineField]],
        whole: Container[int],
        least: int,
    ) -> None:
        self._named, self._fields = list(named.items()), fields
        self._sources: list[tuple[int, int]] = []
        self._series: list[int] = []
        #: For the listed fields, how many parameters come before their own, and how many those are.
        self._spans: dict[int, tuple[int, int]] = {}
        for k, (_, field) in enumerate(fields):
            count = limit_of(field)
            if count is None or not (isinstance(field, GivenModes) or k in whole):
                self._series.append(k)
                continue
            count = max(count, least * (k == 0))
            self._spans[k] = (len(named) + len(self._sources), count)
            self._sources += [(k, j) for j in range(1, count + 1)]
        #: The number of those whose order tells nothing, so that a run always looks at them.
        self.listed = len(named) + len(self._sources)
        limits = [limit_of(fields[k][1]) for k in self._series]
        ends = [self.number(k, n or 0) for k, n in zip(self._series, limits, strict=True)]
        #: The last parameter that a run can take in.
        self.last = MAX_PARAMETERS if None in limits else max([self.listed, *ends])
        self.last = min(self.last, max(MAX_PARAMETERS, self.listed))
        #: Whether there are no more than that.
        self.is_finite = None not in limits

    def number(self, k: int, mode: int) -> int:
        """That of the parameter of a mode of field k."""
        if k in self._spans:
            return self._spans[k][0] + mode
        return self.listed + (mode - 1) * len(self._series) + self._series.index(k) + 1

    def count(self, k: int, parameters: int) -> int:
        """How many of the first `parameters` parameters are field k's."""
        if k in self._spans:
            return min(max(parameters - self._spans[k][0], 0), self._spans[k][1])
        return max((parameters - self.number(k, 1)) // len(self._series) + 1, 0)

    def source(self, m: int) -> tuple[int, int]:
        """The field and the mode of a parameter that is not a named one."""
        if m <= self.listed:
            return self._sources[m - len(self._named) - 1]
        rounds, turn = divmod(m - self.listed - 1, len(self._series))
        return self._series[turn], rounds + 1

    def law(self, m: int) -> Distribution:
        """The distribution of y_m."""
        if m <= len(self._named):
            return self._named[m - 1][1]
        k, mode = self.source(m)
        return self._fields[k][1].distribution(mode)

    def name(self, m: int) -> str:
        """Its name."""
        if m <= len(self._named):
            return self._named[m - 1][0]
        k, mode = self.source(m)
        return f"{self._fields[k][0]}{mode}"
