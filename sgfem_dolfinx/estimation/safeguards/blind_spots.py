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
from ...fields.base import Series
from ...galerkin.blocks import Blocks
from ...parallel import collective, largest, total
from ..residuals import Indicators, Residuals

# With this factor, |T| |f|^2 / B_0(phi, phi) is about (h / 2 pi)^2 |f|^2 / a: the squared energy
# error of data that oscillates faster than the children of T can follow.
_POINCARE = 0.25
# The share of a cell that quadrature puts on the wrong side of a jump.
_MISPLACED = 0.03


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    grid = r.blocks.grid
    parameters = r.view.parameters
    jump = contrast(r.blocks, parameters)
    # A jump of contrast c over the fraction f gives f (1 - f) c^2 / (1 + c), and f (1 - f) is
    # 1/6 on average. An oscillation gives its relative variance.
    excess = np.maximum(jump**2 / (6 * (1 + jump)), _oscillation(r.blocks, parameters))
    by_cell, found = _rough_loads(r), total(r.comm, seen.details.sum(axis=1))
    bounds = total(r.comm, by_cell.sum(axis=1)) + largest(r.comm, excess) * r.energies.sum(axis=1)
    # The bounds spare the assembly on most levels.
    needed = np.any(bounds > found) or (len(found) == 2 and largest(r.comm, jump))
    kinks = _kinks(r, excess) if needed else np.zeros_like(by_cell)
    counts = np.minimum(bounds, total(r.comm, (by_cell + kinks).sum(axis=1))) > found

    def on_edges(values: Floats) -> Floats:
        return grid.sum_on_edges(values[:, None] / grid.cell_edges.shape[1])

    edges = counts.any() and np.array([*map(on_edges, (by_cell + kinks) * counts[:, None])])
    data = len(found) == 2 and on_edges(_quadrature_error(r, jump, excess, kinks))
    return Indicators(edges=edges, data=data)


def contrast(blocks: Blocks, parameters: int) -> Floats:
    """By cell, the typical height of a jump inside it over the least a_0 there. Collective."""
    a, grid = blocks.model.coefficient, blocks.grid
    modes = [0] if isinstance(a.field, Series) else a.modes(max(parameters, a.listed))
    keys = [("jump", m) for m in modes if a.function(m).constant is None]
    margin = 1e-8 * np.abs(grid.box()).max() if keys else 0  # meshers place nodes no better
    with collective(grid.comm):
        heights = blocks.cache.get(
            keys, lambda new, cells: [jumps(a.function(m), grid, cells, margin) for _, m in new]
        )
    result, least = np.zeros(grid.num_cells), blocks.samples(0)[0].extreme
    for (_, m), height in zip(keys, heights, strict=True):
        law = a.field.distribution(m) if m else None
        height = height * (np.hypot(law.std(), law.mean() * (m <= a.listed)) if law else 1)
        result += np.expm1(height) if m and a.is_relative else height / least
    return result


def _oscillation(blocks: Blocks, parameters: int) -> Floats:
    """By cell, the expected misfit of a over its mean and its least a_0."""
    (mean, *modes), law = blocks.samples(parameters), blocks.model.field.distribution
    missed = sum(law(m).std() ** 2 * a.misfit for m, a in enumerate(modes, 1))
    square = mean.extreme * np.maximum(mean.projected.mean(axis=1), mean.extreme)
    if blocks.model.coefficient.is_relative:
        return mean.misfit / square + np.expm1(missed)
    return (mean.misfit + missed) / square


def _kinks(r: Residuals, excess: Floats) -> Floats:
    """The energy times the excess, (solutions, cells)."""
    blocks, space, cells = r.blocks, r.blocks.space, np.flatnonzero(excess)
    weight = excess * blocks.samples(0)[0].projected.mean(axis=1)
    matrix = blocks.assemble(1, blocks.scheme.uniform(weight))
    scale = (weight * blocks.grid.volumes ** (1 - 2 / blocks.grid.dim))[cells]
    result = np.zeros((len(r.local), blocks.grid.num_cells))
    unknowns = space.unknowns(space.cell_nodes[cells].T)
    for kinks, values in zip(result, r.local, strict=True):
        # The form gives the sum; the cells share it by how much the solution varies on them.
        shares = scale * sum(
            (nodal.var(axis=0) + 1e-12 * nodal.mean(axis=0) ** 2).sum(axis=1)
            for nodal in (row[unknowns] for row in values)
        )
        energy, whole = total(r.comm, [sum(row @ (matrix @ row) for row in values), shares.sum()])
        kinks[cells] = shares * (abs(energy) / whole if whole else 0)
    of_mean = np.maximum(blocks.mean_energies(r.local).sum(axis=1), 1e-300)
    return result * (r.energies.sum(axis=1) / of_mean)[:, None]


def _rough_loads(r: Residuals) -> Floats:
    """The squared energy errors of loads that the mesh is too coarse for, (solutions, cells)."""
    blocks, space, mean = r.blocks, r.blocks.space, r.blocks.stiffness(0)[0]
    result = np.zeros((len(r.local), blocks.grid.num_cells))
    for by_cell, load, values in zip(result, blocks.loads, r.local, strict=True):
        if blocks.num_free <= space.block:
            # With one free node, all detail residuals can vanish though the error is large.
            inner = values[0] * blocks.free
            by_cell += 0.1 * r.comm.allreduce(inner @ mean @ inner) / blocks.grid.global_cells
        if largest(r.comm, load.roughness):
            diagonal = space.halo.summed(mean.diagonal()).reshape(-1, space.block).min(axis=1)
            by_cell += _POINCARE * load.roughness / diagonal[space.cell_nodes.T].mean(axis=0)
    return result * np.exp(blocks.model.coefficient.log_variance)  # E[1 / a] over 1 / a_0


def _quadrature_error(r: Residuals, jump: Floats, excess: Floats, kinks: Floats) -> Floats:
    """By cell. The source's error meets the dual solution, and the goal's the primal one."""
    space, by_cell, cut = r.blocks.space, np.zeros(len(jump)), np.flatnonzero(jump > 1e-12)
    paired = np.sqrt(kinks[0, cut] * kinks[1, cut]) / excess[cut]
    by_cell[cut] = _MISPLACED * paired * jump[cut] / (1 + jump[cut] / 2)
    for load, other in zip(r.blocks.loads, reversed(r.local), strict=True):
        cells = np.flatnonzero(load.defects.any(axis=0))
        values = other[0][space.unknowns(space.cell_nodes[cells])]
        by_cell[cells] += load.defects[0, cells] * np.abs(values).max(axis=(1, 2))
        by_cell[cells] += load.defects[1, cells] * np.ptp(values, axis=1).max(axis=1)
    return by_cell
