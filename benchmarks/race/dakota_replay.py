"""What Dakota would return after each of its refinements, from the log of a single run.

It tells that only at its end, and a run for every refinement would take too long. The expansion is
Smolyak's sum of tensor projections with 2 level + 1 Gauss points, over all grids tried so far.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

import sgfem_dolfinx as sg

#: (parameter, level or degree) for those that are not zero.
_Sparse = tuple[tuple[int, int], ...]


def _sparse(parameters: Sequence[int], values: Sequence[int]) -> _Sparse:
    return tuple((m, value) for m, value in zip(parameters, values, strict=True) if value)


def replay(
    laws: Sequence[Any], goal: Callable[[np.ndarray], float], trials: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """The mean and the deviation after each refinement."""
    recurrence, centre = functools.cache(sg.Distribution.of), np.array([law.mean() for law in laws])

    @functools.cache
    def gauss(m: int, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, and the matrix from the values there to orthonormal coefficients."""
        law = recurrence(laws[m])
        nodes, vectors = eigh_tridiagonal(law.alpha[: 2 * level + 1], law.beta[: 2 * level])
        return nodes, vectors * vectors[0]

    @functools.cache
    def projection(levels: _Sparse) -> dict[_Sparse, float]:
        active, rules = [m for m, _ in levels], [gauss(*own) for own in levels]
        tensor, y = np.empty([len(nodes) for nodes, _ in rules]), centre.copy()
        for position in np.ndindex(tensor.shape):
            y[active] = [nodes[k] for (nodes, _), k in zip(rules, position, strict=True)]
            tensor[position] = goal(y)
        for _, matrix in rules:
            tensor = np.tensordot(tensor, matrix, (0, 1))
        return {_sparse(active, degrees): value for degrees, value in np.ndenumerate(tensor)}

    expansion, added = defaultdict(float, projection(())), set()
    for tried in trials:
        for levels in sorted(set(map(tuple, tried.tolist())) - added):
            added.add(levels)
            active = np.flatnonzero(levels).tolist()
            for steps in itertools.product((0, 1), repeat=len(active)):
                lower = [levels[m] - step for m, step in zip(active, steps, strict=True)]
                for degrees, value in projection(_sparse(active, lower)).items():
                    expansion[degrees] += (-1) ** sum(steps) * value
        mean, *others = expansion.values()
        yield np.array([mean, np.linalg.norm(others)])
