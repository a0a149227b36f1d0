"""All that the solver, the estimator and the memory model may know of the bilinear form B."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from petsc4py import PETSc

from ..arrays import Floats
from ..assembly.loads import LoadVectors
from ..model import Model
from ..stochastic.indices import Index, IndexSet
from .blocks import Blocks


class Operator(ABC):
    """B on X (x) span{P_nu}, for the `blocks` of X and the `indices` nu. All is collective.

    Each kind of random field has one, and `stage.OPERATORS` says which. Solutions are arrays
    (indices, unknowns); lists of them go with `blocks.loads`, the primal one first.
    """

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        self.blocks, self.indices = blocks, indices

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """What applies B, with identity rows for Dirichlet unknowns. The caller destroys it."""

    @abstractmethod
    def precondition(self, loads: Floats, out: Floats) -> None:
        """Apply a symmetric approximation of its inverse, on the owned unknowns."""

    @abstractmethod
    def residual(self, load: LoadVectors, owned: Floats) -> Floats:
        """r = L - B(u, .) on this very space, on the owned unknowns."""

    @abstractmethod
    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """r(phi_j P_nu) for the detail functions, each (indices, their owned unknowns)."""

    @abstractmethod
    def index_residuals(self, local: list[Floats], candidates: list[Index]) -> Iterator[Floats]:
        """This rank's cells' share of r on X (x) P_nu, for the candidates nu, in the scaling in
        which A_0^-1 measures it. It comes in batches (solutions, candidates, local unknowns)."""

    def foresee(self, parameters: int) -> None:  # noqa: B027
        """Raise now what a later level with so many parameters would."""

    def warnings(self, in_view: int | None) -> list[str]:
        """Those of a last level. If modes past the view count, `in_view` says where it ends."""
        return []

    @staticmethod
    @abstractmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        """Its own memory, given that of the `mean` problem and of one spatial `matrix`."""
