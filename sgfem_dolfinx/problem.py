"""What is to be solved, checked on entry."""

from collections.abc import Sequence

import dolfinx

from .assembly.scheme import Form
from .data.boundary import Dirichlet, Neumann
from .data.functional import Functional
from .data.functions import Data
from .errors import InputError, integer
from .fields.base import AffineField, affine
from .fields.lognormal import LogNormalField
from .mesh.tags import TaggedMesh
from .model import Model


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
        coefficient: AffineField | LogNormalField | Data,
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
        is_field = isinstance(coefficient, AffineField | LogNormalField)
        field = coefficient if is_field else affine(coefficient, [])
        self._model = Model(mesh, field, source, goal, boundary, self.degree, form, self.shape)
        self.coefficient = field
        self.mesh: dolfinx.mesh.Mesh = self._model.grid.origin.mesh

    @property
    def num_parameters(self) -> int | None:
        """The number of parameters in the coefficient and the loads; None for infinitely many."""
        modes = self.coefficient.num_modes
        return None if modes is None else self._model.in_view(modes)


def model_of(problem: Problem) -> Model:
    """What stands behind a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r:.60}")
    return problem._model  # noqa: SLF001
