"""PETSc's CG for a block operator, and the checks that all Krylov solves share."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats, Mask
from ..errors import SolverError
from ..parallel import Halo
from .options import PetscOptions


class _Shell(NamedTuple):
    product: Callable[[Floats], Floats]
    shape: tuple[int, int]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.product(x.array_r.reshape(self.shape)).ravel()


def shell(halo: Halo, free: Mask, share: Callable[[Floats], Floats], blocks: int) -> PETSc.Mat:
    """The matrix with identity rows for the unknowns that are not `free`. Collective.

    `share` gives this rank's cells' share of its product with an array (blocks, local unknowns).
    """
    free = free[: halo.owned]

    def product(x: Floats) -> Floats:
        return np.where(free, halo.collect(share(halo.spread(x * free))), x)

    sizes, context = ((blocks * halo.owned, None),) * 2, _Shell(product, (blocks, halo.owned))
    return PETSc.Mat().createPython(sizes, context, comm=halo.comm).setUp()


class _Preconditioner(NamedTuple):
    solve: Callable[[Floats, Floats], None]
    shape: tuple[int, int]

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solve(x.array_r.reshape(self.shape), y.array_w.reshape(self.shape))


class BlockCG:
    """CG on arrays of the given `shape`, (blocks, owned unknowns). All is collective.

    It takes `matrix` over. `precondition(loads, out)` gets all blocks at once.
    """

    def __init__(
        self, matrix: PETSc.Mat, precondition: Any, shape: tuple[int, int], options: PetscOptions
    ) -> None:
        self.matrix, self._options = matrix, options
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
        """The solution, to an absolute tolerance."""
        if not {"ksp_rtol", "ksp_atol"} & self._options.values.keys():
            self.ksp.setTolerances(atol=max(tolerance * self.measures_energy, 1e-140))
        with self._options.applied():  # some options fail only now
            return converged_solutions(self.ksp, load.reshape(1, -1)).reshape(load.shape)

    def close(self) -> None:
        """Free the PETSc objects."""
        self.ksp.destroy()
        self.matrix.destroy()


def converged_solutions(ksp: PETSc.KSP, loads: Floats) -> Floats:
    """Solve for each row of `loads` in turn, or raise `SolverError`. Collective."""
    result = np.zeros(loads.shape)
    for pair in zip(np.require(loads, requirements=["C", "W"]), result, strict=True):
        vectors = [PETSc.Vec().createWithArray(array, comm=ksp.comm) for array in pair]
        try:
            ksp.solve(*vectors)
        finally:
            for vector in vectors:
                vector.destroy()
        _check_converged(ksp)
    return result


def _check_converged(ksp: PETSc.KSP) -> None:
    if (reason := ksp.getConvergedReason()) < 0:
        names = {v: name for name, v in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        hint = "; is the form coercive for all parameters?" if "INDEFINITE" in names[reason] else ""
        raise SolverError(
            f"the linear solver failed with {names[reason]} after "
            f"{ksp.getIterationNumber()} iterations{hint}"
        )
