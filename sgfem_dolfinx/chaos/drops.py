"""Where, and how far, energies can fall below their means; for diffusion, b = a / a_0."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial
from ..stochastic.reciprocal import Part, Reciprocal
from ..system.coercivity import soft_energies
from ..system.parametric_system import ParametricSystem

MODES = 8  # on a cell, the strongest modes; the others stay at their means
_MILD = 0.99  # past this least b the factors hardly change, but rounding would spoil them
_LEAST_LEFT = 1e-3  # of a soft function's b, where a finer mesh might take all of it
_reciprocal = functools.lru_cache(maxsize=1024)(Reciprocal)


class Energies(NamedTuple):
    """Some energies that must stay positive: a margin's on its cells, or soft functions'."""

    #: The coefficient of each monomial, for each of them.
    terms: Mapping[Monomial, Floats]
    #: The cell of each; None for functions, which reach into all cells.
    cells: Ints | None


def drops_of(system: ParametricSystem, parameters: int, softening: float) -> "Drops | None":
    """Those of the first `parameters` parameters, if any acts on the form. Collective.

    The soft functions' drops are deepened by their `softening`.
    """
    groups = [
        Energies(margin.means(system.samples, parameters), margin.cells)
        for margin in system.affine_margins
    ]
    groups.append(Energies(soft_energies(system, parameters), None))
    uncertain = [group for group in groups if any(len(term) == 1 for term in group.terms)]
    return Drops(system, uncertain, softening) if uncertain else None


def _deepen(signed: Floats, factor: float) -> None:
    """Multiply columns of drops, in place, but not so far that a positive b reaches zero."""
    depths = np.maximum(np.abs(signed).sum(axis=0), 1e-300)
    deepest = 1 - _LEAST_LEFT * (1 - depths)
    signed *= np.clip(deepest / depths, 1, factor)


def counted(degrees: Ints, laws: Sequence[Distribution]) -> Ints:
    """Rows of degrees without those in wide laws. Their residuals lie where b is large, and their
    many terms cancel where it is small, so B_0 overrates them already."""
    return degrees * [not law.is_wide for law in laws]


class Drops:
    """How far each parameter can lower b. Its columns are the energies of all `groups`.

    Products of parameters are left out: each factor's own dip stands for them.
    """

    def __init__(self, system: ParametricSystem, groups: list[Energies], softening: float) -> None:
        count = max(term[0] for group in groups for term in group.terms if len(term) == 1)
        self._comm, self._num_cells = system.comm, system.grid.num_cells
        self._cells = [group.cells for group in groups]
        self._starts = np.cumsum([0, *(len(group.terms[()]) for group in groups)])
        self.laws = system.model.distributions(count)[:count]
        ranges = np.array([law.reach() for law in self.laws])
        ratios: Floats = np.zeros((count, self._starts[-1]))
        for (terms, _), part in zip(groups, np.hsplit(ratios, self._starts[1:-1]), strict=True):
            for (m,), values in (pair for pair in terms.items() if len(pair[0]) == 1):
                np.divide(values, terms[()], out=part[m - 1], where=terms[()] > 0)
        #: (parameters, columns); negative where it is the upper end of y_m that lowers b.
        self.signed = np.where(ratios > 0, -ranges[:, :1], ranges[:, 1:]) * ratios
        if groups[-1].cells is None:
            _deepen(self.signed[:, self._starts[-2] :], softening)
        self.least = 1 - np.abs(self.signed).sum(axis=0)

    def on_cells(self, mild: float) -> Floats:
        """For each cell, the largest understatement of the columns that reach it. One whose least b
        is above `mild` counts as 1."""
        result = np.ones(self._num_cells)
        for cells, start, stop in zip(self._cells, self._starts, self._starts[1:], strict=False):
            deep = np.flatnonzero(self.least[start:stop] < mild)
            described = self.described(self.signed[:, start + deep])[1]
            keys, which = np.unique(described, axis=0, return_inverse=True)
            by_key = [self.factors(key, np.zeros((1, MODES), dtype=int))[0] for key in keys]
            if cells is None:
                result = np.maximum(result, max([1, *by_key, *map(self.resonance, keys)]))
            else:
                cells = cells[deep]
                result[cells] = np.maximum(result[cells], np.array(by_key)[which.ravel()])
        return result

    def described(self, signed: Floats) -> tuple[Ints, Ints]:
        """The strongest modes of some columns, and rows of integers that describe their b.

        Rounding to these lets cells, levels and ranks share the few distinct models.
        """
        modes = np.argsort(-np.round(np.abs(signed), 9), axis=0, kind="stable")[:MODES]
        signed = np.take_along_axis(signed, modes, axis=0)
        drops = np.abs(signed)
        least = 1 - drops.sum(axis=0)
        # A mode that no index uses yet may reach zero; marking it brings the refusal.
        least = np.minimum(np.where(least > 1e-11, least, 0.01), _MILD)
        steps = np.round(np.log2(np.maximum(drops, 1e-300) / np.maximum(drops[0], 1e-200)))
        numbers = np.array([self.laws.index(law) for law in self.laws])[modes]
        parts = np.array([numbers, np.sign(-signed), steps]) * (steps > -5)
        keys = np.vstack([np.round(8 * np.log(least / (1 - least))), *parts]).astype(int)
        return modes.T, keys.T

    def _model(self, key: Ints) -> tuple[float, tuple[Part, ...], Ints]:
        """The least value and the parts of one b, and their positions among its modes."""
        laws, sides, steps = key[1:].reshape(3, -1)
        used = np.flatnonzero(sides)
        shares = 2.0 ** steps[used] / np.sum(2.0 ** steps[used])
        parts = zip([self.laws[i] for i in laws[used]], sides[used].tolist(), shares, strict=True)
        return 1 / (1 + math.exp(-key[0] / 8)), tuple(parts), used

    def factors(self, key: Ints, degrees: Ints) -> Floats:
        """The understatement for one b, and for rows of degrees in its modes."""
        least, parts, used = self._model(key)
        if not parts:
            return np.ones(len(degrees))
        degrees = counted(degrees[:, used], [law for law, _, _ in parts])
        top = 2 ** int(degrees.max(initial=0)).bit_length() - 1
        b = _reciprocal(least, parts, top)
        first, second = b(np.vstack([np.zeros(len(used), dtype=int), degrees]))
        deviation = math.sqrt(max(second[0] - first[0] ** 2, 1e-7))
        return np.maximum(first, np.abs(second - first * first[0]) / deviation)[1:]

    def resonance(self, key: Ints) -> float:
        """The mesh's effect on the deviation over that on the mean, if u and z grow like 1 / b
        while fine functions stay stiff: Cov(1 / b^2, 1 / b) / (std(1 / b) E[1 / b^2])."""
        least, parts, _ = self._model(key)
        if not parts:
            return 0.0
        first, second, third = _reciprocal(least, parts, 0).moments()
        return (third / second - first) / math.sqrt(max(second - first**2, 1e-7))

    @functools.cached_property
    def worst(self) -> Floats:
        """For each mode, the column of `signed` in which its dip over the least b is largest.

        Collective.
        """
        count, best = len(self.signed), np.zeros((len(self.signed), len(self.signed) + 1))
        if len(self.least):
            scores = np.abs(self.signed) / np.where(self.least > 1e-11, self.least, 0.01)
            for m, row in enumerate(scores):
                tied = np.flatnonzero(row >= row.max() * (1 - 1e-7))
                # Ties, as on symmetric meshes, must not be settled by the numbering.
                canonical = (
                    np.sqrt(np.arange(2, count + 2)) @ self.signed[:, tied] if row.any() else 0
                )
                best[m] = row.max(), *self.signed[:, tied[np.argmax(canonical)]]
        ranks = np.array(self._comm.allgather(best))
        tied = ranks[..., 0] >= ranks[..., 0].max(axis=0) * (1 - 1e-7)
        canonical = np.where(tied, ranks[..., 1:] @ np.sqrt(np.arange(2, count + 2)), -np.inf)
        return ranks[canonical.argmax(axis=0), np.arange(count), 1:].T
