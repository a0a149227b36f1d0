"""The mesh's error, from the spatial estimator at the probes. All is collective.

At a probe y the estimator, with b_y in place of the mean form b_0, gives the energy errors mu(y) of
u and zeta(y) of z. A goal's error is the root mean square of mu(y) zeta(y).

The estimator takes *columns*, and multiplies two roots of sums of squares. So the probes of u are
weighted by zeta(y), and those of z by mu(y), in such a way that the product is that same number.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues
from ..assembly.space import Space, fixed_unknowns
from ..estimation.estimators import ESTIMATORS
from ..estimation.residuals import Columns, Indicators, LevelResiduals, Residuals
from ..estimation.safeguards import OF_MESH
from ..estimation.totals import Totals, totals
from ..parallel import total
from ..stochastic.monomials import Monomial
from ..system.loads import LevelLoad, evaluated
from ..system.negative_terms import negative_terms
from ..system.parametric_system import ParametricSystem
from ..system.realisations import by_number, inputs_at
from ..system.samples import Sampler
from .full_solves import FullSolutions, as_rows
from .modes import look_ahead
from .pool import Pool, Probes
from .softness import cell_ratios

#: A squared error below this share of its solution's energy is noise, and must not set the weights.
_NOISE = 1e-14
_TINY = 1e-140


@dataclass(frozen=True, eq=False)
class ProbeColumns:
    """`FewColumns` explains the attributes and methods. The columns are the probes."""

    full: FullSolutions
    energy_weights: Floats
    goal_weights: Floats

    @property
    def system(self) -> ParametricSystem:
        return self.full.system

    @property
    def values(self) -> Floats:
        return self.full.values

    def _inputs(self, samples: Sampler | None) -> list[InputValues]:
        if samples is None or samples is self.system.samples:
            return self.full.inputs
        return inputs_at(samples, self.full.centred)

    def load(self, load: LevelLoad) -> Floats:
        at_points = zip(self.full.centred, self._inputs(load.samples), strict=True)
        return np.array([load.realised(by_number(row), inputs) for row, inputs in at_points])

    def images(
        self, assemble: Callable[[InputValues], sparse.csr_array], samples: Sampler, values: Floats
    ) -> Floats:
        images = [values[:, i] @ assemble(inputs) for i, inputs in enumerate(self._inputs(samples))]
        return np.stack(images, axis=1)

    def product(self, f: Floats, g: Floats) -> Floats:
        return np.einsum("pck,pck->pc", f, g)

    def dual_residuals(self) -> Floats:
        return _detail_residuals(self.full)[1:]


def mesh_errors(pool: Pool, probes: Probes, estimator: str) -> tuple[list[Totals], Floats]:
    """The estimate for each output; and the signed estimates of their means' errors."""
    full, system = probes.full, probes.full.system
    layout = system.detail.layout
    is_fixed, _ = fixed_unknowns(layout, system.model.fixed)
    is_free = ~is_fixed[: layout.halo.owned]
    residuals = _measured_in_mean_form(full, _detail_residuals(full), is_free)

    weights = np.where(system.detail.is_new & is_free, 1 / system.detail_diagonal, 0.0)
    squares = total(system.comm, np.einsum("spn,spn,n->sp", residuals, residuals, weights))
    if negative_terms(system) is not None:
        factors = _resonance(squares, full.energies)
        squares *= factors
        residuals *= np.sqrt(factors)[:, :, None]
    column_weights = _column_weights(squares + _NOISE * full.energies + _TINY, probes.mesh_weights)
    pairings = total(system.comm, np.einsum("pn,gpn,n->gp", residuals[0], residuals[1:], weights))

    scales = np.sqrt(column_weights)
    residuals *= scales[:, :, None]
    means = pool.points.weights @ pool.solutions.coordinates @ pool.basis.functions.T
    primal, *duals = (
        Columns(
            load=load,
            values=scales[i, :, None] * full.values[i],
            mean=means[i],
            residuals=residuals[i],
            energies=column_weights[i] * full.energies[i],
            algebraic_error=0.0,
            stiffness_ratios=full.diagonal_ratios,
        )
        for i, load in enumerate(system.loads)
    )
    in_view = full.centred.shape[1]
    level = LevelResiduals(
        system,
        primal,
        duals,
        columns_of=functools.partial(_columns_of, full.centred, scales[0]),
        few_columns=lambda: ProbeColumns(full, column_weights, probes.mesh_weights),
        active_parameters=in_view,
        parameters_in_view=look_ahead(system.model, in_view),
        is_hierarchical=estimator == "hierarchical",
    )
    estimates = []
    for position, dual in enumerate(duals, start=1) if duals else [(0, None)]:
        r = Residuals(level, primal, dual)
        no_candidates = Indicators(indices=np.zeros((len(r.solutions), 0)))
        norms = pool.norms[[0, position]].tolist()
        estimates.append(totals(r, ESTIMATORS[estimator](r) + no_candidates, OF_MESH, norms))

    # The estimator's signed sum has the columns' weights, where a mean needs the probes' own.
    with_column_weights = np.sum(pairings * scales[0] * scales[1:], axis=1)
    corrections = pairings @ probes.weights - with_column_weights
    return estimates, np.array(
        [estimate.signed for estimate in estimates[: len(duals)]]
    ) + corrections


def _columns_of(
    centred: Floats, scales: Floats, polynomial: Mapping[Monomial, Floats]
) -> Iterator[tuple[int, Floats]]:
    """A polynomial's value at each probe, with u's scale for that probe."""
    for column, (row, scale) in enumerate(zip(centred, scales, strict=True)):
        yield column, scale * evaluated(polynomial, by_number(row))


def _column_weights(squares: Floats, weights: Floats) -> Floats:
    """The squared scales of the columns, (solutions, probes).

    With the probes' weights w and the `squares` m of u and n of a z, u gets a = w n / (w . n) and z
    gets b = w m / (a . m). Then (a . m) (b . n) = w . (m n). For several goals, a is their mean.
    """
    of_primal, of_duals = squares[0], squares[1:]
    if len(of_duals) == 0:
        return weights[None]
    for_primal = weights * np.mean(of_duals.T / (of_duals @ weights), axis=1)
    for_duals = weights * of_primal / (for_primal @ of_primal)
    return np.array([for_primal, *[for_duals] * len(of_duals)])


def _detail_residuals(full: FullSolutions) -> Floats:
    """f(phi_j) - b_y(u, phi_j), and the same for each z: (solutions, probes, owned unknowns)."""
    system, halo = full.system, full.system.detail.layout.halo
    contributions = np.empty((*full.values.shape[:2], halo.size))
    for point, (row, inputs) in enumerate(zip(full.centred, full.inputs, strict=True)):
        loads = [load.realised(by_number(row), inputs, on_detail=True) for load in system.loads]
        contributions[:, point] = loads - system.detail.images(inputs, full.values[:, point])
    return halo.collect(as_rows(contributions)).reshape(*contributions.shape[:2], halo.owned)


def _resonance(squares: Floats, energies: Floats) -> Floats:
    """The factors by which a negative term may raise the `squares` m, (solutions, probes).

    Near a resonance a solution is nearly the softest function, of energy E. The detail functions
    lower that energy by m, so the error is m / (1 - m / E).
    """
    return 1 / np.maximum(1 - squares / (energies + _TINY), 1 / fitted.MOST_RESONANCE)


def _softest_ratios(full: FullSolutions) -> Floats:
    """Each cell's least stiffness at each probe, over that at the mean: (probes, cells)."""
    system = full.system
    of_gradients = [
        margin
        for margin in system.margins
        if margin.must_be_positive and margin.input not in system.model.robin
    ]
    ratios = [cell_ratios(system, inputs, of_gradients) for inputs in full.inputs]
    # The diagonal also sees the terms without gradients.
    return np.minimum(ratios, full.diagonal_ratios)


def _measured_in_mean_form(full: FullSolutions, residuals: Floats, is_free: Mask) -> Floats:
    """The residuals, scaled in place so that b_0 measures them as b_y would the true ones.

    A node's cells act in parallel, so it is as soft as the sum of their softened stiffnesses. The
    rows of fixed nodes hold fluxes, which keep their size.
    """
    system = full.system
    around = system.detail.layout.around
    stiffness = np.maximum(system.cell_stiffness, 1e-200)
    at_mean = around(stiffness)
    for probe, of_cells in enumerate(_softest_ratios(full)):
        scales = np.sqrt(at_mean / around(stiffness * of_cells))
        residuals[:, probe] *= np.where(is_free, scales, 1.0)
    if system.scheme.needs_solve:
        _remove_coarse_part(system, as_rows(residuals), is_free)
    return residuals


def _remove_coarse_part(system: ParametricSystem, residuals: Floats, is_free: Mask) -> None:
    """Replace each r(v) by r(v - I v) in place, where I interpolates in X.

    A true residual vanishes on X. A scaled one does not, and a solve on the whole enriched space
    would take that for a large smooth error.
    """
    coarse, fine = system.space, system.detail.layout
    assert isinstance(fine, Space)  # `Scheme` sees to it
    to_fine = system.detail.interpolation(np.arange(fine.halo.owned))
    to_coarse = fine.interpolation(coarse, np.arange(coarse.halo.owned))
    on_coarse = coarse.halo.collect((residuals * is_free) @ to_fine)
    on_coarse *= system.free[: coarse.halo.owned]
    residuals -= is_free * fine.halo.collect(on_coarse @ to_coarse)
