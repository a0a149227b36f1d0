"""The errors that a coefficient leaves where it jumps or oscillates inside cells.

Such a cell conducts like the arithmetic mean of the coefficient's values and not the harmonic one,
and its energy is off by the *excess* of their ratio over 1.

In a general form, the part of the coefficient is played by each `Margin`: the distance of one input
from the value at which a cell would lose its stiffness. For diffusion it is the coefficient itself.
All is collective, but for `goal_errors`.
"""

from typing import NamedTuple

import numpy as np

from .... import fitted
from ....arrays import Floats, Ints
from ....assembly.space import Space
from ....parallel import total
from ....system.margins import Margin
from ....system.parametric_system import ParametricSystem
from ...residuals import Residuals
from .rough_inputs import jump_heights, misfits

_ROUNDING = 1e-12  # relative sizes below this count as zero
_TINY = 1e-300  # keeps an energy of zero from dividing


class Roughness(NamedTuple):
    """How one margin varies inside each cell."""

    margin: Margin
    #: The typical height of a jump inside the cell, over the least margin there.
    contrast: Floats
    #: The margin's arithmetic mean on the cell over its harmonic one, minus 1.
    excess: Floats


class _MarginSizes(NamedTuple):
    """By cell, two sizes of a margin at the mean parameters; infinite where it tells nothing."""

    least: Floats
    mean: Floats


def roughness_of_margins(system: ParametricSystem, parameters: int) -> list[Roughness]:
    """The roughness of each margin whose input varies in space, in so many parameters.

    A jump of contrast c over the fraction f of a cell has the excess f (1 - f) c^2 / (1 + c), and
    f (1 - f) is 1/6 on average. An oscillation has its relative variance for an excess.
    """
    result = []
    for margin in system.margins:
        if system.model.inputs[margin.input].is_uniform:
            continue
        c = contrast(system, margin, parameters)
        of_jump = c**2 / (6 * (1 + c))
        of_oscillation = _relative_variance(system, margin, parameters)
        result.append(Roughness(margin, contrast=c, excess=np.maximum(of_jump, of_oscillation)))
    return result


def contrast(system: ParametricSystem, margin: Margin, parameters: int) -> Floats:
    """By cell, the typical height of a jump inside it over the least margin there."""
    field = system.model.inputs[margin.input]
    least = _sizes(system, margin).least
    result = np.zeros(system.grid.num_cells)
    for term, height in jump_heights(system, margin.input, parameters).items():
        result += field.contrast_of_jump(term, height, least)
    return result


def _relative_variance(system: ParametricSystem, margin: Margin, parameters: int) -> Floats:
    """By cell, the input's unresolved variance, over the margin's mean times its least value."""
    field = system.model.inputs[margin.input]
    of_mean, of_modes = misfits(system, margin.input, parameters)
    sizes = _sizes(system, margin)
    return field.relative_variance(of_mean, of_modes, scale=sizes.least * sizes.mean)


def _sizes(system: ParametricSystem, margin: Margin) -> _MarginSizes:
    """A margin's least and mean value on each cell. Only for a coefficient do the two differ."""
    mean = np.full(system.grid.num_cells, np.inf)
    mean[margin.cells] = margin.means(system.samples, 0)[()]
    if margin.is_coefficient:
        least = system.samples(margin.input, 0)[()].extreme
        return _MarginSizes(least=least, mean=np.maximum(mean, least))
    mean[mean <= 0] = np.inf
    return _MarginSizes(least=mean, mean=mean)


def energy_errors(r: Residuals, roughness: Roughness) -> Floats:
    """Each solution's energy on each cell, times the excess there: (solutions, cells).

    The sum over the cells is the energy in the form whose margin is excess * (its mean). The cells
    divide that sum by how much the solution varies on them.
    """
    system = r.system
    grid = system.grid
    margin = roughness.margin
    weight = np.zeros(grid.num_cells)
    weight[margin.cells] = roughness.excess[margin.cells] * margin.means(system.samples, 0)[()]
    change = system.scheme.uniform(margin.sign * weight)
    matrix = system.assemble(system.samples.mean.derivative_in({margin.input: change}))

    cells = np.flatnonzero(roughness.excess)
    # On a cell T of width h, the energy is about weight |T| / h^2 times the squared variation.
    stiffness = weight[cells] * grid.volumes[cells] ** (1 - 2 / grid.dim)
    in_mean_form = system.mean_energies([solution.values for solution in r.solutions]).sum(axis=1)
    errors = np.zeros((len(r.solutions), grid.num_cells))
    for by_cell, solution, mean_energy in zip(errors, r.solutions, in_mean_form, strict=True):
        # The matrix has the mean parameters. Without the cells' own ratios, we take that of the
        # true energy to the one in B_0.
        ratios = solution.stiffness_ratios
        if ratios is None:
            overall = solution.energies.sum() / max(mean_energy, _TINY)
            ratios = np.broadcast_to(overall, (len(solution.values), grid.num_cells))
        rough_sum, contribution = 0.0, 0.0
        for column, of_column in zip(solution.values, ratios, strict=True):
            rough_energies = stiffness * _squared_variation(system.space, column, cells)
            by_cell[cells] += of_column[cells] * rough_energies
            rough_sum += rough_energies.sum()
            contribution += column @ (matrix @ column)
        energy, rough_sum = total(r.comm, [contribution, rough_sum])
        by_cell *= abs(energy) / rough_sum if rough_sum != 0 else 0
    return errors


def _squared_variation(space: Space, column: Floats, cells: Ints) -> Floats:
    """For these cells, the variance of a function over the cell's nodes.

    A trace of its square is added, so that a constant has somewhere to put its energy.
    """
    nodal = column[space.unknowns(space.cell_nodes[cells].T)]  # (nodes, cells, components)
    return (nodal.var(axis=0) + _ROUNDING * nodal.mean(axis=0) ** 2).sum(axis=1)


def goal_errors(roughness: Roughness, primal_errors: Floats, dual_errors: Floats) -> Floats:
    """By cell, the goal's error as quadrature puts a share of the cell on a jump's wrong side.

    A jump of contrast c is c / (1 + c / 2) times the mean of its two sides. So the error is that
    times the share, times the root of the product of the two solutions' energies on the cell.
    The arguments are those solutions' `energy_errors`, which are the energies times the excess.
    """
    cut = np.flatnonzero(roughness.contrast > _ROUNDING)
    c = roughness.contrast[cut]
    energies = np.sqrt(primal_errors[cut] * dual_errors[cut]) / roughness.excess[cut]
    errors = np.zeros_like(primal_errors)
    errors[cut] = fitted.MISPLACED_SHARE * energies * c / (1 + c / 2)
    return errors
