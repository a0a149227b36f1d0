"""A mesh and an index set for a problem."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import dolfinx

from ..errors import InputError
from ..linalg.options import PetscOptions
from ..problem import Problem, model_of
from ..stochastic.indices import IndexSet, check_product
from ..system.parametric_system import ParametricSystem
from .memory import check_memory
from .stage import Stage, operator_kind


class Discretization:
    """The space X (x) span{P_nu} on the problem's starting mesh. Making one is collective.

    `refine` gives the next one, which carries the last solutions as starting guesses.

    Args:
        problem: What is to be solved.
        indices: The multi-indices. The default is the zero index and e_1. Uncertain Dirichlet
            values add their own, and a log-normal field adds all predecessors.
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
        model = model_of(problem)
        if indices is None:
            indices = [] if problem.num_parameters == 0 else [(1,)]
        options = PetscOptions.of(petsc_options, petsc_options_prefix)
        self.problem = problem
        self.indices = operator_kind(model).admissible(model, IndexSet(indices))
        if (used := self.indices.num_parameters) > (available := model.in_view(used)):
            raise InputError(f"the indices use {used} parameters; the problem has {available}")
        check_product(len(self.indices), available)
        check_memory(model, model.grid, model.degree, self.indices)
        self._stage = Stage(
            ParametricSystem(model, model.grid, model.degree, options), self.indices
        )

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh, without ghost cells."""
        return self._stage.system.grid.mesh

    @property
    def cells(self) -> int:
        """The number of cells on all ranks."""
        return self._stage.system.grid.global_cells

    @property
    def dofs(self) -> int:
        """The number of unknowns: indices times spatial unknowns off the Dirichlet boundary."""
        return len(self.indices) * self._stage.system.num_free

    def __repr__(self) -> str:
        sizes = f"{self.cells} cells, {len(self.indices)} indices, {self.dofs} unknowns"
        return f"Discretization({sizes})"


def stage_of(discretization: Discretization) -> Stage:
    """What stands behind a discretization."""
    return discretization._stage  # noqa: SLF001


def discretization_of(problem: Problem, stage: Stage) -> Discretization:
    """The face of a later stage."""
    result = Discretization.__new__(Discretization)
    result.problem, result.indices, result._stage = problem, stage.indices, stage  # noqa: SLF001
    return result
