"""The sum of G_t (x) A_t, with the detail functions for test functions."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats
from ..assembly.assemblers import InputValues, summed
from ..assembly.detail import Detail, ElementDetail
from ..linalg.kronecker import by_unknown, residual
from ..stochastic.coupling import Coupling


def detail_residuals(
    detail: Detail, coupling: Coupling, terms: Sequence[Sequence[InputValues]], local: list[Floats]
) -> Iterator[Floats]:
    """This rank's cells' share of -sum_t (G_t (x) A_t) u, for each u of `local`. Collective.

    Arrays are (indices, local unknowns), and `terms` has the choices that add up to each A_t. That
    is assembled only if G_t has so many rows that an action for each would take longer.
    """
    rows, positions = coupling.entries[:2]
    reached = [np.unique(rows[positions == t]) for t in range(len(terms))]
    most = detail.actions_per_matrix if isinstance(detail, ElementDetail) else 0
    acts = [len(local) * len(own) < most for own in reached]
    assembled = [t for t, own in enumerate(reached) if len(own) and not acts[t]]
    matrices, part = [summed(detail.matrix, terms[t]) for t in assembled], coupling.only(assembled)
    for u in local:
        if matrices:
            share = residual(part, matrices, by_unknown(u))
        else:
            share = np.zeros((len(u), detail.layout.halo.size))
        for t in np.flatnonzero(acts).tolist():
            assert isinstance(detail, ElementDetail)
            combined = coupling.matrix(coupling.terms[t])[reached[t]] @ u
            for i, function in zip(reached[t], combined, strict=True):
                share[i] -= sum(detail.action(choice, function) for choice in terms[t])
        yield share
