"""The first-order effect on the quantity of the modes that no detail index sees.

It has mean zero, so it is no part of the energy errors' product. But it is far larger than that
product at a given y, and it adds to the deviation.
"""

import math
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..fields.spectrum import Spectra
from ..galerkin.operator import Pair, Terms
from ..galerkin.solver import Solved
from ..stochastic.coupling import reached
from ..stochastic.indices import Index
from ..stochastic.monomials import last
from ..stochastic.products import NEGLIGIBLE, significant
from .quantity import Correction, deviation_lost

_MODES_AT_LEAST = 12
_MODES_ALWAYS, _CELL_MODES = 32, 500_000  # the work that the values at a given y are worth


def unseen_noise(correction: Correction, spectrum: Spectra, last: int, variance: float) -> float:
    """The deviation that modes with this `variance` would add if they were independent and acted
    like the later half of those that the correction has, up to the parameter `last`."""
    first, tails, pairs = (
        spectrum.later_half(last).start - 1,
        spectrum.tails(last),
        correction.pairings,
    )
    lengths = np.array([len(k) for k in correction.rows], dtype=int)[pairs.row]
    effect = sum(c**2 for k, c in correction.leading.items() if first < len(k) <= last)
    effect += np.sum(pairs.data[(lengths > first) & (lengths <= last) & (pairs.col > 0)] ** 2)
    held = tails[first] - tails[last]
    return math.sqrt(effect * variance / held) if held > 0 else 0.0


def with_far_modes(
    correction: Correction, solved: Solved, goal: int, sizes: Floats, error: float
) -> tuple[Correction, float, bool]:
    """The correction with all modes that matter beside `error`, the noise of the rest; and whether
    that is left out only because the mesh is too coarse for it.

    Collective. `goal` is the position of its z. `sizes` (u and z, indices) bound the
    effects: that of all these modes between u_nu and z_n is at most the root of their product.
    """
    blocks, model = solved.stage.blocks, solved.stage.blocks.model
    u, z = (blocks.space.halo.spread(solved.fields[i]) for i in (0, goal))
    # Only products with one of the first `heavy` indices matter.
    rests = np.cumsum(sizes[:, ::-1], axis=1).prod(axis=0)
    heavy = max(int(np.count_nonzero(rests > (0.3 * error) ** 2)), 1)
    seen, spectrum = set(correction.rows), model.spectrum
    done, wanted = spectrum.start, min(len(correction.laws), spectrum.last)
    affordable = wanted + max(_MODES_ALWAYS, _CELL_MODES // blocks.grid.global_cells)
    while True:
        rows, parts = list(correction.rows), [correction.pairings]
        modes, budget = range(done + 1, wanted + 1), NEGLIGIBLE * error / wanted**0.5
        pair = Pair(u, z, blocks.loads[goal], heavy, budget)
        found = solved.stage.operator.far_terms(pair, modes, seen)
        for more, terms in (*found, *_own_terms(solved, goal, pair, modes, seen)):
            rows += more
            parts.append(terms)
        pairings, left = sparse.coo_array(sparse.vstack(parts)), spectrum.tails(wanted)[-1]
        laws, names = model.distributions(wanted), model.names(wanted)
        correction = replace(correction, rows=rows, pairings=pairings, laws=laws, names=names)
        noise = unseen_noise(correction, spectrum, wanted, left)
        is_harmless = wanted >= affordable and deviation_lost(correction, noise) <= 0.1 * error
        # A few modes may all miss the goal by symmetry, so they prove nothing.
        is_enough = wanted >= spectrum.start + _MODES_AT_LEAST * len(spectrum.own) and (
            noise <= error or is_harmless
        )
        if wanted >= spectrum.defined or not left or is_enough:
            return correction, noise, False
        done, wanted = wanted, min(wanted + max(wanted // 2, 8), spectrum.defined)
        if not blocks.samples.resolves(wanted):
            return correction, noise, True


def _own_terms(
    solved: Solved, goal: int, pair: Pair, modes: range, seen: Container[Index]
) -> Iterator[Terms]:
    """What these modes add to Q(u) where the goal itself holds them."""
    if not (pair.goal.is_endless and modes):
        return
    model, own = solved.stage.blocks.model, solved.stage.indices
    terms = [t for t in model.monomials(model.loads[goal], modes[-1]) if last(t) in modes]
    terms += [(m,) for m in modes]
    rows = [k for k in reached(terms, own[: pair.heavy], model.law) if k not in seen]
    values = pair.goal.beyond(pair.u, own, rows, keep=False)
    used = np.flatnonzero(significant(values, pair.budget * len(modes) ** 0.5))
    entries = (values[used], (np.arange(len(used)), 0 * used))
    yield [rows[i] for i in used], sparse.coo_array(entries, (len(used), len(own)))
