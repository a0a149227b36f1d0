"""The errors that a source or a goal leaves where its data jumps or oscillates inside cells.

Both are *loads*, linear functionals L(v). A load's `LoadErrors` has three sizes for each cell: two
*defects*, which bound the error of quadrature per unit of v and of v's variation on the cell; and a
*roughness*, for the data that the detail functions cannot follow.
"""

from typing import NamedTuple

import numpy as np

from .... import fitted
from ....arrays import Floats
from ....assembly.load_errors import LoadErrors
from ....assembly.space import Space
from ....parallel import largest
from ....stochastic.monomials import Monomial
from ....system.loads import LevelLoad
from ....system.parametric_system import ParametricSystem
from ...residuals import Columns
from .rough_inputs import jump_heights, misfits


class _InputErrors(NamedTuple):
    """By cell, what the samples of a field miss of it, for parameters of typical size."""

    #: The error of its mean on the cell.
    defect: Floats
    #: Its variance within the cell, as far as the elements' polynomials miss it.
    variance: Floats


def errors_with_inputs(system: ParametricSystem, load: LevelLoad, parameters: int) -> LoadErrors:
    """A load's errors, with those of the random fields that its forms hold. Collective.

    Only the fields' modes in the first `parameters` parameters count.
    """
    errors = load.at_mean.errors
    for form in load.at_mean.forms:
        for k in form.term.form.inputs:
            if system.model.inputs[k].is_uniform:
                continue
            defect, variance = _input_errors(system, k, parameters)
            if largest(system.comm, np.array([defect, variance])) == 0:
                continue
            unit_change = np.ones_like(system.samples.mean_of(k))
            per_unit = form.errors_if_off_by(
                system.samples.at_one_deviation.derivative_in({k: unit_change})
            )
            errors = errors + per_unit.times(defect=defect, variance=variance)
    return errors


def _input_errors(system: ParametricSystem, k: int, parameters: int) -> _InputErrors:
    """What the samples miss of input k. Collective.

    The defect is that of its jumps or that of its oscillations, whichever is larger.
    """
    samples = system.samples
    per_mode = system.model.inputs[k].change_per_mode(system.scheme.means(samples.mean_of(k)))

    def effect_on_field(term: Monomial, size: Floats) -> Floats:
        return size if term == () else size * per_mode

    jump = np.zeros(system.grid.num_cells)
    for term, height in jump_heights(system, k, parameters).items():
        jump += effect_on_field(term, height)
    squared_aliasing = np.zeros(system.grid.num_cells)
    for term, of_term in samples(k, parameters).items():
        squared_aliasing += effect_on_field(term, of_term.aliasing * samples.size(term)) ** 2
    of_mean, of_modes = misfits(system, k, parameters)
    return _InputErrors(
        defect=np.maximum(fitted.MISPLACED_SHARE * jump, np.sqrt(squared_aliasing)),
        variance=of_mean + of_modes * per_mode**2,
    )


def energy_errors(system: ParametricSystem, solution: Columns, roughness: Floats) -> Floats:
    """By cell, a solution's squared energy error from a load that is too rough. Collective.

    It is `fitted.POINCARE` times the load's roughness, over the mean of the diagonal of A_0 at the
    cell's nodes. A_0 is the matrix for the mean coefficient a_0.
    """
    space = system.space
    errors = np.zeros(system.grid.num_cells)
    if system.num_free <= space.block:
        # With one free node, all detail residuals can vanish though the error is large.
        free_part = np.where(system.free, solution.mean, 0.0)
        energy = system.comm.allreduce(free_part @ system.mean @ free_part)
        errors += fitted.ONE_NODE_ERROR * energy / system.grid.global_cells
    if largest(system.comm, roughness) != 0:
        diagonal = space.halo.summed(system.mean.diagonal())
        by_node = diagonal.reshape(-1, space.block).min(axis=1)  # of the softest component
        errors += fitted.POINCARE * roughness / by_node[space.cell_nodes.T].mean(axis=0)
    # The error goes with E[1 / a], which for a log-normal field is exp(Var log a) / a_0.
    return errors * np.exp(system.model.log_variance)


def quadrature_errors(space: Space, errors: LoadErrors, solution: Columns) -> Floats:
    """By cell T, the error of quadrature in a load that is applied to a solution v:

        value_defect max_T |v| + variation_defect (max_T v - min_T v).

    Both sizes of v are taken column by column, and their squares are added.
    """
    cells = np.flatnonzero((errors.value_defect != 0) | (errors.variation_defect != 0))
    # (columns, cells, nodes, components)
    nodal = solution.values[:, space.unknowns(space.cell_nodes[cells])]
    size = np.linalg.norm(np.abs(nodal).max(axis=(2, 3)), axis=0)
    variation = np.linalg.norm(np.ptp(nodal, axis=2).max(axis=2), axis=0)
    result = np.zeros(space.grid.num_cells)
    result[cells] = errors.value_defect[cells] * size + errors.variation_defect[cells] * variation
    return result
