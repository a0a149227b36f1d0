"""All that the solver, the estimator and the memory model may know of the bilinear form B.

A solution u = sum_nu u_nu(x) P_nu(y) is an array (indices, unknowns) of its coefficients u_nu. An
argument named `owned` has this rank's own unknowns. One named `local` has the ghosts too, and is a
list: the primal solution u, and then each goal's dual solution z.

The *candidates* are the detail indices k: those outside the index set at which the estimator tests
the residual r = F - B(u, .). Its part on X (x) P_k is r_k.
"""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..linalg.kronecker import by_unknown
from ..model import Model
from ..parallel import total
from ..stochastic.coupling import Coupling, Laws, reached
from ..stochastic.indices import Index, IndexSet
from ..stochastic.monomials import Monomial
from ..system import coercivity
from ..system.load_expansion import LoadExpansion
from ..system.parametric_system import ParametricSystem


class Terms(NamedTuple):
    """A polynomial that corrects a quantity: the sum of c_kn P_k P_n, for n in the index set."""

    #: The indices k.
    rows: Sequence[Index]
    #: c_kn, (rows, indices).
    coefficients: sparse.coo_array

    @staticmethod
    def of_polynomial(coefficients: Mapping[Index, float], num_indices: int) -> "Terms":
        """The sum of c_k P_k. It has only the first of the columns n, where P_n = 1."""
        count = len(coefficients)
        entries = (list(coefficients.values()), (range(count), [0] * count))
        return Terms(list(coefficients), sparse.coo_array(entries, (count, num_indices)))


class IndexErrors(NamedTuple):
    """What the residuals on the candidates tell of one goal; the same on all ranks."""

    #: The squared energy errors of u and of the goal's z, if there is one: (solutions, candidates).
    squares: Floats
    #: The signed error of the goal.
    signed: float
    #: The correction of the quantity.
    terms: Terms

    @property
    def primal_squares(self) -> Floats:
        """mu_k^2, for each candidate k."""
        return self.squares[0]

    @property
    def dual_squares(self) -> Floats:
        """zeta_k^2, for each candidate k. Without a goal, u is its own dual solution."""
        has_goal = len(self.squares) == 2
        return self.squares[1] if has_goal else self.primal_squares


class Pair(NamedTuple):
    """The primal solution and one goal's dual solution, as `Operator.far_terms` needs them."""

    #: Each (indices, local unknowns).
    u: Floats
    z: Floats
    #: The load whose solution z is.
    goal: LoadExpansion
    #: The product of u_nu and z_n matters only if nu or n is among so many first indices.
    heavy: int
    #: The norm of the terms that each mode may drop.
    budget: float


class Sensitivities(NamedTuple):
    """The second-order effect of fine modes of variance 1 that form layers across the flow."""

    #: What they add to B(v, w), for all solutions v and w: (solutions, solutions).
    pairs: Floats
    #: The part of that for v = w which is due to v's mean: (solutions,).
    of_means: Floats


class Operator(ABC):
    """B on X (x) span{P_nu}. All is collective.

    Each kind of random field has a subclass, and `variants.variant_of` says which.

    Args:
        system: The problem on the finite element space X.
        indices: The nu of the polynomials P_nu.
        expansion: The class that gives the chaos coefficients of a load.
    """

    def __init__(
        self, system: ParametricSystem, indices: IndexSet, expansion: type[LoadExpansion]
    ) -> None:
        self.system = system
        self.indices = indices
        self.expansion = expansion

    @property
    def loads(self) -> list[LoadExpansion]:
        """The source, and then the goals: the load of each solution in a list `local`."""
        return self.system.kept(
            "load expansions", lambda: [self.expansion(load) for load in self.system.loads]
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
        """The neighbours nu +- e_m in `candidates`, and then any further indices with a residual.

        The form multiplies each P_nu by its monomials, and a load multiplies P_0 = 1 by its own.
        """
        model = self.system.model
        parameters = max(map(len, candidates), default=0)
        form_terms = model.expansions(model.form.products, range(parameters + 1))
        load_terms = [term for load in model.loads for term in model.monomials(load, parameters)]
        by_form = reached(_far_reaching(form_terms, model.law), self.indices, model.law)
        by_loads = reached(_far_reaching(load_terms, model.law), [()], model.law)
        further = [index for index in (*by_form, *by_loads) if index not in self.indices]
        return list(dict.fromkeys([*candidates, *further]))

    def _check_positive(self, coupling: Coupling) -> None:
        """Raises `InputError` if B, whose matrices G_t are in `coupling`, may not be coercive."""
        total_degree = max(map(sum, self.indices))
        parameters = self.indices.num_parameters
        coercivity.check_polynomials(self.system, coupling, parameters, total_degree)

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """What applies B, with identity rows for Dirichlet unknowns. The caller destroys it."""

    @abstractmethod
    def precondition(self, loads: Floats, out: Floats) -> None:
        """Writes about B^-1 `loads` to `out`, both (indices, owned unknowns). It is symmetric."""

    @abstractmethod
    def residual(self, load: LoadExpansion, owned: Floats) -> Floats:
        """r = L - B(u, .) on this very space; u and r are (indices, owned unknowns)."""

    @abstractmethod
    def measure(self, residual: Floats) -> float:
        """The energy error that a residual (indices, owned unknowns) stands for."""

    @abstractmethod
    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """The correction of the quantity by u's residual on this very space.

        The arguments are (indices, owned unknowns). The result has the coefficient of each product
        P_nu P_n: (indices, indices).
        """

    @abstractmethod
    def energies(self, local: list[Floats]) -> Floats:
        """Each index's part in each solution's energy: (solutions, indices)."""

    def sensitivities(self, local: list[Floats], parameters: int) -> Sensitivities:
        """How the solutions respond to the modes past the first `parameters` parameters.

        Each series in the form counts with its part in the variance of those modes.
        """
        model = self.system.model
        pairs = np.zeros((len(local), len(local)))
        of_means = np.zeros(len(local))
        for field, variance in model.spectrum.mixture(parameters).items():
            if field in model.form.inputs:
                of_field = Sensitivities(*self._sensitivities(local, field))
                pairs += variance * of_field.pairs
                of_means += variance * of_field.of_means
        return Sensitivities(pairs, of_means)

    def _sensitivities(self, local: list[Floats], k: int) -> tuple[Floats, Floats]:
        """The `Sensitivities` to the affine field that is the problem's input k.

        For diffusion, that of v and w is the integral of E[grad v . grad w] / a_0.
        """
        comm = self.system.comm
        solutions = [by_unknown(values) for values in local]  # each (local unknowns, indices)
        images = [self.system.reciprocal(k) @ solution for solution in solutions]
        pairs = [[np.vdot(solution, image) for solution in solutions] for image in images]
        # The zero index comes first, and its coefficient is the mean.
        of_means = [v[:, 0] @ image[:, 0] for v, image in zip(solutions, images, strict=True)]
        return Sensitivities(total(comm, pairs), total(comm, of_means))

    @abstractmethod
    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """For each solution, r(phi_j P_nu) for the detail functions phi_j.

        Each array is (indices, owned unknowns of the detail space), and is scaled so that the mean
        form B_0 is its right measure.
        """

    @abstractmethod
    def index_errors(self, local: list[Floats], candidates: Sequence[Index]) -> list[IndexErrors]:
        """What the residuals r_k of the candidates tell of each goal; without a goal, of u."""

    @abstractmethod
    def far_terms(self, pair: Pair, modes: range, known: Container[Index]) -> Iterator[Terms]:
        """The residual's first-order effect on a quantity, through parameters that u does not use.

        Args:
            pair: u, and the quantity's z.
            modes: The numbers m of those parameters.
            known: The rows k to leave out, as the quantity has their terms already.
        """

    @staticmethod
    @abstractmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        """The operator's own memory for each cell of the mesh. Not collective.

        Args:
            model: The problem.
            indices: The index set.
            mean: The bytes per cell of the mesh and the solver of A_0.
            matrix: The bytes per cell of one spatial matrix.
        """


class Variant(NamedTuple):
    """The classes that suit the kind of a problem's random fields: affine, or log-normal."""

    operator: type[Operator]
    load: type[LoadExpansion]


def _far_reaching(terms: Iterable[Monomial], law: Laws) -> list[Monomial]:
    """The monomials that can take an index past its neighbours.

    Those are the products of several parameters; and a parameter with a wide log-normal law, whose
    polynomials are in a root of y_m, so that y_m changes their degree by more than 1.
    """
    return [term for term in terms if len(term) > 1 or any(law(m).is_wide for m in term)]
