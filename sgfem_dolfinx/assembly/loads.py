"""A functional's vectors on a space and its detail space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..arrays import Floats
from ..data.functional import Term
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import announce, collective
from ..stochastic.distributions import Distribution
from .detail import Detail, Subdivision
from .forms import assemble_vector, templates
from .space import CellPolynomials, Space
from .terms import EXTRAS, DataTerm, FormTerm


@dataclass
class LoadVectors:
    """This rank's cells' share of L_m(v), by parameter m; L_0 is there always."""

    coarse: dict[int, Floats]
    detail: dict[int, Floats]
    #: By cell, the quadrature error per unit of v, and per unit of its variation over the cell.
    defects: Floats
    #: By cell, |T| times the squared L2 norm of what its children's polynomials miss of the data.
    roughness: Floats

    def centred(self, laws: Sequence[Distribution]) -> "LoadVectors":
        """The same functional in the factors y_m - E y_m."""

        def shifted(vectors: dict[int, Floats]) -> dict[int, Floats]:
            shift = sum(laws[m - 1].mean() * vectors[m] for m in vectors if m)
            return {**vectors, 0: vectors[0] + shift}

        return replace(self, coarse=shifted(self.coarse), detail=shifted(self.detail))


class Load:
    """A functional checked against a grid, ready for it and its refinements. Collective."""

    def __init__(
        self, terms: Sequence[Term], name: str, grid: Grid, shape: tuple[int, ...]
    ) -> None:
        self.name, self._grid = name, grid
        integrals = [DataTerm(t, name, grid, shape) for t in terms if t.kind != "form"]
        self.integrals = [term for term in integrals if not term.integrand.function.is_zero]
        self.forms = [FormTerm(t, name, grid, shape) for t in terms if t.kind == "form"]
        self._template = templates(_density_form, name, grid)
        #: The parameters whose L_m is there, with 0.
        self.parameters = sorted({0, *(term.parameter for term in terms)})
        self.is_zero = not (self.forms or self.integrals)

    def assemble(
        self, space: Space, detail: Detail | None, parts: Subdivision, cache: CellCache
    ) -> LoadVectors:
        """The vectors on `space` and, if given, `detail`. Collective."""
        grid, size, block = space.grid, space.basis.size, space.block
        order = None if detail is None else detail.order
        with collective(grid.comm):
            arrays = cache.get(
                self.integrals,
                lambda terms, cells: [term.integrate(grid, cells, parts, order) for term in terms],
            )
        layouts = [space] if detail is None else [space, detail.layout]
        vectors = [{m: np.zeros(layout.halo.size) for m in self.parameters} for layout in layouts]
        extras = np.zeros((EXTRAS, grid.num_cells))
        for term, array in zip(self.integrals, arrays, strict=True):
            functions = (array.shape[1] - EXTRAS) // block
            elements = array[:, :-EXTRAS].reshape(len(array), functions, block)
            factor = term.factor(grid, elements[:, :size])
            m = term.term.parameter
            vectors[0][m] += factor * self._coarse_vector(space, elements[:, :size])
            if detail is not None:
                vectors[1][m] += factor * detail.layout.add_up(elements[:, size:])
            extras += array[:, -EXTRAS:].T * np.abs([[factor], [factor], [factor**2]])
        for form in self.forms:
            for layout, by_parameter in zip(layouts, vectors, strict=True):
                assert isinstance(layout, Space)  # `Scheme` sees to it
                by_parameter[form.term.parameter] += form.vector(layout)
            if detail is not None:
                extras += form.extras(space)
        with collective(grid.comm):
            if not all(np.isfinite(v).all() for each in vectors for v in each.values()):
                raise InputError(f"{self.name} is not finite")
        return LoadVectors(vectors[0], vectors[-1], extras[:2], extras[2])

    def _coarse_vector(self, space: Space, elements: Floats) -> Floats:
        """Assemble the polynomial density that has these moments on each cell."""
        grid = space.grid
        element = simplex.element(grid.dim, space.basis.degree, space.shape, broken=True)
        values = np.tensordot(elements, space.basis.inverse_mass, (1, 0)).transpose(0, 2, 1)
        density = CellPolynomials(grid, element).set(values / grid.volumes[:, None, None])
        template = self._template((space.function_space.ufl_element(),), element)
        return assemble_vector(template.bind(grid, [space.function_space], density))

    def check_seen(self, vectors: LoadVectors, *, required: bool) -> None:
        """Complain of data that vanishes at every quadrature point. Collective."""
        comm = self._grid.comm
        arrays = [*vectors.coarse.values(), *vectors.detail.values(), vectors.roughness]
        if comm.allreduce(any(array.any() for array in arrays), op=MPI.LOR):
            return
        message = (
            f"{self.name} is zero at every quadrature point: its support misses the domain, "
            "or is too small for the starting mesh to see"
        )
        if required:
            raise InputError(message)
        if not self.is_zero:
            announce(comm, message, self._grid.warnings)


def _density_form(density: Any, v: Any) -> ufl.Form:
    return ufl.inner(density, v) * ufl.dx
