"""The basis W and its small system, and the step that enlarges both. All is collective.

W has first the *lifts*: for each term of a solution's Dirichlet values, the function of least
energy that has them. The others, V, are zero on the Dirichlet boundary and orthonormal in A_0.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..parallel import largest, total
from ..stochastic.monomials import Monomial
from ..surrogates.small_system import SmallSystem
from ..system.parametric_system import ParametricSystem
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
        for position, load in enumerate(system.loads):
            for monomial, values in load.boundary.items():
                if largest(system.comm, values) > 0:
                    lifts.append((position, monomial))
                    boundary_values.append(values)
        functions = np.reshape(boundary_values, (len(lifts), halo.size)).T
        if lifts:
            functions = functions - _mean_inverse(system, system.mean @ functions)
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
        entries = np.zeros((len(terms.factors), np.count_nonzero(is_stored)))
        for first, stack in terms.stacks:
            entries[first : first + len(stack)] = stack.projected(functions, new)[:, is_stored]
        comm = terms.system.comm
        loads = total(comm, [vectors @ new for vectors in terms.loads])
        larger = replace(
            small,
            matrices=np.hstack([small.matrices, total(comm, entries)]),
            loads=np.concatenate([small.loads, loads], axis=2),
        )
        return Basis(terms, functions, self.lifts, larger)

    def enlarged(self, y: Floats, coordinates: Floats, weights: Floats) -> "Basis":
        """The basis with A_0^-1 times some sums of the residuals at the points y.

        Args:
            y: (points, parameters).
            coordinates: Those of the solutions there, (solutions, points, size).
            weights: The weight of each point in each sum, (solutions, sums, points).
        """
        system = self.terms.system
        directions = _mean_inverse(system, self._residual_sums(y, coordinates, weights))
        # For each solution, the energy that its sums would have if they were of the solution.
        scales = np.einsum("skp,sp->s", weights**2, np.sum(coordinates**2, axis=2))
        return self.extended(self._orthonormal(directions, _ROUNDING * scales))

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
        return self.extended(self._orthonormal(directions, np.zeros(len(solutions))))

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


def _mean_inverse(system: ParametricSystem, contributions: Floats) -> Floats:
    """A_0^-1 times the ranks' summed contributions. Both are (local unknowns, functions)."""
    halo = system.space.halo
    loads = halo.collect(contributions.T) * system.free[: halo.owned]
    solutions = np.zeros_like(loads)
    system.mean_solver.invert(loads, solutions)
    return np.ascontiguousarray(halo.spread(solutions).T)
