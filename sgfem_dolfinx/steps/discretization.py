"""A mesh and an index set for a problem."""

from collections.abc import Iterable, Mapping, Sequence

import dolfinx

from ..chaos.level import ChaosLevel
from ..chaos.method import first_level
from ..linalg.options import PetscOptions
from ..problem import Problem, chaos_model_of
from ..system.parametric_system import ParametricSystem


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
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str = "sgfem_",
    ) -> None:
        model = chaos_model_of(problem)
        options = PetscOptions.of(petsc_options, petsc_options_prefix)
        system = ParametricSystem(model, model.grid, model.degree, options)
        self._level = first_level(system, indices)
        self.problem = problem
        self.indices = self._level.indices

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh, without ghost cells."""
        return self._level.system.grid.mesh

    @property
    def cells(self) -> int:
        """The number of cells on all ranks."""
        return self._level.system.grid.global_cells

    @property
    def dofs(self) -> int:
        """The number of unknowns: indices times spatial unknowns off the Dirichlet boundary."""
        return self._level.dofs

    def __repr__(self) -> str:
        sizes = f"{self.cells} cells, {len(self.indices)} indices, {self.dofs} unknowns"
        return f"Discretization({sizes})"


def level_of(discretization: Discretization) -> ChaosLevel:
    """The level that stands behind a discretization."""
    return discretization._level  # noqa: SLF001


def discretization_of(problem: Problem, level: ChaosLevel) -> Discretization:
    """The public face of a later level."""
    result = Discretization.__new__(Discretization)
    result.problem = problem
    result.indices = level.indices
    result._level = level  # noqa: SLF001
    return result
