"""The paper's operator, for a form that is affine in each parameter: sum_t G_t (x) A_t.

A *term* t is a product of distinct centred parameters y_m - E y_m. In the paper there are only the
empty product `()`, with G = I and the mean's matrix A_0, and the single parameters `(m,)`.

    G_t = E[t(y) P_nu P_mu]   couples the indices; a `Coupling` holds these small matrices.
    A_t                       is the stiffness matrix of the form's coefficient of t.

`Operator` says what each method takes and returns. All is collective.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..linalg.kronecker import by_unknown, residual
from ..linalg.matrices import Constrainer
from ..model import Model
from ..parallel import total
from ..stochastic.coupling import Coupling, reached
from ..stochastic.indices import Index, IndexSet
from ..stochastic.monomials import Monomial, last
from ..stochastic.products import significant
from ..system.load_expansion import LoadExpansion
from ..system.parametric_system import ParametricSystem
from .affine_index_errors import affine_index_errors
from .detail_residuals import detail_residuals
from .operator import IndexErrors, Operator, Pair, Terms

# For the memory model: the modes in view past the last active one; and the size of one mode's
# samples and matrices, as a share of that of the mean problem.
_MODES_AHEAD = 10
_SIZE_OF_MODE = 0.03


class AffineOperator(Operator):
    """A MatNest, preconditioned by I (x) A_0^-1. Residuals come from one compiled kernel."""

    @cached_property
    def _coupling(self) -> Coupling:
        """The G_t on the index set, for `()` and all terms in its parameters."""
        model, indices = self.system.model, self.indices
        terms = model.expansions(model.form.products, range(indices.num_parameters + 1))
        return Coupling(indices, indices, model.law, [(), *terms])

    @property
    def _stiffness(self) -> list[sparse.csr_array]:
        """This rank's contribution to the A_t of the same terms, in the same order."""
        return list(self.system.stiffness(self.indices.num_parameters).values())

    def matrix(self) -> PETSc.Mat:
        """The MatNest whose block (nu, mu) is sum_t G_t[nu, mu] A_t. The caller destroys it.

        Most blocks are zero, and are left out. Many of the rest are equal, and share one matrix.
        """
        self._check_positive(self._coupling)
        stiffness = self._stiffness
        # Factoring A_0 may refuse the problem. Do it now, while there is nothing to destroy.
        _ = self.system.mean_solver

        size = len(self.indices)
        blocks: list[list[PETSc.Mat | None]] = [[None] * size for _ in range(size)]
        with closing(_BlockMatrices(self.system, stiffness)) as matrices:
            for (row, column), summands in _nonzero_blocks(self._coupling).items():
                blocks[row][column] = matrices.sum_of(summands, is_diagonal=row == column)
            # The nest takes its own reference to each block.
            return PETSc.Mat().createNest(blocks, comm=self.system.comm)

    def precondition(self, loads: Floats, out: Floats) -> None:
        """Solves with A_0 for each index."""
        self.system.mean_solver.solve(loads, out)

    def residual(self, load: LoadExpansion, owned: Floats) -> Floats:
        """r_nu = E[L P_nu] - sum_t sum_mu G_t[nu, mu] A_t u_mu."""
        halo = self.system.space.halo
        contribution = residual(self._coupling, self._stiffness, by_unknown(halo.spread(owned)))
        load.add_to(contribution, self.indices)
        return np.ascontiguousarray(halo.collect(contribution))

    def measure(self, residual: Floats) -> float:
        """The root of sum_nu r_nu^T A_0^-1 r_nu."""
        halo = self.system.space.halo
        # The solver sums the ranks' contributions, (solutions, indices, local unknowns). This
        # residual is summed already, so its ghosts contribute zero.
        contribution = np.zeros((1, len(residual), halo.size))
        contribution[0, :, : halo.owned] = residual
        return float(self.system.mean_solver.products(contribution).sum() ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """r_nu(z_n), for all indices nu and n."""
        return total(self.system.comm, residual @ dual.T)

    def energies(self, local: list[Floats]) -> Floats:
        """u_nu^T A_0 u_nu, for each solution and each index."""
        return self.system.mean_energies(local)

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """The formula of `residual`, with the detail functions for test functions."""
        system, detail = self.system, self.system.detail
        parameters = range(self.indices.num_parameters + 1)
        inputs_by_term = [[system.samples.mean]]
        for _, inputs in system.samples.derivatives(system.model.form.products, parameters):
            inputs_by_term.append(inputs)
        contributions = detail_residuals(detail, self._coupling, inputs_by_term, local)
        residuals = []
        for load, contribution in zip(self.loads, contributions, strict=True):
            load.add_to(contribution, self.indices, fine=True)
            residuals.append(detail.layout.halo.collect(contribution))
        return residuals

    def index_errors(self, local: list[Floats], candidates: Sequence[Index]) -> list[IndexErrors]:
        """The paper's indicators r_k^T A_0^-1 r_k, and the quantity's terms r_k(z_n)."""
        return affine_index_errors(self, local, candidates)

    def far_terms(self, pair: Pair, modes: range, known: Container[Index]) -> Iterator[Terms]:
        """r_k(z_n) = F_k(z_n) - sum_t sum_nu G_t[k, nu] z_n^T A_t u_nu, one summand at a time.

        There may be very many modes, so each is assembled once and not kept.
        """
        for term, matrix in self.system.matrices(modes, keep=False):
            yield self._far_terms_of_form(pair, term, matrix, known)
        if self.source.load.has_infinitely_many_terms:
            yield self._far_terms_of_source(pair, modes, known)

    def _far_terms_of_form(
        self, pair: Pair, term: Monomial, matrix: sparse.csr_array, known: Container[Index]
    ) -> Terms:
        """-sum_nu G_t[k, nu] z_n^T A_t u_nu, for one term t and the k that are not `known`."""
        u, z, heavy = pair.u, pair.z, pair.heavy
        products = np.zeros((len(u), len(z)))  # z_n^T A_t u_nu, where nu or n is heavy
        products[:heavy] = (z @ (matrix @ u[:heavy].T)).T
        products[heavy:, :heavy] = u[heavy:] @ (matrix @ z[:heavy].T)
        law = self.system.model.law
        rows = [k for k in reached([term], self.indices, law) if k not in known]
        stochastic_matrix = Coupling(rows, self.indices, law, [term]).matrix(term)
        return self._significant_terms(rows, -(stochastic_matrix @ products), pair.budget)

    def _far_terms_of_source(self, pair: Pair, modes: range, known: Container[Index]) -> Terms:
        """F_k(z_n) with F_k = E[F P_k], for the k in these modes that are not `known`."""
        model = self.system.model
        source = model.loads[0]
        terms = [term for term in model.monomials(source, max(modes)) if last(term) in modes]
        terms += [(m,) for m in modes]
        rows = [k for k in reached(terms, [()], model.law) if k not in known]
        contribution = np.zeros((len(rows), len(pair.z)))
        for row, vector in self.source.rows(rows, keep=False):
            contribution[row] += pair.z @ vector
        return self._significant_terms(rows, contribution, pair.budget)

    def _significant_terms(self, rows: list[Index], contribution: Floats, budget: float) -> Terms:
        """Sums coefficients (rows, indices) over the ranks, and drops the smallest, up to a norm of
        `budget`."""
        coefficients = total(self.system.comm, contribution)
        coefficients[~significant(coefficients, budget)] = 0
        nonzero = np.flatnonzero(coefficients.any(axis=1))
        return Terms([rows[i] for i in nonzero], sparse.coo_array(coefficients[nonzero]))

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        """Each mode in view has its samples and matrices, and each index about one block."""
        modes = model.in_view(indices.num_parameters + _MODES_AHEAD)
        return _SIZE_OF_MODE * mean * modes + matrix * len(indices)


class _Summand(NamedTuple):
    """G_t[nu, mu] A_t, in one block of the matrix."""

    #: The position of t among the terms; 0 is that of the mean.
    term: int
    #: G_t[nu, mu].
    factor: float


def _nonzero_blocks(coupling: Coupling) -> dict[tuple[int, int], list[_Summand]]:
    """The summands of each block that has any, by its row and column."""
    rows, terms, columns, factors = (array.tolist() for array in coupling.entries)
    blocks = defaultdict(list)
    for row, column, term, factor in zip(rows, columns, terms, factors, strict=True):
        blocks[row, column].append(_Summand(term, factor))
    return blocks


class _BlockMatrices:
    """Makes PETSc matrices of sums of the A_t, each sum only once.

    Args:
        system: The problem, which says what unknowns are free.
        stiffness: This rank's contribution to each A_t, from A_0 on. They share a sparsity pattern.
    """

    def __init__(self, system: ParametricSystem, stiffness: Sequence[sparse.csr_array]) -> None:
        self._stiffness = stiffness
        self._matrices: dict[tuple[_Summand, ...], PETSc.Mat] = {}
        # A `Constrainer` is a sparsity pattern without the Dirichlet unknowns' rows and columns.
        halo, free = system.space.halo, system.free
        nonzeros = total(system.comm, [np.count_nonzero(matrix.data) for matrix in stiffness])
        self._full_pattern = Constrainer(halo, free, stiffness)
        # An A_t that vanishes in most places, as one material's does, gets a smaller pattern.
        mostly_zero = np.flatnonzero(nonzeros < nonzeros[0] / 2).tolist()
        self._small_patterns = {t: Constrainer(halo, free, [stiffness[t]]) for t in mostly_zero}

    def sum_of(self, summands: Sequence[_Summand], is_diagonal: bool) -> PETSc.Mat:
        """One block. Its Dirichlet rows are those of the identity if it `is_diagonal`, else zero.

        Only diagonal blocks hold A_0, so equal sums never differ in that, and share one matrix.
        """
        key = tuple(summands)
        if key not in self._matrices:
            entries = sum(factor * self._stiffness[term].data for term, factor in summands)
            diagonal = 1.0 if is_diagonal else 0.0
            self._matrices[key] = self._pattern(summands).matrix(np.asarray(entries), diagonal)
        return self._matrices[key]

    def _pattern(self, summands: Sequence[_Summand]) -> Constrainer:
        """The smallest of the patterns that has room for this sum."""
        if len(summands) > 1:
            return self._full_pattern
        (summand,) = summands
        return self._small_patterns.get(summand.term, self._full_pattern)

    def close(self) -> None:
        """Destroys the patterns, and gives up the references to the matrices."""
        for pattern in (self._full_pattern, *self._small_patterns.values()):
            pattern.destroy()
        for matrix in self._matrices.values():
            matrix.destroy()
