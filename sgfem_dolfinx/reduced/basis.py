"""The basis W and its small system, and the step that enlarges both. All is collective.

W has first the *lifts*: for each term of a solution's Dirichlet values, the function of least
energy that has them. The others, V, are zero on the Dirichlet boundary and orthonormal in the
system's inner product, which as a rule is A_0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..linalg.direct import Direct
from ..parallel import largest, total
from ..stochastic.monomials import Monomial
from ..stochastic.points import Directions
from ..surrogates.small_system import SmallSystem
from ..system.provider import System
from .goal_rules import nonlinear_parts
from .interpolation import Misfit
from .matrix_stack import MatrixStack
from .terms import Terms

#: A residual is rounding if its energy is below this share of the solution's.
_ROUNDING = 1e-26
#: A direction lies in V if less than this share of its energy is outside.
_DEPENDENT = 1e-12


@dataclass(frozen=True, eq=False)
class Basis:
    """W, with the `terms` projected on it. A larger one is a new object."""

    terms: Terms
    #: (local unknowns, size)
    functions: Floats
    #: For each lift, the position of its solution and its monomial.
    lifts: list[tuple[int, Monomial]]
    small_system: SmallSystem
    #: Those of the nonlinear goals' rules.
    misfits: Sequence[Misfit] = ()

    @property
    def size(self) -> int:
        """The number of functions, with the lifts."""
        return self.functions.shape[1]

    @staticmethod
    def of_lifts(terms: Terms) -> "Basis":
        """The one that has nothing else."""
        system = terms.system
        halo = system.space.halo
        lifts = []
        boundary_values = []
        for position, polynomial in enumerate(system.boundary_values):
            for monomial, values in polynomial.items():
                if largest(system.comm, values) > 0:
                    lifts.append((position, monomial))
                    boundary_values.append(values)
        functions = np.reshape(boundary_values, (len(lifts), halo.size)).T
        if lifts:
            functions = functions - _mean_inverse(system, system.reference_matrix @ functions)
        return Basis._projected(terms, functions, lifts)

    def for_terms(self, terms: Terms) -> "Basis":
        """The same functions, for other terms on the same mesh."""
        return Basis._projected(terms, self.functions, self.lifts)

    @staticmethod
    def _projected(terms: Terms, functions: Floats, lifts: list[tuple[int, Monomial]]) -> "Basis":
        factors = terms.factors
        num_solutions = len(terms.loads)
        coordinates = np.zeros((num_solutions, len(factors.monomials), len(lifts)))
        for lift, (position, monomial) in enumerate(lifts):
            coordinates[position, factors.monomials.index(monomial), lift] = 1
        empty = SmallSystem(
            factors=factors,
            matrices=np.zeros((len(factors), 0)),
            skew_matrices=None if terms.system.is_symmetric else np.zeros((len(factors), 0)),
            inner_product=None if terms.system.is_coercive else np.zeros(0),
            loads=np.zeros((num_solutions, len(factors), 0)),
            lifts=coordinates,
            offsets=terms.offsets,
        )
        return Basis(terms, functions[:, :0], lifts, empty).extended(functions)

    def extended(self, new: Floats) -> "Basis":
        """The basis with these further functions, (local unknowns, any)."""
        terms, small = self.terms, self.small_system
        new = np.ascontiguousarray(new)
        functions = np.hstack([self.functions, new])
        # The new rows of the lower triangle.
        is_stored = np.tri(new.shape[1], functions.shape[1], k=self.size, dtype=bool)
        comm = terms.system.comm

        def with_new_rows(packed: Floats, stacks: Sequence[tuple[int, MatrixStack]]) -> Floats:
            entries = np.zeros((len(terms.factors), np.count_nonzero(is_stored)))
            for first, stack in stacks:
                entries[first : first + len(stack)] = stack.projected(functions, new)[:, is_stored]
            return np.hstack([packed, total(comm, entries)])

        loads = total(comm, [vectors @ new for vectors in terms.loads])
        larger = replace(
            small,
            matrices=with_new_rows(small.matrices, terms.stacks),
            loads=np.concatenate([small.loads, loads], axis=2),
            nonlinear={},
        )
        if small.skew_matrices is not None:
            # A stack projects the transposes, which for skew matrices are their negatives.
            skew_matrices = -with_new_rows(-small.skew_matrices, terms.skew_stacks)
            larger = replace(larger, skew_matrices=skew_matrices)
        if small.inner_product is not None:
            products = total(comm, (terms.system.mean @ new).T @ functions)[is_stored]
            larger = replace(larger, inner_product=np.append(small.inner_product, products))
        return Basis(terms, functions, self.lifts, larger)

    def with_rules(self, directions: Directions, points: int) -> "Basis":
        """The same with the nonlinear parts of the goals, which each larger basis needs anew."""
        terms = self.terms
        if not terms.guides:
            return self
        linear = replace(self.small_system, nonlinear={})
        parts, misfits = nonlinear_parts(
            terms.system, linear, self.functions, terms.guides, directions, points
        )
        return replace(self, small_system=replace(linear, nonlinear=parts), misfits=misfits)

    def enlarged(self, y: Floats, coordinates: Floats, weights: Floats) -> "Basis":
        """The basis with A_0^-1 times some sums of the residuals at the points y.

        Args:
            y: (points, parameters).
            coordinates: Those of the solutions there, (solutions, points, size).
            weights: The weight of each point in each sum, (solutions, sums, points).
        """
        system = self.terms.system
        sums = self._residual_sums(y, coordinates, weights)
        directions = _mean_inverse(system, sums, first_dual=weights.shape[1])
        # For each solution, the energy that its sums would have if they were of the solution.
        scales = np.einsum("skp,sp->s", weights**2, np.sum(coordinates**2, axis=2))
        return self._with_new(self._orthonormal(directions, _ROUNDING * scales))

    def with_errors(self, coordinates: Floats, solutions: Floats) -> "Basis":
        """The basis with what it misses of some full solutions.

        Args:
            coordinates: Those of the small solutions at some points, (solutions, points, size).
            solutions: The full ones there, (solutions, points, local unknowns).
        """
        system = self.terms.system
        errors = (solutions - coordinates @ self.functions.T) * system.free
        directions = np.ascontiguousarray(np.vstack(list(errors)).T)
        energies = total(system.comm, np.einsum("nk,nk->k", directions, system.mean @ directions))
        noise = _ROUNDING * np.sum(coordinates**2, axis=2).ravel()
        # Their sizes say little, as A_0 is far from the matrix of each.
        directions *= np.where(energies > noise, energies + noise, np.inf) ** -0.5
        return self._with_new(self._orthonormal(directions, np.zeros(len(solutions))))

    def _with_new(self, new: Floats) -> "Basis":
        """The basis with some orthonormal functions, in such a way that it stays stable.

        If the problem has multipliers, such as a pressure, those parts enter on their own. Each
        brings the function of least energy on which it acts fully: its *supremizer*.
        """
        system = self.terms.system
        if system.multipliers is None or new.shape[1] == 0:
            return self.extended(new)
        is_multiplier = system.multipliers[:, None]
        multipliers = self._orthonormal(new * is_multiplier, np.array([_DEPENDENT]))
        supremizers = _mean_inverse(system, system.mean @ multipliers) * ~is_multiplier
        basis = self.extended(multipliers).with_each(supremizers, noise=0.0)
        return basis.with_each(new * ~is_multiplier, noise=_DEPENDENT)

    def with_each(self, functions: Floats, noise: float) -> "Basis":
        """The basis with all that these functions have outside it, but for an energy of `noise`."""
        if functions.shape[1] == 0:
            return self
        return self.extended(self._orthonormal(functions, np.full(functions.shape[1], noise)))

    def _residual_sums(self, y: Floats, coordinates: Floats, weights: Floats) -> Floats:
        """sum_p weight_p (f(y_p) - A(y_p) W c(y_p)), as (local unknowns, solutions * sums).

        Summed over the points first, each costs what one residual does.
        """
        terms, factors = self.terms, self.terms.factors
        thetas = factors(factors.centred(y))  # (points, terms)
        by_solution = zip(terms.loads, weights, strict=True)
        sums = np.hstack([vectors.T @ (thetas.T @ rows.T) for vectors, rows in by_solution])
        weighted = np.einsum("spf,skp->pfsk", coordinates, weights).reshape(len(y), -1)
        for first, stack in terms.stacks:
            by_term = thetas[:, first : first + len(stack)].T @ weighted
            shape = (len(stack), self.size, sums.shape[1])
            sums -= stack.combined(self.functions, by_term.reshape(shape))
        # The stacks apply transposes, as the dual solutions need them.
        signs = np.where(np.arange(sums.shape[1]) < weights.shape[1], -1.0, 1.0)
        for first, stack in terms.skew_stacks:
            by_term = thetas[:, first : first + len(stack)].T @ weighted
            shape = (len(stack), self.size, sums.shape[1])
            sums -= signs * stack.combined(self.functions, by_term.reshape(shape))
        return sums

    def _orthonormal(self, directions: Floats, noise: Floats) -> Floats:
        """Orthonormal functions for the main parts of the directions that lie outside V.

        The directions come solution by solution. `noise` has each one's energy of rounding.
        """
        directions, gram, energies = self._outside(directions)
        kept = np.zeros((len(gram), 0))  # combinations of the directions
        for group, least in zip(
            np.split(np.eye(len(gram)), len(noise), axis=1), noise, strict=True
        ):
            strongest = np.linalg.eigvalsh(group.T @ gram @ group)[-1]
            rounding = max(least, _DEPENDENT * (energies @ group).max())
            rest = group - kept @ (kept.T @ gram @ group)
            values, vectors = np.linalg.eigh(rest.T @ gram @ rest)
            is_kept = values > max(fitted.WEAKEST_DIRECTION * strongest, rounding)
            kept = np.hstack([kept, rest @ vectors[:, is_kept] / np.sqrt(values[is_kept])])
        # A second pass removes what cancellation has left.
        functions, gram, _ = self._outside(directions @ kept)
        values, vectors = np.linalg.eigh(gram)
        is_kept = values > 1 / 2
        return functions @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))

    def _outside(self, functions: Floats) -> tuple[Floats, Floats, Floats]:
        """The functions without their parts in V; the Gram matrix of those in A_0; and the
        functions' own energies."""
        system = self.terms.system
        present = self.functions[:, len(self.lifts) :]
        images = system.mean @ functions
        energies = total(system.comm, np.einsum("nk,nk->k", functions, images))
        rest = functions - present @ total(system.comm, present.T @ images)
        return rest, total(system.comm, rest.T @ (system.mean @ rest)), energies


def _mean_inverse(system: System, contributions: Floats, first_dual: int | None = None) -> Floats:
    """A_0^-1 times the ranks' summed contributions. Both are (local unknowns, functions).

    The functions from `first_dual` on get A_0^-T.
    """
    halo, solver = system.space.halo, system.reference
    loads = halo.collect(contributions.T) * system.free[: halo.owned]
    solutions = np.zeros_like(loads)
    if first_dual is None or system.is_symmetric:
        solver.invert(loads, solutions)
    else:
        assert isinstance(solver, Direct)
        solver.invert(loads[:first_dual], solutions[:first_dual])
        solver.invert_transposed(loads[first_dual:], solutions[first_dual:])
    return np.ascontiguousarray(halo.spread(solutions).T)
