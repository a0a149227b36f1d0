"""The numbering y_1, y_2, ... of a problem's parameters.

1. The *named* parameters come first: those that the user gave a name and a distribution.
2. Then come the modes of each field that has a list of them, field by field.
3. Then come the modes of the *series*, whose modes decay and may never end. Several series take
   turns: the first mode of each, the second mode of each, and so on.

The first two groups are the *listed* parameters. Their order says nothing of their importance, so a
run always looks at all of them. Fields are numbered by k = 0, 1, ..., and modes from 1.
"""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS
from .base import AffineField, GivenModes, Series


def limit_of(field: AffineField) -> int | None:
    """The most modes that a field can have; None for infinitely many."""
    return field.limit if isinstance(field, Series) else field.num_modes


def is_cut(field: AffineField) -> bool:
    """Whether a field is a series that the user has cut short with `num_modes`."""
    return isinstance(field, Series) and field.is_cut


class PrefixedField(NamedTuple):
    """A field, and the start of its parameters' names: "y_" gives y_1, y_2, ..."""

    prefix: str
    field: AffineField


class FieldMode(NamedTuple):
    """The mode that a parameter multiplies."""

    #: The field's number k.
    field: int
    mode: int


class _Span(NamedTuple):
    """The parameters `before` + 1, ..., `before` + `length` of a field whose modes are listed."""

    before: int
    length: int


class Parameters:
    """Converts between the number m of a parameter and the mode of a field that it multiplies.

    Args:
        named: The distributions of the named parameters.
        fields: All fields of the problem.
        listed_series: The numbers of the finite series whose modes count as listed.
        least_of_first_field: If field 0 is listed, it gets at least so many parameters, even if it
            has fewer modes. The modes of `Functional.affine` use them.
    """

    def __init__(
        self,
        named: Mapping[str, Distribution],
        fields: Sequence[PrefixedField],
        listed_series: Container[int],
        least_of_first_field: int,
    ) -> None:
        self._names = list(named)
        self._named_laws = list(named.values())
        self._fields = fields
        #: The modes of the listed parameters that follow the named ones.
        self._listed_modes: list[FieldMode] = []
        #: By field, for the listed ones.
        self._spans: dict[int, _Span] = {}
        #: The numbers of the other fields, in the order in which they take turns.
        self._series: list[int] = []
        for k, (_, field) in enumerate(fields):
            length = limit_of(field)
            if length is None or not (isinstance(field, GivenModes) or k in listed_series):
                self._series.append(k)
                continue
            if k == 0:
                length = max(length, least_of_first_field)
            self._spans[k] = _Span(before=len(named) + len(self._listed_modes), length=length)
            self._listed_modes += [FieldMode(k, mode) for mode in range(1, length + 1)]
        #: The number of listed parameters, the named ones among them.
        self.listed = len(named) + len(self._listed_modes)
        #: Whether some parameters are modes of fields.
        self.has_modes = bool(self._listed_modes or self._series)
        #: Whether the problem has finitely many parameters.
        self.is_finite = all(limit_of(fields[k].field) is not None for k in self._series)
        #: The last parameter that a run can take in.
        self.last = self._last_within_reach()

    def _last_within_reach(self) -> int:
        last = self.listed
        for k in self._series:
            limit = limit_of(self._fields[k].field)
            if limit is None:
                return MAX_PARAMETERS
            last = max(last, min(self.number(k, limit), MAX_PARAMETERS))
        return last

    def number(self, k: int, mode: int) -> int:
        """The number m of the parameter that multiplies a mode of field k."""
        if k in self._spans:
            return self._spans[k].before + mode
        earlier_rounds = mode - 1
        turn = self._series.index(k)
        return self.listed + earlier_rounds * len(self._series) + turn + 1

    def count(self, k: int, parameters: int) -> int:
        """How many of the first `parameters` parameters belong to field k."""
        if k in self._spans:
            span = self._spans[k]
            return min(max(parameters - span.before, 0), span.length)
        past_first_mode = parameters - self.number(k, 1)
        return max(past_first_mode // len(self._series) + 1, 0)

    def source(self, m: int) -> FieldMode:
        """The field and the mode that y_m multiplies. It must not be a named parameter."""
        if m <= self.listed:
            return self._listed_modes[m - len(self._names) - 1]
        earlier_rounds, turn = divmod(m - self.listed - 1, len(self._series))
        return FieldMode(field=self._series[turn], mode=earlier_rounds + 1)

    def law(self, m: int) -> Distribution:
        """The distribution of y_m."""
        if m <= len(self._names):
            return self._named_laws[m - 1]
        k, mode = self.source(m)
        return self._fields[k].field.distribution(mode)

    def name(self, m: int) -> str:
        """What results and messages call y_m."""
        if m <= len(self._names):
            return self._names[m - 1]
        k, mode = self.source(m)
        return f"{self._fields[k].prefix}{mode}"
