"""The chaos expansion of D(y) = the sum over c of w_c exp(t_c . y - |t_c|^2 / 2), for normal y.

Its coefficient of the Hermite index k is the sum of w_c t_c^k / sqrt(k!). Indices here are sorted
tuples of positions in t, each as often as its degree.
"""

import math
from collections import Counter
from collections.abc import Collection

import numpy as np

from ...arrays import Floats
from ...stochastic.products import significant

_PARENTS, _ORDERS, _TERMS = 1_000, 60, 8_000


def missing_terms(
    weights: Floats, t: Floats, known: Collection[tuple[int, ...]], budget: float
) -> tuple[dict[tuple[int, ...], float], float]:
    """The largest terms that are not `known`, and the deviation of all that are still missing.

    `t` has the shape (modes, c). Terms are dropped up to the `budget`.
    """
    parts = np.array_split(np.arange(len(weights)), len(weights) // 512 + 1)
    left = sum(weights[rows] @ np.expm1(t[:, rows].T @ t) @ weights for rows in parts)
    left -= sum((_scale(k) * weights @ t[list(k)].prod(axis=0)) ** 2 for k in known if k)
    noise = 1e-13 * np.sum(np.abs(weights) * np.exp(np.sum(t**2, axis=0) / 2)) ** 2
    found: dict[tuple[int, ...], float] = {}
    parents, products, rest = [tuple[int, ...]()], weights[None], left
    for _ in range(_ORDERS):
        if rest <= budget**2 + noise:
            break
        # Each index is the child of one parent. Terms may cancel where their children do not.
        last = np.array([k[-1] if k else 0 for k in parents])
        rows, modes = np.nonzero(np.arange(len(t)) >= last[:, None])
        repeats = np.array([k.count(m) for k, m in zip(parents, last.tolist(), strict=True)])
        scales = (1 + repeats[rows] * (modes == last[rows])) ** -0.5
        values = (products @ t.T)[rows, modes] * scales
        bounds = (np.abs(products) @ np.abs(t).T)[rows, modes] * scales
        for i in np.argsort(-np.abs(values))[:_TERMS].tolist():
            if (k := (*parents[rows[i]], int(modes[i]))) not in known:
                found[k], rest = float(values[i]), rest - values[i] ** 2
        best = np.argsort(-np.maximum(np.abs(values), 0.1 * bounds), kind="stable")[:_PARENTS]
        parents = [(*parents[rows[i]], int(modes[i])) for i in best.tolist()]
        products = products[rows[best]] * t[modes[best]] * scales[best, None]
    values = np.array(list(found.values()))
    least = np.sort(np.abs(values))[-_TERMS:].min(initial=np.inf)
    kept = significant(values, max(budget, noise**0.5)) & (np.abs(values) >= least)
    terms = {k: found[k] for k, is_kept in zip(found, kept, strict=True) if is_kept}
    return terms, math.sqrt(max(left - np.sum(values[kept] ** 2) - noise, 0))


def _scale(k: tuple[int, ...]) -> float:
    return math.exp(-sum(math.lgamma(n + 1) for n in Counter(k).values()) / 2)
