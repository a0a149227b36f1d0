"""Guards against: measuring with a_0 where b = a / a_0 can come near zero, or has a skewed law.

For a coefficient b(y) that is constant in space, an indicator of P_k understates the error of the
mean by E[P_k^2 / b], and that of the deviation by Cov(P_k^2 / b, 1 / b) / std(1 / b).

Acts: where the larger of the two passes 1.8 for a detail index, or 1.25 for a cell (k = 0). An
index takes b from the cells where its own modes are the most dangerous.
Adds: what multiplies the squared indicators, and CG's error, by that excess. Where the error falls
slowly with the degree, a marked index brings further degrees along.
Constants: with them the errors stay within 3 estimates on random layered problems.
"""

import functools
import math

import numpy as np

from ...arrays import Floats, Ints
from ...galerkin.blocks import Blocks
from ...stochastic.indices import Index, factors
from ...stochastic.reciprocal import Reciprocal
from ..residuals import Indicators, Residuals

_USUAL_INDEX, _USUAL_CELL = 1.8, 1.25
_MODES = 8  # on a cell, the strongest modes; the others stay at their means
_MILD = 0.99  # past this least b the factors hardly change, but rounding would spoil them


class _Dips:
    """How far each mode in view can lower b, on each of this rank's cells."""

    def __init__(self, blocks: Blocks, parameters: int) -> None:
        mean, *modes = (blocks.scheme.means(a.projected) for a in blocks.samples(parameters))
        self.mean, self.laws = mean, blocks.model.distributions(parameters)[: len(modes)]
        ranges = np.array([np.subtract(law.support, law.mean()) for law in self.laws])
        ratios = np.array(modes) / mean
        #: (modes, cells); negative where it is the upper end of y_m that lowers b.
        self.signed = np.where(ratios > 0, -ranges[:, :1], ranges[:, 1:]) * ratios
        self.least = 1 - np.abs(self.signed).sum(axis=0)

    def described(self, signed: Floats) -> tuple[Ints, Ints]:
        """The strongest modes of some columns, and rows of integers that describe their b.

        Rounding to these lets cells, levels and ranks share the few distinct models.
        """
        modes = np.argsort(-np.round(np.abs(signed), 9), axis=0, kind="stable")[:_MODES]
        signed = np.take_along_axis(signed, modes, axis=0)
        dips = np.abs(signed)
        least = 1 - dips.sum(axis=0)
        # A mode that no index uses yet may reach zero; marking it brings the refusal.
        least = np.minimum(np.where(least > 1e-11, least, 0.01), _MILD)
        steps = np.round(np.log2(np.maximum(dips, 1e-300) / np.maximum(dips[0], 1e-200)))
        numbers = np.array([self.laws.index(law) for law in self.laws])[modes]
        parts = np.array([numbers, np.sign(-signed), steps]) * (steps > -5)
        keys = np.vstack([np.round(8 * np.log(least / (1 - least))), *parts]).astype(int)
        return modes.T, keys.T

    def factors(self, key: Ints, degrees: Ints) -> Floats:
        """The understatement for one b, and for rows of degrees in its modes."""
        laws, sides, steps = key[1:].reshape(3, -1)
        if not (used := np.flatnonzero(sides)).size:
            return np.ones(len(degrees))
        shares = 2.0 ** steps[used] / np.sum(2.0 ** steps[used])
        parts = tuple(
            zip([self.laws[i] for i in laws[used]], sides[used].tolist(), shares, strict=True)
        )
        top = 2 ** int(degrees.max(initial=0)).bit_length() - 1
        b = _reciprocal(1 / (1 + math.exp(-key[0] / 8)), parts, top)
        first, second = b(np.vstack([np.zeros(len(used), dtype=int), degrees[:, used]]))
        deviation = math.sqrt(max(second[0] - first[0] ** 2, 1e-7))
        return np.maximum(first, np.abs(second - first * first[0]) / deviation)[1:]


_reciprocal = functools.lru_cache(maxsize=1024)(Reciprocal)


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if len(r.blocks.model.coefficient.modes(r.view.parameters)) == 1:
        return None
    dips = _Dips(r.blocks, r.view.parameters)
    columns = _worst_cells(r, dips)
    found, worst = _by_index(r.view.candidates, dips, columns)
    by_index = np.maximum(found / _USUAL_INDEX, 1)
    by_unknown = _by_unknown(r, dips) if worst > _USUAL_CELL else 1.0
    acts = zip(r.view.candidates, by_index > 1, strict=True)
    return Indicators(
        details=seen.details * (by_unknown - 1),
        indices=seen.indices * (by_index - 1),
        algebraic=seen.algebraic * (by_index.max(initial=1) - 1),
        strides=np.array([_stride(k, dips, columns) if is_slow else 0 for k, is_slow in acts]),
    )


def _worst_cells(r: Residuals, dips: _Dips) -> Floats:
    """For each mode, the column of `signed` in which its dip over the least b is largest."""
    count, best = len(dips.signed), np.zeros((len(dips.signed), len(dips.signed) + 1))
    if len(dips.least):
        scores = np.abs(dips.signed) / np.where(dips.least > 1e-11, dips.least, 0.01)
        for m, row in enumerate(scores):
            tied = np.flatnonzero(row >= row.max() * (1 - 1e-7))
            # Ties, as on symmetric meshes, must not be settled by the numbering.
            canonical = np.sqrt(np.arange(2, count + 2)) @ dips.signed[:, tied] if row.any() else 0
            best[m] = row.max(), *dips.signed[:, tied[np.argmax(canonical)]]
    ranks = np.array(r.comm.allgather(best))
    tied = ranks[..., 0] >= ranks[..., 0].max(axis=0) * (1 - 1e-7)
    canonical = np.where(tied, ranks[..., 1:] @ np.sqrt(np.arange(2, count + 2)), -np.inf)
    return ranks[canonical.argmax(axis=0), np.arange(count), 1:].T


def _by_index(candidates: list[Index], dips: _Dips, columns: Floats) -> tuple[Floats, float]:
    """The candidates' `factors`, and the largest understatement on a cell."""
    modes, keys = dips.described(columns)
    used = [dict(factors(k)) for k in candidates]
    members: dict[int, list[int]] = {}
    for i, own in enumerate(used):
        for m in own:
            members.setdefault(m, []).append(i)
    result, worst = np.ones(len(used)), 1.0
    for m, (strongest, key) in enumerate(zip((modes + 1).tolist(), keys, strict=True), 1):
        rows = members.get(m, [])
        degrees = [[own.get(j, 0) for j in strongest] for own in ({}, *(used[i] for i in rows))]
        found = dips.factors(key, np.array(degrees))
        result[rows], worst = np.maximum(result[rows], found[1:]), max(worst, found[0])
    return result, worst


def _stride(index: Index, dips: _Dips, columns: Floats) -> int:
    """The further degrees in its leading parameter that bring the error down to about a third.

    Each divides it by ((1 + s) / (1 - s))^2, where s^2 = min b / max b.
    """
    m = index.index(degree := max(index))
    if m >= len(columns) or not (dip := columns[m, m]):
        return 0
    law = dips.laws[m]
    below, above = np.abs(np.subtract(law.support, law.mean()))[:: int(np.sign(dip))]
    s = math.sqrt(max(1 - abs(dip), 1e-11) / (1 + abs(dip) * above / below))
    return max(min(int(0.3 / s), degree // 2) - 1, 0)


def _by_unknown(r: Residuals, dips: _Dips) -> Floats:
    """A node is as soft as the sum of its cells."""
    by_cell, cells = np.ones(len(dips.least)), np.flatnonzero(dips.least < 1 / _USUAL_CELL)
    keys, which = np.unique(dips.described(dips.signed[:, cells])[1], axis=0, return_inverse=True)
    found = [dips.factors(key, np.zeros((1, _MODES), dtype=int))[0] for key in keys]
    by_cell[cells] = np.array(found)[which.ravel()]
    around = r.detail.layout.around
    return np.maximum(around(dips.mean) / around(dips.mean / by_cell) / _USUAL_CELL, 1)
