"""The first-order effect on the quantity of the modes that no detail index sees.

It has mean zero, so it is no part of the energy errors' product. But it is far larger than that
product at a given y, and it adds to the deviation.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..galerkin.solver import Solved
from ..stochastic.products import NEGLIGIBLE
from .quantity import Correction, deviation_lost

_MODES_AT_LEAST = 12
_MODES_ALWAYS, _CELL_MODES = 32, 500_000  # the work that the values at a given y are worth


def unseen_noise(correction: Correction, tails: Floats, variance: float) -> float:
    """The deviation that modes with this `variance` would add if they were independent and acted
    like the later half of those that the correction has. `tails` goes as far as these."""
    last = len(tails) - 1
    first, pairs = last // 2, correction.pairings
    lengths = np.array([len(k) for k in correction.rows], dtype=int)[pairs.row]
    effect = sum(c**2 for k, c in correction.leading.items() if first < len(k) <= last)
    effect += np.sum(pairs.data[(lengths > first) & (lengths <= last) & (pairs.col > 0)] ** 2)
    held = tails[first] - tails[last]
    return math.sqrt(effect * variance / held) if held > 0 else 0.0


def with_far_modes(
    correction: Correction, solved: Solved, sizes: Floats, error: float
) -> tuple[Correction, float]:
    """The correction with all modes that matter beside `error`, and the noise of the rest.

    Collective. `sizes` (solutions, indices) bound the
    effects: that of all these modes between u_nu and z_n is at most the root of their product.
    """
    blocks, model = solved.stage.blocks, solved.stage.blocks.model
    local = [blocks.space.halo.spread(values) for values in solved.fields]
    # Only products with one of the first `heavy` indices matter.
    rests = np.cumsum(sizes[:, ::-1], axis=1).prod(axis=0)
    heavy = max(int(np.count_nonzero(rests > (0.3 * error) ** 2)), 1)
    seen, done = set(correction.rows), 0
    wanted = model.coefficient.modes(len(correction.laws))[-1]
    affordable = wanted + max(_MODES_ALWAYS, _CELL_MODES // blocks.grid.global_cells)
    while True:
        rows, parts = list(correction.rows), [correction.pairings]
        modes, budget = range(done + 1, wanted + 1), NEGLIGIBLE * error / wanted**0.5
        for more, terms in solved.stage.operator.far_terms(local, modes, heavy, seen, budget):
            rows += more
            parts.append(terms)
        pairings, laws = sparse.coo_array(sparse.vstack(parts)), model.distributions(wanted)
        correction = replace(correction, rows=rows, pairings=pairings, laws=laws)
        tails = model.spectrum.tails(wanted)
        noise = unseen_noise(correction, tails, tails[-1])
        is_harmless = wanted >= affordable and deviation_lost(correction, noise) <= 0.1 * error
        # A few modes may all miss the goal by symmetry, so they prove nothing.
        is_enough = wanted >= _MODES_AT_LEAST and (noise <= error or is_harmless)
        if wanted >= model.spectrum.defined or not tails[-1] or is_enough:
            return correction, noise
        done, wanted = wanted, min(wanted + max(wanted // 2, 8), model.spectrum.defined)
