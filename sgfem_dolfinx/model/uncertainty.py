"""The parameters and the goals of a problem, whatever its mesh and its elements."""

from collections.abc import Callable

from ..fields.parameters import Parameters
from ..fields.spectrum import Spectra
from ..stochastic.derived import Derived
from ..stochastic.distributions import Distribution
from ..stochastic.laws import Copula, Laws
from .statement import InputNumbers


class Uncertainty:
    """What `Model` and `OwnModel` have in common. Nothing here is collective.

    The parameters y_1, y_2, ... include the `derived` ones. Results show only the others, the *own*
    parameters.
    """

    #: The numbering of all parameters.
    parameters: Parameters
    #: m -> the distribution of y_m.
    law: Callable[[int], Distribution]
    derived: Derived
    #: What ties the named parameters. All others are independent.
    copula: Copula
    #: The input that each of a script's uncertain Constants and Functions stands for.
    uncertain: InputNumbers
    #: How the variance of the inputs that are series is spread over the parameters.
    spectrum: Spectra
    #: The names of the goals.
    goals: list[str]
    #: Why the paper's method cannot take the problem; None if it can.
    beyond_chaos: str | None = None
    #: Those that reading the problem has issued.
    warnings: list[str]
    #: The last parameter that the loads' data holds.
    _last_in_loads = 0

    def in_view(self, parameters: int) -> int:
        """How many parameters a level works with, if it asks for the first `parameters`.

        No more than exist; but at least all that are listed, and all that the loads' data holds.
        """
        if self.parameters.is_finite:
            parameters = min(parameters, self.parameters.last)
        return max(parameters, self.parameters.listed, self._last_in_loads)

    @property
    def leading_parameters(self) -> int:
        """How many parameters take in all listed ones, and the first mode of each series."""
        series = self.spectrum.series
        return self.in_view(self.spectrum.last_before_series + len(series) if series else 0)

    def distributions(self, parameters: int) -> list[Distribution]:
        """The distributions of y_1, ..., y_M, with M = `in_view(parameters)`."""
        return [self.law(m) for m in range(1, self.in_view(parameters) + 1)]

    def own_laws(self, parameters: int) -> Laws:
        """The joint law of the own parameters among them."""
        return Laws(self.derived.own(self.distributions(parameters)), self.copula)

    def names(self, parameters: int) -> list[str]:
        """The names of those own parameters."""
        numbers = range(1, self.in_view(parameters) + 1)
        return self.derived.own([self.parameters.name(m) for m in numbers])

    @property
    def required(self) -> int:
        """How many own parameters every level has, and a user must give values for."""
        return self.in_view(0) - len(self.derived)
