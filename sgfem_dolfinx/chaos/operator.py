"""All that the solver, the estimator and the memory model may know of the bilinear form B."""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..linalg.kronecker import by_unknown
from ..model import Model
from ..parallel import total
from ..stochastic.coupling import Coupling, reached
from ..stochastic.indices import Index, IndexSet
from ..stochastic.monomials import Monomial
from ..system import coercivity
from ..system.load_expansion import LoadExpansion
from ..system.parametric_system import ParametricSystem

#: Rows k, and the coefficients of P_k P_n for those and the indices n.
Terms = tuple[Sequence[Index], sparse.coo_array]


class IndexErrors(NamedTuple):
    """What the detail indices tell of one goal; the same on all ranks."""

    #: The squared energy errors, (u and the goal's z, candidates).
    squares: Floats
    #: The signed error of the goal.
    signed: float
    #: The correction of the quantity.
    terms: Terms


class Pair(NamedTuple):
    """u and one goal's z, each (indices, local unknowns), for `Operator.far_terms`."""

    u: Floats
    z: Floats
    goal: LoadExpansion
    #: Only products with one of so many first indices matter.
    heavy: int
    #: Each mode may drop terms up to this.
    budget: float


class Operator(ABC):
    """B on X (x) span{P_nu}, for the `system` of X and the `indices` nu. All is collective.

    Each kind of random field has one, and `variants.variant_of` says which. Solutions are arrays
    (indices, unknowns); lists of them go with `loads`, the primal one first.
    """

    def __init__(
        self, system: ParametricSystem, indices: IndexSet, expansion: type[LoadExpansion]
    ) -> None:
        self.system, self.indices, self.expansion = system, indices, expansion

    @property
    def loads(self) -> list[LoadExpansion]:
        """The source, and then the goals."""
        return self.system.kept(
            "load expansions", lambda: list(map(self.expansion, self.system.loads))
        )

    @property
    def source(self) -> LoadExpansion:
        """F, the load of the primal problem."""
        return self.loads[0]

    @property
    def goals(self) -> list[LoadExpansion]:
        """The load of each dual problem."""
        return self.loads[1:]

    @staticmethod
    def admissible(model: Model, indices: IndexSet) -> IndexSet:
        """These indices, and any others that the operator and the Dirichlet values need."""
        return indices | reached(model.boundary_terms, [()], model.law)

    def widened(self, candidates: list[Index]) -> list[Index]:
        """These neighbours of the indices, and any others without which they tell too little.

        Products of parameters, and log-normal ones, leave residuals further off.
        """
        model, parameters = self.system.model, max(map(len, candidates), default=0)

        def far(terms: Iterable[Monomial]) -> list[Monomial]:
            return [t for t in terms if len(t) > 1 or (t and model.law(t[0]).is_wide)]

        own = far(model.expansions(model.form.products, range(parameters + 1)))
        of_loads = far(term for load in model.loads for term in model.monomials(load, parameters))
        more = [*reached(own, self.indices, model.law), *reached(of_loads, [()], model.law)]
        return list(dict.fromkeys([*candidates, *(k for k in more if k not in self.indices)]))

    def _check_positive(self, coupling: Coupling) -> None:
        parameters, degree = self.indices.num_parameters, max(map(sum, self.indices))
        coercivity.check_polynomials(self.system, coupling, parameters, degree)

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """What applies B, with identity rows for Dirichlet unknowns. The caller destroys it."""

    @abstractmethod
    def precondition(self, loads: Floats, out: Floats) -> None:
        """Apply a symmetric approximation of its inverse, on the owned unknowns."""

    @abstractmethod
    def residual(self, load: LoadExpansion, owned: Floats) -> Floats:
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

    def sensitivities(self, local: list[Floats], parameters: int) -> tuple[Floats, Floats]:
        """What fine modes of variance 1 across the flow, past so many parameters, add to B(u, z)
        for each pair of solutions; and for each solution, the zero index's part."""
        model, whole, of_means = (
            self.system.model,
            np.zeros((len(local),) * 2),
            np.zeros(len(local)),
        )
        for k, share in model.spectrum.mixture(parameters).items():
            if k in model.form.inputs:
                pairs, own = self._sensitivities(local, k)
                whole, of_means = whole + share * pairs, of_means + share * own
        return whole, of_means

    def _sensitivities(self, local: list[Floats], k: int) -> tuple[Floats, Floats]:
        """Those of one affine field; for diffusion, the integral of E[grad u . grad z] / a_0."""
        columns, comm = [by_unknown(values) for values in local], self.system.comm
        weighted = [self.system.reciprocal(k) @ each for each in columns]
        whole = total(comm, [[np.vdot(c, w) for c in columns] for w in weighted])
        pairs = zip(columns, weighted, strict=True)
        return whole, total(comm, [c[:, 0] @ w[:, 0] for c, w in pairs])

    @abstractmethod
    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """r(phi_j P_nu) for the detail functions, each (indices, their owned unknowns), in the
        scaling in which B_0 measures it."""

    @abstractmethod
    def index_errors(self, local: list[Floats], candidates: Sequence[Index]) -> list[IndexErrors]:
        """What the residuals on X (x) P_k tell, for the candidates k: of each goal, or of u."""

    @abstractmethod
    def far_terms(self, pair: Pair, modes: range, seen: Container[Index]) -> Iterator[Terms]:
        """The residual's first-order effect on a quantity through these modes, for the rows that
        are not `seen`."""

    @staticmethod
    @abstractmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        """Its own memory, given that of the `mean` problem and of one spatial `matrix`."""


class Variant(NamedTuple):
    """What the kind of a problem's random fields decides."""

    operator: type[Operator]
    load: type[LoadExpansion]
