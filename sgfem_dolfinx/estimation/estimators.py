"""The paper's estimators. All are collective.

Each also pairs the primal and the dual residual where it squares one, for the signed estimate.
"""

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats
from ..linalg.krylov import converged_solutions
from ..linalg.matrices import single_matrix
from ..parallel import total
from .residuals import Indicators, Residuals, SolvedLevel


def two_level(r: Residuals) -> Indicators:
    """mu_j^2 = the sum over the indices nu of r(phi_j P_nu)^2 / B_0(phi_j, phi_j)."""
    residuals, weights = r.on_details, r.active / r.level.diagonal
    squares = np.array([_summed(each, each) * weights for each in residuals])
    return Indicators(details=squares, signed=_summed(residuals[0], residuals[-1]) @ weights)


def hierarchical(r: Residuals) -> Indicators:
    """mu^2 = B_0(e, e), where B_0(e, v) = r(v) for all v in the detail space.

    The detail functions share it in proportion to e_j^2 B_0(phi_j, phi_j).
    """
    errors = solved_on_details(r.level, r.on_details, rtol=1e-7)
    shares = np.array([_summed(e, e) * r.level.diagonal for e in errors])
    energies = total(r.comm, list(map(np.vdot, r.on_details, errors)))
    scales = energies / np.maximum(total(r.comm, shares.sum(axis=1)), 1e-300)
    return Indicators(details=shares * scales[:, None], signed=np.vdot(errors[0], r.on_details[-1]))


def parametric(r: Residuals) -> Indicators:
    """mu_nu^2 = r_nu^T A_0^-1 r_nu, for the residual r_nu on X (x) P_nu of each detail index.

    The operator does the solves, as one that is not affine has a measure of its own.
    """
    return Indicators(indices=r.on_indices.squares, signed=r.on_indices.signed / r.comm.size)


def _summed(left: Floats, right: Floats) -> Floats:
    return np.einsum("kn,kn->n", left, right)


def solved_on_details(level: SolvedLevel, loads: list[Floats], rtol: float) -> list[Floats]:
    """B_0^-1 on the detail space, for loads of shape (rows, owned unknowns)."""
    halo = level.system.detail.layout.halo
    active = halo.spread(level.active.astype(float)) > 0
    matrix = single_matrix(halo, active, level.system.detail_stiffness)
    ksp = PETSc.KSP().create(halo.comm)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.getPC().setType(PETSc.PC.Type.JACOBI)  # detail spaces are well conditioned
    ksp.setTolerances(rtol=rtol, atol=1e-140)
    try:
        return [converged_solutions(ksp, load * level.active) for load in loads]
    finally:
        ksp.destroy()
        matrix.destroy()
