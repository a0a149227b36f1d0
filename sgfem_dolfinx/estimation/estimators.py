"""The paper's spatial estimators. All are collective.

r is a solution's residual, phi_j are the detail functions, and B_0 is the form at the mean. Where
an estimator squares r, it also pairs the primal r with the dual one: that is the signed estimate.
"""

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats
from ..linalg.krylov import converged_solutions
from ..linalg.matrices import single_matrix
from ..parallel import total
from .residuals import Indicators, LevelResiduals, Residuals


def two_level(r: Residuals) -> Indicators:
    """mu_j^2 = the sum over the columns of r(phi_j)^2 / B_0(phi_j, phi_j)."""
    weights = np.where(r.level.active, 1 / r.level.diagonal, 0.0)
    squares = [_summed_products(s.residuals, s.residuals) * weights for s in r.solutions]
    partner = r.dual or r.primal
    signed = float(_summed_products(r.primal.residuals, partner.residuals) @ weights)
    return Indicators(details=np.array(squares), signed=signed)


def hierarchical(r: Residuals) -> Indicators:
    """mu^2 = B_0(e, e), where B_0(e, v) = r(v) for all v in the detail space.

    The detail functions share it in proportion to e_j^2 B_0(phi_j, phi_j).
    """
    residuals = [solution.residuals for solution in r.solutions]
    errors = solved_on_details(r.level, residuals, rtol=1e-7)
    energies = total(r.comm, list(map(np.vdot, residuals, errors)))
    weights = np.array([_summed_products(e, e) * r.level.diagonal for e in errors])
    scales = energies / np.maximum(total(r.comm, weights.sum(axis=1)), 1e-300)
    primal_error, partner = errors[0], r.dual or r.primal
    signed = float(np.vdot(primal_error, partner.residuals))
    return Indicators(details=weights * scales[:, None], signed=signed)


#: By the name that the setting `estimator` has.
ESTIMATORS = {"two-level": two_level, "hierarchical": hierarchical}


def _summed_products(left: Floats, right: Floats) -> Floats:
    """For two arrays (columns, unknowns), the sum of their products over the columns."""
    return np.einsum("kn,kn->n", left, right)


def solved_on_details(level: LevelResiduals, loads: list[Floats], rtol: float) -> list[Floats]:
    """B_0^-1 on the detail space, by CG, for each array of loads (rows, owned unknowns)."""
    halo = level.system.detail.layout.halo
    is_active = halo.spread(level.active.astype(float)) > 0
    matrix = single_matrix(halo, is_active, level.system.detail_stiffness)
    ksp = PETSc.KSP().create(halo.comm)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.getPC().setType(PETSc.PC.Type.JACOBI)  # detail spaces are well conditioned
    ksp.setTolerances(rtol=rtol, atol=1e-140)
    try:
        return [converged_solutions(ksp, np.where(level.active, load, 0.0)) for load in loads]
    finally:
        ksp.destroy()
        matrix.destroy()
