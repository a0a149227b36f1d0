"""Guards against: data that varies inside cells faster than any detail function can follow.

Where the coefficient jumps or oscillates, a cell conducts like the arithmetic mean of its values
and not the harmonic one, and its energy is off by the *excess* of their ratio over 1.

Acts: on energy errors while these exceed the estimate, as the detail space sees them once the mesh
resolves the data; on quadrature errors always.
Adds: the energy times the excess; that of rough loads; the goal's share of quadrature errors.
Constants: derived where they stand, but for 0.1 and `_MISPLACED`, which are empirical.
"""

import numpy as np

from ...arrays import Floats
from ...data.jumps import jumps
from ...parallel import collective, largest, total
from ...stochastic.monomials import Monomial
from ...system.loads import LevelLoad
from ...system.margins import Margin
from ...system.parametric_system import ParametricSystem
from ..residuals import Indicators, Residuals

# With this factor, |T| |f|^2 / B_0(phi, phi) is about (h / 2 pi)^2 |f|^2 / a: the squared energy
# error of data that oscillates faster than the children of T can follow.
_POINCARE = 0.25
# The share of a cell that quadrature puts on the wrong side of a jump.
_MISPLACED = 0.03


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    system, grid, parameters = r.system, r.system.grid, r.level.parameters_in_view
    flaws = [_flaws(system, load, parameters) for load in [s.load for s in r.solutions]]
    by_cell, found = _rough_loads(r, flaws), total(r.comm, so_far.details.sum(axis=1))
    margins = [m for m in system.margins if not system.model.inputs[m.input].is_uniform]
    jumps = [contrast(system, margin, parameters) for margin in margins]
    # A jump of contrast c over the fraction f gives f (1 - f) c^2 / (1 + c), and f (1 - f) is
    # 1/6 on average. An oscillation gives its relative variance.
    excesses = [
        np.maximum(jump**2 / (6 * (1 + jump)), _oscillation(system, margin, parameters))
        for margin, jump in zip(margins, jumps, strict=True)
    ]
    worst = sum(largest(r.comm, excess) for excess in excesses)
    bounds = total(r.comm, by_cell.sum(axis=1)) + worst * np.array(
        [s.energies for s in r.solutions]
    ).sum(axis=1)
    misplaced = np.zeros(grid.num_cells)
    for margin, jump, excess in zip(margins, jumps, excesses, strict=True):
        # The bounds spare the assembly on most levels.
        if np.any(bounds > found) or (len(found) == 2 and largest(r.comm, jump)):
            by_cell += (kinks := _kinks(r, margin, excess))
            cut = np.flatnonzero(jump > 1e-12)
            paired = np.sqrt(kinks[0, cut] * kinks[-1, cut]) / excess[cut]
            misplaced[cut] += _MISPLACED * paired * jump[cut] / (1 + jump[cut] / 2)
    counts = np.minimum(bounds, total(r.comm, by_cell.sum(axis=1))) > found

    def on_edges(values: Floats) -> Floats:
        return grid.sum_on_edges(values[:, None] / grid.cell_edges.shape[1])

    edges = counts.any() and np.array([*map(on_edges, by_cell * counts[:, None])])
    if offset := [s.load for s in r.solutions][-1].offset:  # it meets the constant 1
        misplaced += _flaws(system, offset, parameters)[0]
    data = len(found) == 2 and on_edges(misplaced + _quadrature_error(r, flaws))
    return Indicators(edges=np.asarray(edges, float), data=np.asarray(data, float))


def _heights(system: ParametricSystem, k: int, parameters: int) -> dict[Monomial, Floats]:
    """By cell, the typical height of a jump inside it, for the terms of input k that may jump."""
    grid, given = system.grid, system.model.inputs[k].given(parameters)
    margin = 1e-8 * np.abs(grid.box()).max() if given else 0  # meshers place nodes no better
    with collective(grid.comm):
        heights = system.cache.get(
            [("jump", k, term) for term in given],
            lambda new, cells: [jumps(given[term][0], grid, cells, margin) for *_, term in new],
        )
    return {term: size * own for (term, (_, size)), own in zip(given.items(), heights, strict=True)}


def _floor(system: ParametricSystem, margin: Margin) -> tuple[Floats, Floats]:
    """By cell, the least and the mean value of a margin's mean; infinite where it tells nothing."""
    mean = np.full(system.grid.num_cells, np.inf)
    mean[margin.cells] = margin.means(system.samples, 0)[()]
    if margin.is_coefficient:
        least = system.samples(margin.input, 0)[()].extreme
        return least, np.maximum(mean, least)
    mean[mean <= 0] = np.inf
    return mean, mean


def contrast(system: ParametricSystem, margin: Margin, parameters: int) -> Floats:
    """By cell, the typical height of a jump inside it over the least margin there. Collective."""
    result, least = np.zeros(system.grid.num_cells), _floor(system, margin)[0]
    is_relative = margin.input == system.model.lognormal_input
    for term, height in _heights(system, margin.input, parameters).items():
        result += np.expm1(height) if term and is_relative else height / least
    return result


def _misfits(system: ParametricSystem, k: int, parameters: int) -> tuple[Floats, Floats]:
    """By cell, the misfit of input k's mean, and the expected one of its other terms."""
    (_, mean), *others = system.samples(k, parameters).items()
    rest = sum(system.samples.size(term) ** 2 * each.misfit for term, each in others)
    return mean.misfit, rest + 0 * mean.misfit


def _oscillation(system: ParametricSystem, margin: Margin, parameters: int) -> Floats:
    """By cell, the expected misfit of the input over the margin's mean and its least value."""
    (of_mean, missed), square = (
        _misfits(system, margin.input, parameters),
        np.prod(_floor(system, margin), axis=0),
    )
    if margin.input == system.model.lognormal_input:
        return of_mean / square + np.expm1(missed)
    return (of_mean + missed) / square


def _kinks(r: Residuals, margin: Margin, excess: Floats) -> Floats:
    """The energy times the excess, (solutions, cells)."""
    system, space, cells = r.system, r.system.space, np.flatnonzero(excess)
    weight = np.zeros(system.grid.num_cells)
    weight[margin.cells] = excess[margin.cells] * margin.means(system.samples, 0)[()]
    change = system.scheme.uniform(margin.sign * weight)
    matrix = system.assemble(system.samples.mean.derivative_in({margin.input: change}))
    scale = (weight * system.grid.volumes ** (1 - 2 / system.grid.dim))[cells]
    result = np.zeros((len(r.solutions), system.grid.num_cells))
    unknowns = space.unknowns(space.cell_nodes[cells].T)
    for kinks, values in zip(result, [s.values for s in r.solutions], strict=True):
        # The form gives the sum; the cells share it by how much the solution varies on them.
        shares = scale * sum(
            (nodal.var(axis=0) + 1e-12 * nodal.mean(axis=0) ** 2).sum(axis=1)
            for nodal in (row[unknowns] for row in values)
        )
        energy, whole = total(r.comm, [sum(row @ (matrix @ row) for row in values), shares.sum()])
        kinks[cells] = shares * (abs(energy) / whole if whole else 0)
    of_mean = np.maximum(system.mean_energies([s.values for s in r.solutions]).sum(axis=1), 1e-300)
    return result * (np.array([s.energies for s in r.solutions]).sum(axis=1) / of_mean)[:, None]


def _flaws(system: ParametricSystem, load: LevelLoad, parameters: int) -> Floats:
    """A load's two defects and its roughness, (3, cells), with those of the fields in its forms."""
    result, samples = load.found.errors, system.samples
    for term in load.found.forms:
        for k in (k for k in term.term.form.inputs if not system.model.inputs[k].is_uniform):
            mean, heights = samples.mean.values[k], _heights(system, k, parameters)
            unit = system.scheme.means(mean) if k == system.model.lognormal_input else 1.0
            height = sum(own * (unit if t else 1) for t, own in heights.items())
            aliased = (
                (own.aliasing * samples.size(t) * (unit if t else 1)) ** 2
                for t, own in samples(k, parameters).items()
            )
            defect = np.maximum(_MISPLACED * height, np.sqrt(sum(aliased)))
            of_mean, missed = _misfits(system, k, parameters)
            sizes = np.array([defect, defect, of_mean + missed * unit**2])
            if largest(system.comm, sizes):
                per_unit = term.errors_if_off_by(
                    samples.typical.derivative_in({k: np.ones_like(mean)})
                )
                result += per_unit.times(defect=defect, variance=of_mean + missed * unit**2)
    return np.array([result.value_defect, result.variation_defect, result.roughness])


def _rough_loads(r: Residuals, flaws: list[Floats]) -> Floats:
    """The squared energy errors of loads that the mesh is too coarse for, (solutions, cells)."""
    system, space, mean = r.system, r.system.space, r.system.mean
    result = np.zeros((len(r.solutions), system.grid.num_cells))
    for by_cell, (*_, roughness), values in zip(
        result, flaws, [s.values for s in r.solutions], strict=True
    ):
        if system.num_free <= space.block:
            # With one free node, all detail residuals can vanish though the error is large.
            inner = values[0] * system.free
            by_cell += 0.1 * r.comm.allreduce(inner @ mean @ inner) / system.grid.global_cells
        if largest(r.comm, roughness):
            diagonal = space.halo.summed(mean.diagonal()).reshape(-1, space.block).min(axis=1)
            by_cell += _POINCARE * roughness / diagonal[space.cell_nodes.T].mean(axis=0)
    return result * np.exp(system.model.log_variance)  # E[1 / a] over 1 / a_0


def _quadrature_error(r: Residuals, flaws: list[Floats]) -> Floats:
    """By cell. The source's error meets the dual solution, and the goal's the primal one."""
    space, by_cell = r.system.space, np.zeros(r.system.grid.num_cells)
    for (whole, varying, _), other in zip(
        flaws, reversed([s.values for s in r.solutions]), strict=True
    ):
        cells = np.flatnonzero((whole != 0) | (varying != 0))
        values = other[:, space.unknowns(space.cell_nodes[cells])]
        by_cell[cells] += whole[cells] * np.linalg.norm(np.abs(values).max(axis=(2, 3)), axis=0)
        by_cell[cells] += varying[cells] * np.linalg.norm(
            np.ptp(values, axis=2).max(axis=2), axis=0
        )
    return by_cell
