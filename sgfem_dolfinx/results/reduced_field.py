"""A solution of the reduced method, as a `SolutionField`."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..assembly.own_space import OwnSpace
from ..parallel import total
from ..stochastic.expansion import Expansion, SampledExpansion
from ..stochastic.indices import IndexSet
from ..stochastic.joint_law import Origin
from ..stochastic.moments import Sampling
from ..stochastic.monomials import Monomial
from ..stochastic.points import Directions
from ..stochastic.surrogate import Surrogate
from ..surrogates.coordinates import Coordinates
from ..surrogates.outputs import AppliedFunctional
from ..system.loads import LevelLoad
from .solution_field import KeptSpace, SolutionField


class ReducedField(SolutionField):
    """u(x, y) = sum over i of c_i(y) w_i(x).

    Its chaos coefficients are those of a fit to the coordinates c. `SolutionField` explains the
    arguments, but for `basis`, which has the w_i: (size, owned unknowns).
    """

    def __init__(
        self,
        space: OwnSpace | KeptSpace,
        basis: Floats,
        coordinates: Coordinates,
        required: int,
        names: Sequence[str],
        origin: Origin,
    ) -> None:
        self._coordinates = coordinates
        self._describe(space, basis, coordinates.system.factors.laws, required, names, origin)

    @cached_property
    def indices(self) -> IndexSet:  # type: ignore[override]
        """The multi-indices of the fit."""
        return IndexSet(self._coordinates.fit.indices)

    def _mean(self) -> Floats:
        return self._coordinates.mean @ self._functions

    def _variance(self) -> Floats:
        return self._variance_for(self._coordinates.covariance)

    def _variance_for(self, covariance: Floats) -> Floats:
        """The variance on the owned unknowns, if the coordinates have this covariance matrix."""
        return np.maximum(np.einsum("in,in->n", covariance @ self._functions, self._functions), 0)

    def _coefficient(self, position: int) -> Floats:
        if position == 0:
            return self._mean()
        return self._coordinates.fit.coefficients[:, position] @ self._functions

    def _coordinates_at(self, y: Floats) -> Floats:
        return self._coordinates(y)

    def _directions(self) -> Directions:
        return self._coordinates.directions

    def _cost_of_coordinates(self) -> int:
        return self._coordinates.system.cost

    def _variance_of(self, members: Mask) -> Floats:
        coefficients = self._coordinates.fit.coefficients[:, members]
        return self._variance_for(coefficients @ coefficients.T)

    def _applied(self, load: LevelLoad) -> Expansion:
        offsets = {} if load.offset is None else load.offset.terms(0)
        return self._applied_vectors(load.terms(0), offsets)

    def _applied_vectors(
        self, terms: Mapping[Monomial, Floats], offsets: Mapping[Monomial, Floats]
    ) -> Expansion:
        """The same for this rank's contributions to a functional, by monomial in the own
        parameters."""
        coordinates, comm = self._coordinates, self._space.comm
        basis = self._space.halo.spread(self._functions)
        monomials = list(dict.fromkeys([*terms, *offsets]))
        nothing = np.zeros(basis.shape[1])
        factors = coordinates.system.factors
        function = AppliedFunctional(
            system=coordinates.system,
            solution=coordinates.solution,
            factors=factors.only([factors.derived.among_all(term) for term in monomials]),
            vectors=total(comm, [basis @ terms.get(term, nothing) for term in monomials]),
            offsets=total(comm, [offsets.get(term, nothing).sum() for term in monomials]),
        )

        def evaluate(y: Floats) -> Floats:
            return function(y)[None]

        # One stage fits the control variate, and the next uses it.
        first = coordinates.points(seed=0)
        directions = coordinates.directions
        sampling = Sampling(evaluate, self._laws, directions, first, evaluate(first.y))
        sampling.reach(np.array([0.0]), most_points=2 * sampling.count)
        (moments,) = sampling.moments
        surrogate = Surrogate(
            function=function,
            mean=moments.mean,
            std=moments.std,
            standard_error=moments.standard_error,
            directions=directions,
        )
        return SampledExpansion(surrogate, self._required, None, self.names)

    def __repr__(self) -> str:
        return f"SolutionField({self._cells} cells, a basis of {len(self._functions)})"
