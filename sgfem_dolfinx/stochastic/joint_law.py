"""The inputs' joint law as users see it, and what else a quantity knows of its run."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, integer
from .laws import Laws
from .parameter_values import as_array


class Origin(NamedTuple):
    """Where a quantity or a solution comes from."""

    #: It tells one run from others, also after a checkpoint or a pickle.
    run: str = ""
    #: How many of the parameters are named ones. The others are modes of fields. None if unknown.
    named: int | None = None


def random_numbers(seed: Any) -> np.random.Generator:
    """The generator for a user's seed, which may be anything that NumPy takes as one."""
    if isinstance(seed, int | float):
        integer("seed", seed)
    return np.random.default_rng(seed)


class JointLaw:
    """The joint law of a run's parameters, with the methods that SciPy's laws have.

    Its arrays have the parameters on their last axis, as quantities and `SolutionField.at` take
    them. Nothing in it is collective.
    """

    def __init__(self, laws: Laws, names: Sequence[str]) -> None:
        self._laws = laws
        #: The name of each parameter.
        self.names = tuple(names)
        #: The distribution of each.
        self.distributions = tuple(laws.marginals)

    @property
    def correlation(self) -> Floats:
        """The correlation matrix of the parameters' normal scores."""
        return self._laws.copula.matrix(len(self.names))

    def rvs(self, size: int | None = None, random_state: Any = 0) -> Floats:
        """Random values: (size, parameters), or one vector.

        Args:
            size: How many.
            random_state: A seed or a generator. A seed gives the values at which `Expansion.sample`
                evaluates with that seed, on every rank.
        """
        count = 1 if size is None else integer("size", size, 1)
        y = np.vstack(list(self._laws.draws(count, random_numbers(random_state))))
        return y[0] if size is None else y

    def logpdf(self, y: ArrayLike | Mapping[str, ArrayLike]) -> Any:
        """The logarithm of the joint density; minus infinity outside the parameters' ranges.

        A discrete parameter counts with its probability.

        Args:
            y: An array (..., parameters), or all values by name.
        """
        values = as_array(y, self.distributions, self.names, are_all_needed=True)
        if values.shape[-1] != len(self.names):
            raise InputError(
                f"the last axis of y must hold {len(self.names)} parameters, "
                f"but y has shape {values.shape}"
            )
        result = np.zeros(values.shape[:-1])
        for law in dict.fromkeys(self.distributions):
            columns = [m for m, other in enumerate(self.distributions) if other is law]
            result += law.logpdf(values[..., columns]).sum(axis=-1)
        copula = self._laws.copula
        if copula:
            if any(self.distributions[m].is_discrete for m in copula.members):
                raise InputError("logpdf cannot take a discrete parameter that is correlated")
            scores = [self.distributions[m].scores(values[..., m]) for m in copula.members]
            result += copula.log_density(np.stack(scores, axis=-1))
        return result[()]

    def __repr__(self) -> str:
        shown = self.names if len(self.names) < 9 else [*self.names[:6], "...", self.names[-1]]
        names = ", ".join(shown)
        return f"JointLaw({names}; {len(self._laws.copula.pairs)} correlated pair(s))"
