"""A problem's data, checked against its starting grid and compiled."""

import functools
from typing import Any

import numpy as np

from .assembly.forms import called_once
from .assembly.loads import Load
from .assembly.scheme import Form, Scheme
from .data.boundary import BoundaryPart, Dirichlet, FixedValues, Neumann
from .data.functional import Functional, terms_of
from .errors import InputError
from .fields.base import AffineField
from .fields.coefficient import Coefficient
from .fields.log_coefficient import LogCoefficient
from .fields.lognormal import LogNormalField
from .fields.spectrum import Spectrum
from .mesh.grid import starting_grid
from .stochastic.distributions import Distribution


class Model:
    """All that is the same on every level. `Problem` explains the arguments. Collective."""

    def __init__(
        self,
        mesh: Any,
        field: AffineField | LogNormalField,
        source: Any,
        goal: Any,
        boundary: Any,
        degree: int,
        form: Form | None,
        shape: tuple[int, ...],
    ) -> None:
        self.field, self.degree, self.shape = field, degree, shape
        self.form = form = None if form is None else called_once(form)
        self.grid = grid = starting_grid(mesh)
        self.coefficient = (
            LogCoefficient(field, grid)
            if isinstance(field, LogNormalField)
            else Coefficient(field, grid)
        )
        self.fixed, fluxes = self._conditions([Dirichlet()] if boundary is None else boundary)
        #: The source and, if there is one, the goal.
        self.loads = [Load([*terms_of(source), *terms_of(fluxes)], "the source", grid, shape)]
        if goal is not None:
            self.loads.append(Load(terms_of(goal), "the goal", grid, shape))
        self._in_loads = max(max(load.parameters) for load in self.loads)
        self.spectrum = Spectrum(self.coefficient, grid)
        self.distributions(0)  # a missing one is reported now
        needs_elements = self.coefficient.is_relative or any(load.forms for load in self.loads)
        #: Degree -> its `Scheme`. Collective on first use.
        self.scheme = functools.cache(lambda k: Scheme(grid, k, shape, form, needs_elements))
        if form is not None:
            self.scheme(degree).check_form(random=field.num_modes != 0)
        if self.coefficient.is_relative:
            _ = self.scheme(degree).pointwise  # it may refuse the form

    def _conditions(self, boundary: Any) -> tuple[list[FixedValues], Functional]:
        grid, fixed, fluxes = self.grid, [], Functional()
        taken = np.zeros((*grid.data["exterior"].shape, *(self.shape or (1,))), dtype=bool)
        listed = boundary if isinstance(boundary, list | tuple) else [boundary]
        for position, condition in enumerate(listed, 1):
            name = f"boundary condition {position}"
            if isinstance(condition, Dirichlet):
                fixed.append(FixedValues(condition, name, grid, self.shape))
                part, components = fixed[-1].part, fixed[-1].components
            elif isinstance(condition, Neumann):
                part, components = BoundaryPart(condition.on, name, grid), np.arange(taken.shape[2])
                fluxes += Functional.boundary(condition.value, on=part)
            else:
                raise InputError(f"{name} must be a Dirichlet or a Neumann, not {condition!r:.60}")
            claimed = part.facets(grid)[:, :, None] & np.isin(np.arange(taken.shape[2]), components)
            if grid.comm.allreduce(np.count_nonzero(taken & claimed)):
                raise InputError(f"{name} shares facets with an earlier one")
            taken |= claimed
        if not fixed and self.form is None:
            raise InputError(
                "no part of the boundary has a Dirichlet condition, so the solution is "
                "determined only up to a constant"
            )
        return fixed, fluxes

    def in_view(self, parameters: int) -> int:
        """`parameters`, widened to all that come in a list and cut to those that exist."""
        return max(self.coefficient.modes(parameters)[-1], self.coefficient.listed, self._in_loads)

    def distributions(self, parameters: int) -> list[Distribution]:
        """Those of the parameters `in_view`."""
        return [self.field.distribution(m) for m in range(1, self.in_view(parameters) + 1)]
