"""How an input jumps and oscillates inside the cells of a mesh.

An *input* is a field a = a_0 + sum_t t(y) a_t that the problem's forms hold, and k is its position
in `Model.inputs`. Its *terms* t are monomials in the first `parameters` parameters, and `()` stands
for the mean a_0. For a log-normal field the a_t are the modes of log a. All is collective.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....data.jumps import jumps
from ....parallel import collective
from ....stochastic.monomials import Monomial
from ....system.parametric_system import ParametricSystem

_NODE_ACCURACY = 1e-8  # of the mesh's extent; meshers place nodes on an interface no better


class Misfits(NamedTuple):
    """By cell, an input's variance within the cell, as far as the elements' polynomials miss it."""

    #: The misfit of a_0.
    of_mean: Floats
    #: The expected misfit of the other terms: sum_t E[t^2] misfit(a_t).
    of_modes: Floats


class _JumpKey(NamedTuple):
    """The key of one function's jumps in the cache; the label tells it from other keys there."""

    label: str
    input: int
    term: Monomial


def jump_heights(system: ParametricSystem, k: int, parameters: int) -> dict[Monomial, Floats]:
    """For each term of input k that may jump, E[t^2]^(1/2) times a_t's jump inside each cell."""
    grid = system.grid
    functions = system.model.inputs[k].functions_that_may_jump(parameters)
    tolerance = _NODE_ACCURACY * np.abs(grid.box()).max() if functions else 0

    def search(keys: list[_JumpKey], cells: Ints) -> list[Floats]:
        return [jumps(functions[key.term].evaluate, grid, cells, tolerance) for key in keys]

    with collective(grid.comm):
        heights = system.cache.get([_JumpKey("jump", k, term) for term in functions], search)
    return {
        term: functions[term].size * height for term, height in zip(functions, heights, strict=True)
    }


def misfits(system: ParametricSystem, k: int, parameters: int) -> Misfits:
    """How much input k oscillates inside each cell."""
    by_term = system.samples(k, parameters)
    of_modes = np.zeros(system.grid.num_cells)
    for term, samples in by_term.items():
        if term != ():
            of_modes += system.samples.size(term) ** 2 * samples.misfit
    return Misfits(of_mean=by_term[()].misfit, of_modes=of_modes)
