"""Applies sum_t G_t (x) A_t with the detail functions phi_j for test functions.

G_t couples the indices through the monomial t. Here A_t is rectangular: it has a row for each
unknown of the detail space, and a column for each unknown of the solutions' space X.
"""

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
    """Yields this rank's contribution to -sum_t (G_t (x) A_t) u, for each solution u. Collective.

    A_t is assembled only if G_t has so many rows that assembling a vector A_t w for each of them,
    the form's *action* on w, would take longer.

    Args:
        detail: The detail space. Each result is (indices, its local unknowns).
        coupling: The matrices G_t.
        terms: For each t of the coupling, the values of the form's inputs whose matrices add up
            to A_t.
        local: The solutions, each (indices, local unknowns of X).
    """
    entry_rows, entry_terms, _, _ = coupling.entries
    nonzero_rows = [np.unique(entry_rows[entry_terms == t]) for t in range(len(terms))]
    actions_per_matrix = detail.actions_per_matrix if isinstance(detail, ElementDetail) else 0
    by_action, by_matrix = [], []
    for t, rows in enumerate(nonzero_rows):
        if len(local) * len(rows) < actions_per_matrix:
            by_action.append(t)
        elif len(rows) > 0:
            by_matrix.append(t)

    matrices = [summed(detail.matrix, terms[t]) for t in by_matrix]
    coupling_of_matrices = coupling.only(by_matrix)
    for u in local:
        if matrices:
            contribution = residual(coupling_of_matrices, matrices, by_unknown(u))
        else:
            contribution = np.zeros((len(u), detail.layout.halo.size))
        for t in by_action:
            assert isinstance(detail, ElementDetail)
            # Row nu needs A_t w, for w = sum_mu G_t[nu, mu] u_mu.
            combinations = coupling.matrix(coupling.terms[t])[nonzero_rows[t]] @ u
            for row, w in zip(nonzero_rows[t], combinations, strict=True):
                contribution[row] -= sum(detail.action(inputs, w) for inputs in terms[t])
        yield contribution
