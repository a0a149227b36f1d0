"""All that the solver, the estimator and the memory model may know of the bilinear form B."""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator
from typing import NamedTuple

from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..assembly.loads import LoadVectors
from ..model import Model
from ..stochastic.indices import Index, IndexSet
from .blocks import Blocks

#: Rows k, and the coefficients of P_k P_n for those and the indices n.
Terms = tuple[list[Index], sparse.coo_array]


class IndexErrors(NamedTuple):
    """What `Operator.index_errors` returns; the same on all ranks."""

    #: The squared energy errors, (solutions, candidates).
    squares: Floats
    #: The signed error of the goal.
    signed: float
    #: The correction of the quantity.
    terms: Terms


class Operator(ABC):
    """B on X (x) span{P_nu}, for the `blocks` of X and the `indices` nu. All is collective.

    Each kind of random field has one, and `stage.OPERATORS` says which. Solutions are arrays
    (indices, unknowns); lists of them go with `blocks.loads`, the primal one first.
    """

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        self.blocks, self.indices = blocks, indices

    @staticmethod
    def admissible(indices: IndexSet) -> IndexSet:
        """These indices, and any others that the operator needs beside them."""
        return indices

    def widened(self, candidates: list[Index]) -> list[Index]:
        """These detail indices, and any others without which they tell too little."""
        return candidates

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
    def measure(self, residual: Floats) -> float:
        """The energy error that such a residual stands for."""

    @abstractmethod
    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """The correction of the quantity by such a residual, as coefficients of the P_nu P_n."""

    @abstractmethod
    def energies(self, local: list[Floats]) -> Floats:
        """The solutions' energies, shared among their indices: (solutions, indices)."""

    @abstractmethod
    def sensitivities(self, local: list[Floats]) -> tuple[Floats, Floats]:
        """What a fine mode of variance 1 across the flow adds to B(u, z), for each pair of
        solutions; and for each solution, the zero index's part."""

    @abstractmethod
    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """r(phi_j P_nu) for the detail functions, each (indices, their owned unknowns), in the
        scaling in which B_0 measures it."""

    @abstractmethod
    def index_errors(self, local: list[Floats], candidates: list[Index]) -> IndexErrors:
        """What the residuals on X (x) P_k tell, for the candidates k."""

    @abstractmethod
    def far_terms(
        self, local: list[Floats], modes: range, heavy: int, seen: Container[Index], budget: float
    ) -> Iterator[Terms]:
        """The first-order effect of these modes on the quantity, for the rows that are not `seen`.

        It comes through the first `heavy` indices. Each mode may drop terms up to the `budget`.
        """

    def foresee(self, parameters: int) -> None:  # noqa: B027
        """Raise now what a later level with so many parameters would."""

    def warnings(self, in_view: int | None) -> list[str]:
        """Those of a last level. If modes past the view count, `in_view` says where it ends."""
        return []

    @staticmethod
    @abstractmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        """Its own memory, given that of the `mean` problem and of one spatial `matrix`."""
