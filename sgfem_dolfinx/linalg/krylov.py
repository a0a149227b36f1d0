"""PETSc's CG for a block operator, and the checks that all Krylov solves have in common.

A *block* is one spatial vector, such as the coefficient of one index. PETSc sees an array
(blocks, owned unknowns) as one flat vector.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats, Mask
from ..errors import SolverError
from ..parallel import Halo
from .options import PetscOptions

#: An absolute tolerance that only a zero load meets, and whose square does not underflow.
LEAST_ATOL = 1e-140


class _Shell(NamedTuple):
    """The context of a PETSc matrix that is known by its `product` with arrays of this `shape`."""

    product: Callable[[Floats], Floats]
    shape: tuple[int, int]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.product(x.array_r.reshape(self.shape)).ravel()


def shell(
    halo: Halo, free: Mask, local_product: Callable[[Floats], Floats], blocks: int
) -> PETSc.Mat:
    """A matrix-free operator, with identity rows for the fixed unknowns. Collective.

    Args:
        halo: The layout of the unknowns over the ranks.
        free: Which local unknowns have no Dirichlet value.
        local_product: Gives this rank's contribution to the operator's product with an array
            (blocks, local unknowns).
        blocks: The number of spatial vectors.
    """
    free = free[: halo.owned]

    def product(x: Floats) -> Floats:
        local_x = halo.spread(np.where(free, x, 0.0))
        return np.where(free, halo.collect(local_product(local_x)), x)

    size = (blocks * halo.owned, None)  # PETSc adds up the global size
    context = _Shell(product, shape=(blocks, halo.owned))
    return PETSc.Mat().createPython((size, size), context, comm=halo.comm).setUp()


class _Preconditioner(NamedTuple):
    """The context of a PETSc preconditioner that calls `solve(loads, out)` on such arrays."""

    solve: Callable[[Floats, Floats], None]
    shape: tuple[int, int]

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solve(x.array_r.reshape(self.shape), y.array_w.reshape(self.shape))


class BlockCG:
    """Preconditioned CG on arrays (blocks, owned unknowns). All is collective.

    Args:
        matrix: The operator, which `close` destroys.
        precondition: `precondition(loads, out)` gets all blocks at once.
        shape: The arrays' shape.
        options: The user's options, which may choose another solver.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        precondition: Callable[[Floats, Floats], None],
        shape: tuple[int, int],
        options: PetscOptions,
    ) -> None:
        self.matrix = matrix
        self._options = options
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-11, max_it=1000)
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(_Preconditioner(precondition, shape))
        ksp.setOptionsPrefix(options.prefix)
        with ExitStack() as on_failure, options.applied():
            on_failure.callback(self.close)
            ksp.setFromOptions()
            if ksp.getType() != PETSc.KSP.Type.CG:
                ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
            ksp.setUp()
            on_failure.pop_all()
        #: Whether the residual norm is still that of the mean energy.
        self.measures_energy: bool = (
            ksp.getType() == PETSc.KSP.Type.CG
            and ksp.getNormType() == PETSc.KSP.NormType.NATURAL
            and ksp.getPC().getType() == PETSc.PC.Type.PYTHON
        )

    def solve(self, load: Floats, tolerance: float) -> Floats:
        """The solution, to an absolute `tolerance` in the mean energy norm.

        That is ignored if the user's options set a tolerance, or measure in another norm.
        """
        user_sets_tolerance = (
            "ksp_rtol" in self._options.values or "ksp_atol" in self._options.values
        )
        if not user_sets_tolerance:
            atol = max(tolerance, LEAST_ATOL) if self.measures_energy else LEAST_ATOL
            self.ksp.setTolerances(atol=atol)
        with self._options.applied():  # some options fail only now
            return converged_solutions(self.ksp, load.reshape(1, -1)).reshape(load.shape)

    def close(self) -> None:
        """Free the PETSc objects."""
        self.ksp.destroy()
        self.matrix.destroy()


def converged_solutions(ksp: PETSc.KSP, loads: Floats) -> Floats:
    """Solve for each row of `loads` in turn, or raise `SolverError`. Collective."""
    solutions = np.zeros(loads.shape)
    loads = np.require(loads, requirements=["C", "W"])  # so that PETSc can wrap its rows
    for load, solution in zip(loads, solutions, strict=True):
        load_vector = PETSc.Vec().createWithArray(load, comm=ksp.comm)
        solution_vector = PETSc.Vec().createWithArray(solution, comm=ksp.comm)
        try:
            ksp.solve(load_vector, solution_vector)
        finally:
            load_vector.destroy()
            solution_vector.destroy()
        _check_converged(ksp)
    return solutions


def _check_converged(ksp: PETSc.KSP) -> None:
    code = ksp.getConvergedReason()
    if code >= 0:
        return
    constants = vars(PETSc.KSP.ConvergedReason)
    names = {value: name for name, value in constants.items() if name.isupper()}
    reason = names[code]
    hint = "; is the form coercive for all parameters?" if "INDEFINITE" in reason else ""
    raise SolverError(
        f"the linear solver failed with {reason} after {ksp.getIterationNumber()} iterations{hint}"
    )
