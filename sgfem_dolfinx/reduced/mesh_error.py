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
from ..estimation.residuals import (
    Columns,
    Indicators,
    LevelResiduals,
    Residuals,
    detail_diagonal,
    needs_enriched_solve,
)
from ..estimation.safeguards import OF_MESH
from ..estimation.totals import Totals, totals
from ..parallel import total
from ..stochastic.monomials import Monomial
from ..system.loads import LevelLoad, evaluated
from ..system.negative_terms import negative_terms
from ..system.parametric_system import ParametricSystem
from ..system.samples import Sampler, by_number
from .full_solves import FullSolutions
from .modes import look_ahead
from .nonlinear_errors import OnDetail, localised, with_remainder
from .point_solvers import as_rows, images_of
from .pool import Pool, Probes, root_mean_square
from .softness import cell_ratios

#: A squared error below this share of its solution's energy is noise, and must not set the weights.
_NOISE = 1e-14
_TINY = 1e-140


@dataclass(frozen=True, eq=False)
class ProbeColumns:
    """`FewColumns` explains the attributes and methods. The columns are the probes."""

    system: ParametricSystem
    full: FullSolutions
    energy_weights: Floats
    goal_weights: Floats

    @property
    def values(self) -> Floats:
        return self.full.values

    def _inputs(self, samples: Sampler | None) -> list[InputValues]:
        if samples is None or samples is self.system.samples:
            return self.full.inputs
        return samples.realisations(self.full.centred)

    def load(self, load: LevelLoad) -> Floats:
        at_points = zip(self.full.centred, self._inputs(load.samples), strict=True)
        return np.array([load.realised(by_number(row), inputs) for row, inputs in at_points])

    def images(
        self, assemble: Callable[[InputValues], sparse.csr_array], samples: Sampler, values: Floats
    ) -> Floats:
        at_points = enumerate(self._inputs(samples))
        images = [images_of([assemble(inputs)], values[:, [i]]) for i, inputs in at_points]
        return np.concatenate(images, axis=1)

    def product(self, f: Floats, g: Floats) -> Floats:
        return np.einsum("pck,pck->pc", f, g)

    def dual_residuals(self) -> Floats:
        return _detail_residuals(self.system, self.full)[1:]


def mesh_errors(
    system: ParametricSystem, pool: Pool, probes: Probes, estimator: str
) -> tuple[list[Totals], Floats]:
    """The estimate for each output; and the signed estimates of their means' errors."""
    full = probes.full
    layout = system.detail.layout
    is_fixed, _ = fixed_unknowns(layout, system.model.fixed)
    is_free = ~is_fixed[: layout.halo.owned]
    solves = needs_enriched_solve(system)
    weights = np.where(system.detail.is_new & is_free, 1 / detail_diagonal(system, solves), 0.0)
    stiffness_ratios = full.nodal_ratios[:, system.space.cell_unknowns().T].max(axis=1)
    # The rows of fixed nodes hold fluxes, which keep their size.
    node_scales = np.where(is_free, _node_scales(system, full, stiffness_ratios), 1.0)
    residuals = _detail_residuals(system, full)
    remainders = _remainders(system, probes, errors=residuals[0] * weights * node_scales**2)
    residuals *= node_scales
    if solves:
        _remove_coarse_part(system, as_rows(residuals), is_free)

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
            stiffness_ratios=stiffness_ratios,
        )
        for i, load in enumerate(system.loads)
    )
    in_view = full.centred.shape[1]
    level = LevelResiduals(
        system,
        primal,
        duals,
        columns_of=functools.partial(_columns_of, full.centred, scales[0]),
        few_columns=lambda: ProbeColumns(system, full, column_weights, probes.mesh_weights),
        active_parameters=in_view,
        parameters_in_view=look_ahead(system.model, in_view),
        is_hierarchical=estimator == "hierarchical",
    )
    estimates = []
    for position, dual in enumerate(duals, start=1) if duals else [(0, None)]:
        r = Residuals(level, primal, dual)
        no_candidates = Indicators(indices=np.zeros((len(r.solutions), 0)))
        norms = pool.norms[[0, position]].tolist()
        estimate = totals(r, ESTIMATORS[estimator](r) + no_candidates, OF_MESH, norms)
        goal = position - 1
        if goal in remainders:
            if any(term.is_maximum for term in system.model.goal_loads[goal].nonlinear):
                estimate = localised(system, estimate)
            estimate = with_remainder(system, estimate, remainders[goal])
        estimates.append(estimate)

    # The estimator's signed sum has the columns' weights, where a mean needs the probes' own.
    with_column_weights = np.sum(pairings * scales[0] * scales[1:], axis=1)
    corrections = pairings @ probes.weights - with_column_weights
    signed = np.array([estimate.signed for estimate in estimates[: len(duals)]])
    return estimates, signed + corrections


def _remainders(system: ParametricSystem, probes: Probes, errors: Floats) -> dict[int, float]:
    """For each nonlinear goal, the root mean square of `OnDetail.remainder` for u's `errors`."""
    remainders = {}
    for goal in system.nonlinear_goals:
        on_detail = OnDetail(system, probes.full)
        by_probe = [on_detail.remainder(goal, probe, error) for probe, error in enumerate(errors)]
        remainders[goal] = float(root_mean_square(np.array(by_probe), probes.mesh_weights))
    return remainders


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


def _detail_residuals(system: ParametricSystem, full: FullSolutions) -> Floats:
    """f(phi_j) - b_y(u, phi_j), and the same for each z: (solutions, probes, owned unknowns)."""
    detail, halo = system.detail, system.detail.layout.halo
    on_detail = OnDetail(system, full) if system.nonlinear_goals else None
    contributions = np.empty((*full.values.shape[:2], halo.size))
    for point, (row, inputs) in enumerate(zip(full.centred, full.inputs, strict=True)):
        loads = [load.realised(by_number(row), inputs, on_detail=True) for load in system.loads]
        for goal in system.nonlinear_goals:
            assert on_detail is not None
            loads[1 + goal] = loads[1 + goal] + on_detail.dual_load(goal, point)
        values = full.values[:, point]
        if system.is_symmetric or len(values) == 1:
            images = detail.images(inputs, values)
        else:
            images = np.vstack(
                [detail.images(inputs, values[:1]), detail.adjoint.images(inputs, values[1:])]
            )
        contributions[:, point] = loads - images
    return halo.collect(as_rows(contributions)).reshape(*contributions.shape[:2], halo.owned)


def _resonance(squares: Floats, energies: Floats) -> Floats:
    """The factors by which a negative term may raise the `squares` m, (solutions, probes).

    Near a resonance a solution is nearly the softest function, of energy E. The detail functions
    lower that energy by m, so the error is m / (1 - m / E).
    """
    return 1 / np.maximum(1 - squares / (energies + _TINY), 1 / fitted.MOST_RESONANCE)


def _node_scales(system: ParametricSystem, full: FullSolutions, diagonal_ratios: Floats) -> Floats:
    """The factors, (probes, owned unknowns), with which b_0 measures residuals as b_y would.

    A node's cells act in parallel, so it is as soft as the sum of their softened stiffnesses. The
    `diagonal_ratios`, (probes, cells), also see the terms without gradients.
    """
    of_gradients = [
        margin
        for margin in system.margins
        if margin.must_be_positive and margin.input not in system.model.robin
    ]
    around = system.detail.layout.around
    stiffness = np.maximum(system.cell_stiffness, 1e-200)
    at_mean = around(stiffness)
    scales = []
    for inputs, of_diagonal in zip(full.inputs, diagonal_ratios, strict=True):
        softest = np.minimum(cell_ratios(system, inputs, of_gradients), of_diagonal)
        scales.append(np.sqrt(at_mean / around(stiffness * softest)))
    return np.array(scales)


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
