"""The two-level and the hierarchical error estimator."""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats, Mask
from ..errors import choice, integer
from ..galerkin.kronecker import by_unknown, residual
from ..galerkin.matrices import single_matrix
from ..galerkin.mean_solver import converged_solutions
from ..galerkin.solver import Solution
from ..parallel import Halo, one_thread_per_rank, total
from ..spatial.boundary import fixed_unknowns, unresolved_data
from ..stochastic.coupling import Coupling
from ..stochastic.indices import MAX_PARAMETERS, Index, shifted
from .blind_spots import BlindSpots
from .stiff_details import hidden_errors, stretch_factors

ESTIMATORS = ("two-level", "hierarchical")
#: The default look-ahead, and how many further modes get a first-order look.
EXTRA_PARAMETERS, PROBED_MODES = 2, 10
_COLUMNS_AT_ONCE = 24
_USUAL_STIFFENING = 3  # up to this B_0(u, u) / B(u, u), B_0 stands in well for B


@dataclass(frozen=True, eq=False)
class EnergyEstimate:
    """The estimated energy error of one solution: mu for the primal, zeta for the dual."""

    #: The squared indicators of this rank's edges, in the order of the mesh's owned edges.
    edge_indicators: Floats = field(repr=False)
    #: The squared indicators of `Estimate.detail_indices`.
    index_indicators: Floats = field(repr=False)
    #: The root of the sum of all ranks' `edge_indicators`.
    space: float
    #: The root of the sum of the `index_indicators`.
    param: float
    #: What the linear solver left.
    algebraic: float

    @property
    def total(self) -> float:
        """The root of the sum of the three parts' squares."""
        return float(np.linalg.norm([self.space, self.param, self.algebraic]))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. The dual and the goal's entries are None without a goal."""

    solution: Solution
    primal: EnergyEstimate
    dual: EnergyEstimate | None
    #: The candidates for the index set.
    detail_indices: list[Index] = field(repr=False)
    #: The part of the goal's error that comes from Dirichlet data and quadrature.
    data_error: float
    #: The goal value plus the signed estimate of its error.
    corrected_goal_value: float | None
    _data_indicators: Floats = field(repr=False)

    @property
    def error_estimate(self) -> float:
        """mu zeta + `data_error`, for the mean of the goal; without a goal, mu."""
        if self.dual is None:
            return self.primal.total
        rounding = 1e-14 * abs(self.solution.goal_value or 0.0)
        return self.primal.total * self.dual.total + self.data_error + rounding

    @property
    def _parts(self) -> list[EnergyEstimate]:
        return [part for part in (self.primal, self.dual) if part is not None]


@one_thread_per_rank()
def estimate(
    solution: Solution, *, extra_parameters: int | None = None, estimator: str = "two-level"
) -> Estimate:
    """Estimate the errors of a solution from its residuals r. Collective.

    mu^2 is the sum of r(phi_j P_nu)^2 / B_0(phi_j, phi_j) over detail functions and indices,
    plus the sum of r_nu^T A_0^-1 r_nu over the detail indices. The manual's page on the method
    lists what is added for data that the mesh does not resolve.

    Args:
        solution: What `solve` returned.
        extra_parameters: How many parameters past the last active one the detail indices use.
            The default takes 2, and the first-order indices of 10 more. Modes that come as a list
            are all looked at in any case.
        estimator: `"hierarchical"` solves with B_0 on the detail space instead of its diagonal.
    """
    hierarchical = choice("estimator", estimator, ESTIMATORS) == "hierarchical"
    candidates = _detail_indices(solution, extra_parameters)
    blocks, active = solution.discretization._blocks, solution.discretization.indices.num_parameters
    local = [blocks.space.halo.spread(values) for values in solution._fields]
    columns = [by_unknown(values) for values in local]
    products = _parametric_products(solution, columns, candidates)
    on_edges, signed, data = _spatial_indicators(solution, columns, hierarchical)
    blind_spots = BlindSpots(blocks, max(active, *map(len, candidates), 0), local)
    if solution.dual is not None:
        data = data + blind_spots.quadrature_error()
    *squares, signed, data_error = total(
        blocks.grid.comm, [*(e.sum() for e in on_edges), signed, data.sum()]
    )
    parts = []
    for i, algebraic in enumerate(solution._algebraic_errors):
        energy = blocks.grid.comm.allreduce(
            np.vdot(columns[i], blocks.stiffness(0)[0] @ columns[i])
        )
        unresolved = blind_spots.energy_error(i, squares[i], energy)
        if unresolved is not None:
            on_edges[i] = on_edges[i] + unresolved
            squares[i] += blocks.grid.comm.allreduce(unresolved.sum())
        by_index = np.maximum(products[i, i], 0) * _stiffening(solution, i, energy)
        parts.append(
            EnergyEstimate(
                on_edges[i],
                by_index,
                float(squares[i] ** 0.5),
                float(by_index.sum() ** 0.5),
                algebraic,
            )
        )
    if solution.goal_value is None:
        return Estimate(solution, parts[0], None, candidates, 0.0, None, data)
    corrected = solution.goal_value + float(signed + products[0, 1].sum())
    return Estimate(solution, parts[0], parts[1], candidates, float(data_error), corrected, data)


def _stiffening(solution: Solution, which: int, mean_energy: float) -> float:
    """The factor by which B_0 understates the squared parametric error.

    Where a / a_0 comes close to zero, the solution and its error both gather at those parameters.
    """
    energy = solution.energy_norm**2
    if which and solution.dual is not None:
        energy = solution.dual._expansion(solution.discretization._blocks.loads[1].coarse).mean()
    return max(1.0, mean_energy / (_USUAL_STIFFENING * energy)) if energy > 0 else 1.0


def _detail_indices(solution: Solution, extra: int | None) -> list[Index]:
    problem, indices = solution.discretization.problem, solution.discretization.indices
    ahead = (
        EXTRA_PARAMETERS if extra is None else integer("extra_parameters", extra, 1, MAX_PARAMETERS)
    )
    near = problem._in_view(indices.num_parameters + ahead)
    far = problem._in_view(near + PROBED_MODES * (extra is None))
    return indices._neighbours(near) + [shifted((), m, 1) for m in range(near + 1, far + 1)]


def _parametric_products(
    solution: Solution, columns: list[Floats], candidates: list[Index]
) -> Floats:
    """B_0(e_i, e_j) for each detail index, with e_0 from the primal and e_1 from the dual."""
    discretization, count = solution.discretization, len(columns)
    blocks = discretization._blocks
    matrices = blocks.stiffness(max(map(len, candidates), default=0))
    distribution = blocks.problem.coefficient.distribution
    result = np.empty((count, count, len(candidates)))
    step = max(_COLUMNS_AT_ONCE // count, len(discretization.indices) // 2)
    for start in range(0, len(candidates), step):
        rows = slice(start, start + step)
        coupling = Coupling(candidates[rows], discretization.indices, distribution)
        residuals = np.empty((count, coupling.shape[0], blocks.space.halo.size))
        for load, values, out in zip(blocks.loads, columns, residuals, strict=True):
            residual(coupling, load.coarse, matrices, values, out)
        result[:, :, rows] = blocks.mean_solver.products(residuals)
    return result


def _spatial_indicators(
    solution: Solution, columns: list[Floats], hierarchical: bool
) -> tuple[list[Floats], float, Floats]:
    """Squared edge indicators; this rank's share of the signed estimate; the data's goal error."""
    discretization = solution.discretization
    blocks, detail = discretization._blocks, discretization._blocks.detail
    halo = detail.layout.halo
    samples = blocks.samples(discretization.indices.num_parameters)
    matrices = {m: detail.matrix(m, values) for m, values in enumerate(samples)}
    residuals = [
        halo.collect(
            residual(discretization._coupling, load.detail, matrices, detail.trial_data(values))
        )
        for load, values in zip(blocks.loads, columns, strict=True)
    ]
    del matrices
    fixed, boundary_values = fixed_unknowns(detail.layout, blocks.problem._fixed)
    active = detail.is_new & ~fixed[: halo.owned]
    needs_solve = blocks.scheme.needs_solve
    stiffness = detail.stiffness(samples[0]) if needs_solve or hierarchical else None
    diagonal = halo.collect(
        detail.diagonal(samples[0]) if stiffness is None else stiffness.diagonal()
    )
    if hierarchical:
        squares, signed = _hierarchical(halo, stiffness, residuals, active, diagonal)
    else:
        weights = active / diagonal
        squares = [np.einsum("kn,kn->n", r, r) * weights for r in residuals]
        signed = float(np.einsum("kn,kn->n", residuals[0], residuals[-1]) @ weights)
    if needs_solve:
        hidden = hidden_errors(
            blocks, stiffness, ~fixed, residuals, squares, solution._algebraic_errors
        )
        squares = [a + b for a, b in zip(squares, hidden, strict=True)]
    elif not hierarchical:
        factors = stretch_factors(detail.layout)
        squares = [values * factors for values in squares]
    # Where Dirichlet data is not yet represented, the correction is known without a solve.
    unknowns = np.flatnonzero(detail.is_new & fixed[: halo.owned])
    gaps = boundary_values[unknowns] - detail.interpolate(columns[0][:, 0], unknowns)
    between = unresolved_data(detail.layout, blocks.problem._fixed, blocks.space.basis.degree + 1)
    squares[0][unknowns] = (gaps**2 + between[unknowns]) * diagonal[unknowns]
    effects = np.zeros(halo.owned)
    effects[unknowns] = gaps * residuals[-1][0, unknowns]
    # One refinement recovers at least half of the data's error.
    data = detail.on_edges(2 * (np.abs(effects) + np.sqrt(between) * np.abs(residuals[-1][0])))
    return [detail.on_edges(values) for values in squares], signed + effects.sum(), data


def _hierarchical(
    halo: Halo, share: sparse.csr_array, residuals: list[Floats], active: Mask, diagonal: Floats
) -> tuple[list[Floats], float]:
    """Solve B_0(e, v) = r(v) on the details; share out B_0(e, e) as e_j^2 B_0(phi_j, phi_j)."""
    matrix = single_matrix(halo, halo.spread(active.astype(float)) > 0, share)
    ksp = PETSc.KSP().create(halo.comm)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.getPC().setType(PETSc.PC.Type.JACOBI)  # detail spaces are well conditioned
    ksp.setTolerances(rtol=1e-7, atol=1e-140)
    try:
        errors = [converged_solutions(ksp, r * active) for r in residuals]
    finally:
        ksp.destroy()
        matrix.destroy()
    squares = []
    for r, e in zip(residuals, errors, strict=True):
        shares = np.einsum("kn,kn->n", e, e) * diagonal
        energy, whole = total(halo.comm, [np.sum(r * e), shares.sum()])
        squares.append(shares * (energy / whole if whole else 0))
    return squares, float(np.sum(errors[0] * residuals[-1]))
