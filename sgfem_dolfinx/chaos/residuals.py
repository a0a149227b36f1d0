"""The residuals of a solved level: on the detail space, and on the detail indices.

A solution's chaos coefficients are the columns that the spatial estimator takes.
"""

import functools
from functools import cached_property

import numpy as np
from scipy import sparse

from ..estimation.residuals import Columns, LevelResiduals, Residuals
from ..stochastic.coupling import chaos_rows
from .detail_indices import detail_indices_of
from .drops import Drops, drops_of
from .leading_columns import LeadingColumns
from .quantity import Correction
from .softening import softening
from .solver import Solved


class ChaosLevelResiduals(LevelResiduals):
    """What all goals share of them. All is collective.

    Args:
        solved: The level and its solutions.
        extra_parameters: How far past the last active parameter to look; None to choose.
        is_hierarchical: Whether the spatial estimator solves on the detail space.
        with_mesh: Whether the mesh's error counts. If not, the residuals there are left empty.
    """

    def __init__(
        self, solved: Solved, extra_parameters: int | None, is_hierarchical: bool, with_mesh: bool
    ) -> None:
        level, operator = solved.level, solved.level.operator
        self.solved = solved
        local = [level.system.space.halo.spread(values) for values in solved.fields]
        energies = operator.energies(local)
        self.detail_indices = detail_indices_of(level, energies, extra_parameters)
        #: What the residuals on those tell, for each goal; without a goal, for u.
        self.index_errors = operator.index_errors(local, self.detail_indices.candidates)
        self.with_mesh = with_mesh
        if with_mesh:
            residuals = operator.space_residuals(local)
        else:
            residuals = [np.zeros((len(level.indices), 0)) for _ in local]
        primal, *duals = (
            Columns(
                load=level.system.loads[i],
                values=local[i],
                mean=local[i][0],  # the coefficient of the zero index
                residuals=residuals[i],
                energies=energies[i],
                algebraic_error=solution.algebraic_error,
            )
            for i, solution in enumerate(solved.solutions)
        )
        law = level.system.model.law
        super().__init__(
            level.system,
            primal,
            duals,
            columns_of=functools.partial(chaos_rows, rows=level.indices, law=law),
            few_columns=functools.partial(LeadingColumns, solved),
            active_parameters=level.indices.num_parameters,
            parameters_in_view=self.detail_indices.parameters,
            is_hierarchical=is_hierarchical,
        )

    @cached_property
    def drops(self) -> Drops | None:
        """How far the parameters in view can lower the form's energies; None if none does."""
        factor = softening(self.system, self.active, self.diagonal)
        return drops_of(self.system, self.parameters_in_view, factor)


class ChaosResiduals(Residuals):
    """A level as the goal of this `number` sees it; without a goal, the number is 0."""

    level: ChaosLevelResiduals

    def __init__(self, level: ChaosLevelResiduals, number: int) -> None:
        primal, *duals = level.solutions
        super().__init__(level, primal, duals[number] if duals else None)
        self.number = number
        self.operator = level.solved.level.operator
        self.detail_indices = level.detail_indices
        self.index_errors = level.index_errors[number]

    @cached_property
    def correction(self) -> Correction | None:
        """The quantity with the terms of its residual, on the present and the detail indices."""
        if self.dual is None:
            return None
        model, indices = self.system.model, self.operator.indices
        goal, parameters = self.level.solved.goals[self.number], self.detail_indices.parameters
        detail_rows, detail_pairings = self.index_errors.terms
        pairings = sparse.vstack([sparse.coo_array(goal.pairings), detail_pairings])
        return Correction(
            plain=goal.quantity,
            rows=[*indices, *detail_rows],
            columns=indices,
            pairings=sparse.coo_array(pairings),
            laws=model.distributions(parameters),
            names=model.names(parameters),
            required=model.in_view(0),
        )
