"""The joint law of the parameters: their distributions, tied by a Gaussian copula.

Each y_m is a rising function of a standard normal *score*. The copula correlates some of those
scores: they are L z, for independent z and the Cholesky factor L of their correlation matrix.

Polynomials are orthonormal only in independent variables, the *base* ones. As a rule that is y_m
itself. For a correlated or a tabulated parameter it is z_m. Nothing here is collective.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..errors import InputError, number, unknown
from .distributions import Distribution

#: The positions i < j of two parameters, and the correlation of their scores.
Pair = tuple[int, int, float]

_DRAWS_AT_ONCE = 2**22
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Copula:
    """The correlations that are not zero. Without any it is false, and does nothing."""

    pairs: tuple[Pair, ...] = ()

    @staticmethod
    def of(correlation: object, names: Sequence[str]) -> "Copula":
        """The copula for a user's dict by pairs of the named parameters' `names`."""
        if not isinstance(correlation, Mapping):
            raise InputError("correlation must be a dict by pairs of inputs, like {(a, b): 0.4}")
        values: dict[tuple[int, int], float] = {}
        for key, given in correlation.items():
            if not isinstance(key, tuple) or len(key) != 2 or key[0] == key[1]:
                raise InputError(f"a correlation is between two different inputs, not {key!r:.60}")
            for name in key:
                if name not in names:
                    raise unknown("uncertain parameter in correlation", name, names)
            label = f"the correlation of {key[0]} and {key[1]}"
            value = number(label, given, -1, 1)
            i, j = sorted(map(names.index, key))
            if values.setdefault((i, j), value) != value:
                raise InputError(f"{label} is given twice, as {values[i, j]:g} and {value:g}")
        copula = Copula(tuple((i, j, value) for (i, j), value in sorted(values.items()) if value))
        copula._check_positive(names)
        return copula

    def __bool__(self) -> bool:
        return bool(self.pairs)

    @cached_property
    def members(self) -> list[int]:
        """The positions of the correlated parameters, rising."""
        return sorted({position for i, j, _ in self.pairs for position in (i, j)})

    def matrix(self, size: int) -> Floats:
        """The correlation matrix of the first `size` scores, which must take in all `members`."""
        matrix = np.eye(size)
        for i, j, value in self.pairs:
            matrix[i, j] = matrix[j, i] = value
        return matrix

    def _among(self, positions: Sequence[int]) -> Floats:
        return self.matrix(max(self.members, default=-1) + 1)[np.ix_(positions, positions)]

    def _check_positive(self, names: Sequence[str]) -> None:
        """The message has the pairs of a set of parameters of which none can be left out."""

        def is_possible(positions: list[int]) -> bool:
            eigenvalues = np.linalg.eigvalsh(self._among(positions))
            return bool(np.all(eigenvalues > _LEAST_EIGENVALUE))

        if is_possible(self.members):
            return
        culprits = self.members
        for position in self.members:
            others = [other for other in culprits if other != position]
            if not is_possible(others):
                culprits = others
        matrix = self._among(culprits)
        pairs = [
            f"{names[culprits[i]]} and {names[culprits[j]]}: {matrix[i, j]:g}"
            for i, j in zip(*np.triu_indices(len(culprits), 1), strict=True)
        ]
        advice = "Use one input for both" if len(pairs) == 1 else "A pair that is not given has 0"
        raise InputError(
            "the correlation matrix is not positive definite, because of "
            f"{'; '.join(pairs):.400}. {advice}"
        )

    @cached_property
    def factor(self) -> Floats:
        """L, among the `members`."""
        return np.linalg.cholesky(self._among(self.members))

    def correlated(self, z: Floats) -> Floats:
        """The scores for rows of independent z."""
        if not self:
            return z
        scores = z.copy()
        scores[:, self.members] = z[:, self.members] @ self.factor.T
        return scores

    def direction(self, position: int, size: int) -> Floats:
        """The unit vector z, of this `size`, along which one parameter's score grows the most."""
        z = np.eye(1, size, position)[0]
        if position in self.members:
            z[self.members] = self.factor[self.members.index(position)]
        return z

    def log_density(self, scores: Floats) -> Floats:
        """That of the `members`' scores, (..., members), over that of independent ones."""
        z = scores @ np.linalg.inv(self.factor).T
        return np.sum(scores**2 - z**2, axis=-1) / 2 - np.log(np.diag(self.factor)).sum()

    def groups(self) -> list[list[int]]:
        """The `members`, in sets that are independent of each other."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self._among(self.members) != 0)
        return [np.array(self.members)[labels == label].tolist() for label in range(count)]


@dataclass(frozen=True, eq=False)
class Laws:
    """The joint law of some parameters. Arrays of their values are (points, parameters)."""

    marginals: Sequence[Distribution]
    copula: Copula = Copula()

    def __len__(self) -> int:
        return len(self.marginals)

    @cached_property
    def means(self) -> Floats:
        """E y."""
        return np.array([law.mean() for law in self.marginals])

    @cached_property
    def _scored(self) -> list[int]:
        """The positions at which the base variable is z."""
        tabulated = [m for m, law in enumerate(self.marginals) if law.is_tabulated]
        return sorted({*tabulated, *self.copula.members})

    @cached_property
    def base(self) -> list[Distribution]:
        """The laws of the base variables."""
        normal = Distribution.of("normal")
        return [normal if m in self._scored else law for m, law in enumerate(self.marginals)]

    def base_values(self, z: Floats, y: Floats) -> Floats:
        """The base variables, for independent z and the y that they give."""
        if not self._scored:
            return y
        values = y.copy()
        values[:, self._scored] = z[:, self._scored]
        return values

    def at_scores(self, z: Floats) -> Floats:
        """y for independent standard normal z."""
        scores = self.copula.correlated(z)
        y = np.empty_like(scores)
        for law in set(self.marginals):
            columns = [position for position, other in enumerate(self.marginals) if other is law]
            y[:, columns] = law.at_normal(scores[:, columns])
        return y

    def draws(self, size: int, generator: np.random.Generator) -> Iterator[Floats]:
        """So many random values of y, in batches that take little memory."""
        batch_size = _DRAWS_AT_ONCE // max(len(self), 64)
        members = self.copula.members
        for batch in np.array_split(np.empty(size, dtype=bool), -(-size // batch_size)):
            y = np.empty((len(self), len(batch)))
            for m, law in enumerate(self.marginals):
                if m in members:
                    y[m] = generator.normal(size=len(batch))
                else:
                    y[m] = law.draw(len(batch), generator)
            for m, scores in zip(members, self.copula.factor @ y[members], strict=True):
                y[m] = self.marginals[m].at_normal(scores)
            yield y.T
