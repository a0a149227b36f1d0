"""Parameters that are functions of the user's, such as 1 / k or Lamé's constants.

A problem is affine in its parameters. Where the user's data is not, each such function becomes a
further, *derived* parameter. They are numbered right after the named ones. Users never see them:
results are functions of the *own* parameters, which are all others. Nothing here is collective.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..errors import InputError
from .distributions import Distribution
from .laws import Copula, Laws
from .monomials import Monomial
from .programs import Program

T = TypeVar("T")

_SURVEYED_POINTS = 4096
#: A function has a pole where a divisor changes its sign, if it also passes so many times its
#: median.
_POLE = 100


@dataclass(frozen=True)
class Derived:
    """The derived parameters of one problem."""

    #: The number of named parameters.
    named: int = 0
    #: Each one, as a function of those.
    programs: Sequence[Program] = ()
    #: What each is centred on. It is near its mean.
    centres: Sequence[float] = ()

    def __len__(self) -> int:
        return len(self.programs)

    @property
    def columns(self) -> slice:
        """Their positions among all parameters."""
        return slice(self.named, self.named + len(self))

    @property
    def copies(self) -> list[int]:
        """The positions of those that only copy a named parameter.

        Forms hold them where numbers and space cannot be separated, and are not affine in them.
        """
        return [self.named + i for i, program in enumerate(self.programs) if program.is_leaf]

    def own(self, of_all: Sequence[T]) -> list[T]:
        """The entries of the own parameters, from those of all."""
        return [*of_all[: self.named], *of_all[self.columns.stop :]]

    def among_all(self, term: Monomial) -> Monomial:
        """A monomial in the own parameters, by their numbers among all."""
        return tuple(m if m <= self.named else m + len(self) for m in term)

    def widened(self, of_own: Floats) -> Floats:
        """An array (points, own parameters) with a column of zeros for each derived one."""
        return np.insert(of_own, [self.named] * len(self), 0.0, axis=1)

    def centred(self, y: Floats) -> Floats:
        """Each one less its centre, (points, derived), at rows of the own parameters."""
        values = np.empty((len(y), len(self)))
        for column, program, centre in zip(values.T, self.programs, self.centres, strict=True):
            column[:] = program(y.T) - centre
        return values


class Derivations:
    """Numbers the derived parameters as they are met, while a problem is read.

    Args:
        named: The distributions of the named parameters.
        copula: What ties them.
    """

    def __init__(self, named: Mapping[str, Distribution], copula: Copula) -> None:
        self._named = named
        self._laws_of_named = Laws(list(named.values()), copula)
        #: Each one's law, as far as its mean, its deviation and its range tell it.
        self.laws: dict[Program, Distribution] = {}
        #: The first thing that was not affine, as a message; None so far.
        self.cause: str | None = None
        #: So many have a place in the problem that is being read. A problem that meets further ones
        #: must be read again.
        self.placed = 0

    def number(self, program: Program, cause: str, name: str) -> int:
        """The m of the parameter y_m that a program computes. Messages call its holder `name`."""
        if program not in self.laws:
            self.laws[program] = self._law_of(program, name)
            self.cause = self.cause or cause
        return len(self._named) + 1 + list(self.laws).index(program)

    def is_placed(self, m: int) -> bool:
        """Whether the problem that is being read has y_m."""
        return m <= len(self._named) + self.placed

    def program(self, m: int) -> Program:
        """y_m as a function of the named parameters, of which it may be one."""
        if m <= len(self._named):
            return Program.leaf(m - 1)
        return list(self.laws)[m - len(self._named) - 1]

    @property
    def by_name(self) -> dict[str, Distribution]:
        """Their laws, under names for messages."""
        return {
            f"function {position} of {self._names_in(program)}": law
            for position, (program, law) in enumerate(self.laws.items(), start=1)
        }

    @property
    def derived(self) -> Derived:
        """All that have been met."""
        centres = [law.mean() for law in self.laws.values()]
        return Derived(len(self._named), list(self.laws), centres)

    def _names_in(self, program: Program) -> str:
        names = list(self._named)
        return " and ".join(names[leaf] for leaf in program.leaves)

    @cached_property
    def _survey(self) -> Floats:
        """Values of the named parameters, (named, points): each takes equally likely steps.

        Stored fingerprints depend on these points, so no library's sequence is used.
        """
        from scipy import special

        steps = np.arange(_SURVEYED_POINTS)
        orders = [
            np.argsort(np.sin(1e3 * position**0.5 * (1 + steps) ** 1.5), kind="stable")
            for position in range(1, len(self._named) + 1)
        ]
        scores = special.ndtri((np.array(orders) + 0.5) / _SURVEYED_POINTS)
        return self._laws_of_named.at_scores(scores.T).T

    def _extremes(self) -> Floats:
        """Values at which one parameter is as far out as counts, and the others where they are then
        most likely."""
        laws = self._laws_of_named
        directions = np.array([laws.copula.direction(m, len(laws)) for m in range(len(laws))])
        scores = fitted.UNBOUNDED_REACH_DEVIATIONS * np.vstack([-directions, directions])
        return laws.at_scores(scores).T

    def _law_of(self, program: Program, name: str) -> Distribution:
        y = np.hstack([self._survey, self._extremes()])
        values = np.broadcast_to(program(y), y.shape[1:])
        self._check_finite(program, y, values, name)
        mean, std = values[:_SURVEYED_POINTS].mean(), values[:_SURVEYED_POINTS].std()
        if program.is_leaf:
            mean = list(self._named.values())[program.leaves[0]].mean()
        std = std or 1e-9 * abs(mean) or 1e-9
        support = (min(values.min(), mean - std), max(values.max(), mean + std))
        degrees = np.ones_like(next(iter(self._named.values())).alpha)
        return Distribution({"name": "derived"}, support, mean * degrees, std * degrees)

    def _check_finite(self, program: Program, y: Floats, values: Floats, name: str) -> None:
        sizes = np.abs(values)
        worst = int(np.argmax(np.nan_to_num(sizes, nan=np.inf)))
        has_pole = False
        if sizes[worst] > _POLE * np.median(sizes):
            divisors = [divisor(y[:, :_SURVEYED_POINTS]) for divisor in program.divisors()]
            vanishing = [divisor for divisor in divisors if divisor.min() <= 0 <= divisor.max()]
            if vanishing:
                has_pole = True
                worst = int(np.argmin(np.abs(vanishing[0])))
        if has_pole or not np.isfinite(values).all():
            names = list(self._named)
            where = ", ".join(f"{names[leaf]} = {y[leaf, worst]:.3g}" for leaf in program.leaves)
            raise InputError(
                f"{name} is not finite for some of its inputs, as near {where}; choose "
                "distributions that stay clear of such values"
            )
