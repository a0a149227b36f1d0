"""A mesh and an index set for a problem."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from ..arrays import Floats, Mask
from ..errors import InputError
from ..problem import Problem
from ..stochastic.coupling import Coupling
from ..stochastic.indices import IndexSet
from .blocks import Blocks
from .kronecker import by_unknown, residual
from .memory import check_memory
from .options import PetscOptions


class Discretization:
    """The space X (x) span{P_nu} on the problem's starting mesh. Making one is collective.

    `refine` gives the next one, which carries the last solutions as starting guesses.

    Args:
        problem: What is to be solved.
        indices: The multi-indices. The default is the zero index and e_1.
        petsc_options: Options of the CG solver, as in DOLFINx's `LinearProblem`. Any that start
            with `mean_` replace the built-in solver of A_0 by a KSP, such as `mean_pc_type`.
        petsc_options_prefix: Their prefix in PETSc's database.
    """

    def __init__(
        self,
        problem: Problem,
        indices: Iterable[Sequence[int]] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sgfem_",
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {problem!r:.60}")
        if indices is None:
            indices = [] if problem.num_parameters == 0 else [(1,)]
        options = PetscOptions.of(petsc_options, petsc_options_prefix)
        chosen = IndexSet(indices)
        check_memory(problem, problem._grid, problem.degree, chosen)
        self._set(Blocks(problem, problem._grid, problem.degree, options), chosen, [], ())

    def _set(
        self, blocks: Blocks, indices: IndexSet, guesses: list[Floats], errors: Sequence[float]
    ) -> None:
        self.problem, self.indices, self._blocks = blocks.problem, indices, blocks
        available = self.problem.num_parameters
        if available is not None and indices.num_parameters > available:
            raise InputError(
                f"the indices use {indices.num_parameters} parameters; the problem has {available}"
            )
        # For the primal and the dual problem: coefficients of the first indices, expected errors.
        self._guesses, self._expected_errors = guesses, tuple(errors)

    @classmethod
    def _of(
        cls, blocks: Blocks, indices: IndexSet, guesses: list[Floats], errors: Sequence[float]
    ) -> "Discretization":
        result = cls.__new__(cls)
        result._set(blocks, indices, guesses, errors)
        return result

    def _refined(
        self, bisected: Mask, fields: list[Floats], errors: Sequence[float]
    ) -> "Discretization":
        blocks, lineage = self._blocks.refined(bisected)
        guesses = blocks.space.transfer(self._blocks.space, lineage, fields)
        return self._of(blocks, self.indices, guesses, errors)

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh, without ghost cells."""
        return self._blocks.grid.mesh

    @property
    def cells(self) -> int:
        """The number of cells on all ranks."""
        return self._blocks.grid.global_cells

    @property
    def dofs(self) -> int:
        """The number of unknowns: indices times spatial unknowns off the Dirichlet boundary."""
        return len(self.indices) * self._blocks.num_free

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling(self.indices, self.indices, self.problem.coefficient.distribution)

    def _residual(self, which: int, field: Floats) -> Floats:
        """The residual of load number `which` for coefficients (indices, owned unknowns)."""
        blocks, halo = self._blocks, self._blocks.space.halo
        matrices = blocks.stiffness(self.indices.num_parameters)
        columns = by_unknown(halo.spread(field))
        local = residual(self._coupling, blocks.loads[which].coarse, matrices, columns)
        return np.ascontiguousarray(halo.collect(local))

    def __repr__(self) -> str:
        return (
            f"Discretization({self.cells} cells, {len(self.indices)} indices, {self.dofs} unknowns)"
        )
