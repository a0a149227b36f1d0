"""A problem on one mesh, as sums over the same factors theta_t(y):

    A(y) = sum_t theta_t(y) A_t,    f(y) = sum_t theta_t(y) f_t.

Matrices and vectors are this rank's contribution, over its local unknowns.
"""

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..assembly.assemblers import InputValues, summed
from ..parallel import total
from ..stochastic.monomials import Monomial
from ..surrogates.factors import Factors
from ..system import coercivity
from ..system.loads import LevelLoad
from ..system.parametric_system import ParametricSystem
from .clusters import Clusters
from .matrix_stack import MatrixStack


class Terms:
    """The terms in the first `parameters` parameters. Making them is collective.

    Args:
        system: The problem on its mesh.
        parameters: How many are in view.
        clusters: Into about how many a log-normal field is cut.

    Raises:
        InputError: These parameters can take the form's coercivity away.
    """

    def __init__(self, system: ParametricSystem, parameters: int, clusters: int) -> None:
        model = system.model
        coercivity.check(system, parameters)
        self.system = system
        self.parameters = parameters
        self._clusters = None
        if model.lognormal_input in model.sampled:
            self._clusters = Clusters(system, parameters, clusters)
        #: Whether more clusters would be more accurate.
        self.can_be_finer = self._clusters is not None and not self._clusters.is_exact

        matrices = self._matrices_by_monomial()
        parts = [part for load in system.loads for part in (load, load.offset) if part is not None]
        in_loads = [term for part in parts for term in (*part.terms(parameters), *part.boundary)]
        self.factors = Factors(
            laws=model.distributions(parameters),
            monomials=list(dict.fromkeys([*matrices, *in_loads])),
            cluster_modes=(
                np.zeros((0, parameters)) if self._clusters is None else self._clusters.modes
            ),
            bounds=coercivity.bounds(system, parameters),
        )
        #: The A_t, as stacks, each with the position of its first term. The others are zero.
        self.stacks = list(enumerate(matrices.values()))
        if self._clusters is not None:
            self.stacks.append((len(self.factors.monomials), self._clusters.matrices()))
        #: The f_t of the source and of each goal, each (terms, local unknowns).
        self.loads = [self._vectors(load) for load in system.loads]
        #: The goals' parts that do not depend on u, (goals, terms); the same on all ranks.
        self.offsets = self._offsets()
        self._clusters = None  # it holds a space and the pieces' numbers, which have served

    def _matrices_by_monomial(self) -> dict[Monomial, MatrixStack]:
        """Those of the form without its log-normal field."""
        system, model = self.system, self.system.model
        mean, k = system.samples.mean, model.lognormal_input
        constant = system.mean
        if k in model.form.inputs:
            constant = system.assemble(InputValues({**mean.values, k: 0 * mean.values[k]}))
        matrices: dict[Monomial, MatrixStack] = {(): MatrixStack.of_matrix(constant)}
        parameters = range(1, self.parameters + 1)
        for term, derivatives in system.samples.derivatives(model.form.products, parameters):
            matrices[term] = MatrixStack.of_matrix(summed(system.assemble, derivatives))
        return matrices

    def _vectors(self, load: LevelLoad) -> sparse.csr_array:
        """The f_t of a load, without its offset."""
        size = self.system.space.halo.size
        by_monomial = dict(load.terms(self.parameters))
        k, mean = self.system.model.lognormal_input, self.system.samples.mean
        if k is not None:  # the clusters stand for all of the field, so its mean must go
            for form in load.forms_with(k):
                of_mean = form.vector(load.space, mean.derivative_in({k: mean.values[k]}))
                by_monomial[()] = by_monomial[()] - of_mean
        rows = [
            sparse.csr_array(by_monomial[term][None] if term in by_monomial else (1, size))
            for term in self.factors.monomials
        ]
        if self._clusters is not None:
            rows.append(self._clusters.vectors(load))
        return sparse.csr_array(sparse.vstack(rows, format="csr"))

    def _offsets(self) -> Floats:
        contributions = np.zeros((len(self.system.goals), len(self.factors)))
        for row, goal in zip(contributions, self.system.goals, strict=True):
            if goal.offset is not None:  # the basis functions add up to v = 1
                row[:] = self._vectors(goal.offset).sum(axis=1)
        return total(self.system.comm, contributions)
