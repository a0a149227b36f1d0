"""What is to be solved, checked on entry."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np

from .errors import InputError, integer
from .fields.base import AffineField, affine
from .fields.coefficient import Coefficient
from .spatial.boundary import BoundaryPart, Dirichlet, FixedValues, Neumann
from .spatial.forms import called_once
from .spatial.functional import Functional, terms_of
from .spatial.functions import Data
from .spatial.grid import starting_grid
from .spatial.loads import Load
from .spatial.scheme import Form, Scheme
from .spatial.tags import TaggedMesh
from .stochastic.distributions import Distribution


class Problem:
    """Find u(x, y) with E[b(a; u, v)] = E[F(v)] for all v, and the quantity Q(u). Collective.

    Args:
        mesh: The starting mesh, of triangles or tetrahedra. It is left as it is.
        coefficient: The random field a; or a function of space, for none.
        source: F: a `Functional`, a linear UFL form, or a function of space as its density.
        goal: Q, given in the same ways. Without one, the energy error drives adaptivity.
        boundary: `Dirichlet` and `Neumann` conditions; parts not listed are insulated.
            The default is u = 0 on the whole boundary.
        degree: That of the Lagrange elements, 1 or 2.
        form: b, as a callable of (a, u, v) that returns a UFL form. It must be symmetric, coercive
            and affine in a. The default is diffusion, `a * inner(grad(u), grad(v)) * dx`.
        shape: That of the values of u: () for a scalar, (n,) for a vector.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | TaggedMesh,
        coefficient: AffineField | Data,
        source: Functional | Data = 0.0,
        goal: Functional | Data = None,
        *,
        boundary: Sequence[Dirichlet | Neumann] | None = None,
        degree: int = 1,
        form: Form | None = None,
        shape: Sequence[int] = (),
    ) -> None:
        self.degree = integer("degree", degree, 1, 2)
        if not isinstance(shape, list | tuple) or len(shape) > 1:
            raise InputError(f"shape must be () or (n,), not {shape!r}")
        self.shape = tuple(integer("shape", n, 1, 9) for n in shape)
        if not (form is None or callable(form)) or hasattr(form, "integrals"):
            raise InputError("form must be a callable of (a, u, v) that returns a UFL form")
        self._form = None if form is None else called_once(form)
        self._grid = grid = starting_grid(mesh)
        self.mesh: dolfinx.mesh.Mesh = grid.origin.mesh
        self.coefficient = (
            coefficient if isinstance(coefficient, AffineField) else affine(coefficient, [])
        )
        self._coefficient = Coefficient(self.coefficient, grid)
        self._fixed, fluxes = self._conditions([Dirichlet()] if boundary is None else boundary)
        self._source = Load([*terms_of(source), *terms_of(fluxes)], "the source", grid, self.shape)
        self._goal = None if goal is None else Load(terms_of(goal), "the goal", grid, self.shape)
        self._loads = [load for load in (self._source, self._goal) if load is not None]
        self._load_parameters = max(max(load.parameters) for load in self._loads)
        self._distributions(self._load_parameters)
        self._schemes: dict[int, Scheme] = {}
        if form is not None:
            self._scheme(self.degree).check_form(random=self.coefficient.num_modes != 0)

    def _conditions(self, boundary: Any) -> tuple[list[FixedValues], Functional]:
        grid, fixed, fluxes = self._grid, [], Functional()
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
        if not fixed and self._form is None:
            raise InputError(
                "no part of the boundary has a Dirichlet condition, so the solution is "
                "determined only up to a constant"
            )
        return fixed, fluxes

    @property
    def num_parameters(self) -> int | None:
        """The number of parameters in the coefficient and the loads; None for infinitely many."""
        modes = self.coefficient.num_modes
        return None if modes is None else max(modes, self._load_parameters)

    def _in_view(self, parameters: int) -> int:
        """`parameters`, widened to all that come in a list and cut to those that exist."""
        wanted = max(parameters, self._coefficient.listed, self._load_parameters)
        return wanted if self.num_parameters is None else min(wanted, self.num_parameters)

    def _distributions(self, parameters: int) -> list[Distribution]:
        return [self.coefficient.distribution(m) for m in range(1, self._in_view(parameters) + 1)]

    def _scheme(self, degree: int) -> Scheme:
        if degree not in self._schemes:
            needs_element = any(load.forms for load in self._loads)
            self._schemes[degree] = Scheme(
                self._grid, degree, self.shape, self._form, needs_element
            )
        return self._schemes[degree]
