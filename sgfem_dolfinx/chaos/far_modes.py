"""The first-order effect on the quantity of the modes that no detail index sees.

It has mean zero, so it is no part of the energy errors' product. But it is far larger than that
product at a given y, and it adds to the deviation.
"""

import math
from collections.abc import Container, Iterator

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..fields.spectrum import Spectra
from ..stochastic.coupling import reached
from ..stochastic.indices import Index
from ..stochastic.monomials import last
from ..stochastic.products import NEGLIGIBLE, significant
from .operator import Pair, Terms
from .quantity import Correction, deviation_lost
from .solver import Solved

_MODES_AT_LEAST, _MODES_IN_LOADS = 12, 48
_RESOLVED = 0.1  # a mode that quadrature cannot follow at all has a blur of about 0.35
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
    correction: Correction, solved: Solved, number: int, sizes: Floats, error: float
) -> tuple[Correction, float, float]:
    """The correction with all modes that matter beside `error`; and the deviation's errors from the
    rest, and from a mesh that is too coarse for them.

    Collective. `number` is the goal's. `sizes` (u and z, indices) bound the
    effects: that of all these modes between u_nu and z_n is at most the root of their product.
    """
    system, model = solved.level.system, solved.level.system.model
    goal = 1 + number
    u, z = (system.space.halo.spread(solved.fields[i]) for i in (0, goal))
    # Only products with one of the first `heavy` indices matter.
    rests = np.cumsum(sizes[:, ::-1], axis=1).prod(axis=0)
    heavy = max(int(np.count_nonzero(rests > (0.3 * error) ** 2)), 1)
    seen, spectrum = set(correction.rows), model.spectrum
    wanted = min(len(correction.laws), spectrum.last)
    affordable = wanted + max(_MODES_ALWAYS, _CELL_MODES // system.grid.global_cells)
    # In a load, one late mode may meet a wave of z or of u, and matter more than all before it.
    is_direct = system.loads[0].is_endless or system.loads[goal].is_endless
    least = spectrum.start + (_MODES_IN_LOADS if is_direct else _MODES_AT_LEAST) * len(spectrum.own)

    def extended(correction: Correction, modes: range) -> Correction:
        pair = Pair(
            u, z, solved.level.operator.loads[goal], heavy, NEGLIGIBLE * error / modes.stop**0.5
        )
        found = [*solved.level.operator.far_terms(pair, modes, seen)]
        return correction.extended(
            [*found, *_own_terms(solved, goal, pair, modes, seen)], model, modes.stop - 1
        )

    blurred = 0.0
    correction = extended(correction, range(spectrum.start + 1, wanted + 1))
    while True:
        left = spectrum.tails(wanted)[-1]
        noise = unseen_noise(correction, spectrum, wanted, left)
        lost = deviation_lost(correction, noise)
        is_harmless = wanted >= affordable and lost <= 0.1 * error
        # A few modes may all miss the goal by symmetry, so they prove nothing.
        if (
            wanted >= spectrum.defined
            or not left
            or (wanted >= least and (noise <= error or is_harmless))
        ):
            return correction, lost, blurred
        done, wanted = wanted, min(wanted + max(wanted // 2, 8), spectrum.defined)
        if (blur := system.samples.blur(wanted)) > _RESOLVED:
            wanted = min(max(wanted, least), spectrum.defined)
        more = extended(correction, range(done + 1, wanted + 1))
        effect = math.hypot(*more.pairings.data[correction.pairings.nnz :])
        if blur > _RESOLVED:  # then what they seem to do only counts as noise
            return correction, 0.0, blurred + deviation_lost(correction, math.hypot(noise, effect))
        correction, blurred = more, blurred + blur * effect**2 / (more.rough_std or 1)


def _own_terms(
    solved: Solved, goal: int, pair: Pair, modes: range, seen: Container[Index]
) -> Iterator[Terms]:
    """What these modes add to Q(u) where the goal itself holds them."""
    if not (pair.goal.load.is_endless and modes):
        return
    model, own = solved.level.system.model, solved.level.indices
    terms = [t for t in model.monomials(model.loads[goal], modes[-1]) if last(t) in modes]
    terms += [(m,) for m in modes]
    rows = [k for k in reached(terms, own[: pair.heavy], model.law) if k not in seen]
    values = pair.goal.beyond(pair.u, own, rows, keep=False)
    used = np.flatnonzero(significant(values, pair.budget * len(modes) ** 0.5))
    entries = (values[used], (np.arange(len(used)), 0 * used))
    yield [rows[i] for i in used], sparse.coo_array(entries, (len(used), len(own)))
