"""A bilinear form and a degree: the spaces, coefficient samples and matrices that they imply."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy import sparse

from ..arrays import Floats
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import longest_edge_first, rotated
from ..parallel import total
from .detail import BisectionDetail, Detail, ElementDetail, subdivision
from .forms import MatrixAssembler, templates
from .pointwise import PointwiseForm
from .space import Space

Form = Callable[[Any, Any, Any], ufl.Form]

_UNRESOLVED = 0.02
#: By dimension, the most stretch at which the diagonal of B_0 is trusted on the detail space.
_WELL_SHAPED = {2: 2.02, 3: 2.6}
_MILD = 2  # the mean `understatement` up to which allowing for it is cheaper


def understatement(grid: Grid) -> Floats:
    """By cell, how far its stretch can shrink the squared indicators of diffusion.

    For half a rectangle of aspect c, this is about (1 + c^2) / 2.
    """
    t = np.maximum(grid.data["stretch"] / _WELL_SHAPED[grid.dim], 1)
    return t * (t + np.sqrt(t**2 - 1))


def _diffusion(a: Any, u: Any, v: Any) -> ufl.Form:
    return a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


class Scheme:
    """All that is the same on every level. Making one is collective.

    A coefficient enters by its *samples* on each cell, `values at points @ projection`: the means
    on the four children for the bisection detail space, else its L2 projection on polynomials.

    Args:
        grid: The starting grid.
        degree: That of the Lagrange elements.
        shape: That of the solution's values.
        form: The user's form, or None for diffusion.
        needs_elements: Whether the detail space must be DOLFINx's, as for loads that are UFL forms.
    """

    def __init__(
        self,
        grid: Grid,
        degree: int,
        shape: tuple[int, ...],
        form: Form | None,
        needs_elements: bool,
    ) -> None:
        self._grid, self._form, self.shape = grid, form, shape
        self._template = templates(form or _diffusion, "the form", grid)
        dim = grid.dim
        excess = grid.comm.allreduce(understatement(grid).sum()) / grid.global_cells
        #: Whether the estimator must solve in the detail space, as its diagonal tells too little.
        self.needs_solve: bool = form is not None or excess > _MILD
        plain = (dim, degree, shape, needs_elements) == (2, 1, (), False)
        self._bisects = plain and not self.needs_solve
        self.subdivision = subdivision(dim, degree, "bisection" if self._bisects else "element")
        if self._bisects:
            points, weights = simplex.rule(2, 5)
            self.points = (points @ simplex.BISECTED).reshape(-1, 3)
            self.projection = np.kron(np.eye(4), weights[:, None])
            weights = np.tile(weights, 4) / 4
            self._coefficient = simplex.element(2, 0)
        else:
            # Diffusion is exact with this degree. Other forms may need the trace too: one more.
            basis = simplex.basis(dim, degree + (form is not None))
            self.points, weights = simplex.rule(dim, 3 + 2 * basis.degree)
            self.projection = weights[:, None] * basis.values(self.points) @ basis.inverse_mass
            self._coefficient = simplex.element(dim, basis.degree, broken=True)
        roots = np.sqrt(weights)[:, None]
        orthonormal = np.linalg.qr(roots * simplex.basis(dim, degree).values(self.points))[0]
        self._averages = np.linalg.lstsq(self.projection, weights, rcond=None)[0]
        self._weights, self._fit = weights, (roots * orthonormal).T

    def means(self, samples: Floats) -> Floats:
        """The mean on each cell, from samples."""
        return samples @ self._averages

    def uniform(self, values: Floats) -> Floats:
        """The samples of a function that has one value on each cell."""
        return np.repeat(values[:, None], len(self._averages), axis=1)

    def misfit(self, values: Floats) -> Floats:
        """The variance of values (points, cells) on each cell, as far as it is not resolved.

        It counts in full once polynomials of X's degree miss a few percent of it.
        """
        square, fit = self._weights @ values**2, self._fit @ values
        missed = square - np.einsum("kc,kc->c", fit, fit)
        variance = square - (self._weights @ values) ** 2
        return np.minimum(variance, missed / _UNRESOLVED) * (missed > 1e-12 * square)

    @cached_property
    def pointwise(self) -> PointwiseForm:
        """The form at quadrature points. Collective on first use."""
        return PointwiseForm(
            self._grid, self.subdivision.coarse.degree, self.shape, self._form or _diffusion
        )

    def oriented(self, cells: Floats) -> Floats:
        """Cells' vertices in the order that `points` and `subdivision` mean."""
        return rotated(cells, longest_edge_first(cells)) if self._bisects else cells

    def space(self, grid: Grid) -> Space:
        """The space X. Collective."""
        return Space(grid, self.subdivision.coarse, self.shape)

    def detail(self, space: Space) -> Detail:
        """The detail space Y. Collective."""
        if self._bisects or self.subdivision.fine is None:
            return BisectionDetail(space)
        return ElementDetail(space, self.subdivision.fine, self)

    def assembler(self, test: Space, trial: Space) -> Callable[[int, Floats], sparse.csr_array]:
        """(m, samples of a_m) -> this rank's share of A_m. Making one is collective.

        The part of the form that is free of the coefficient belongs to A_0 alone.
        """
        elements = tuple(space.function_space.ufl_element() for space in (test, trial))
        template = self._template(elements, self._coefficient)
        assemble = MatrixAssembler(template, test, trial, self._coefficient)
        constant_part: list[Floats] = []

        def matrix(m: int, samples: Floats) -> sparse.csr_array:
            result = assemble(self.means(samples) if self._bisects else samples)
            if m > 0 and self._form is not None:
                if not constant_part:
                    constant_part.append(assemble(np.zeros_like(samples)).data)
                result.data -= constant_part[0]
            return result

        return matrix

    def check_form(self, random: bool) -> None:
        """Refuse a form that is not symmetric, or not affine in the coefficient, or that ignores a
        `random` one. Collective."""
        space, comm = self.space(self._grid), self._grid.comm
        assemble = self.assembler(space, space)
        generator = np.random.default_rng(comm.rank)
        a, b = 1 + 0.1 * generator.random((2, self._grid.num_cells, self.projection.shape[1]))
        first, middle, last = (assemble(0, samples) for samples in (a, a + b, a + 2 * b))
        at_zero, at_b = assemble(0, 0 * a), assemble(0, b)
        curvatures = (first + last - 2 * middle, at_zero + middle - first - at_b)
        matrices = (first, first - first.T, first - at_zero, *curvatures)
        sizes = [np.abs(m.data).max(initial=0) for m in matrices]
        size, asymmetry, effect, *bends = total(comm, np.nan_to_num(sizes, nan=np.inf), MPI.MAX)
        if not np.isfinite(size):
            raise InputError("the form is not finite")
        if asymmetry > 1e-10 * size:
            raise InputError(
                "the form is not symmetric; the solver and the estimator need b(u, v) = b(v, u)"
            )
        if max(bends) > 1e-11 * size:
            raise InputError("the form is not affine in the coefficient")
        if random and effect == 0:
            raise InputError("the form does not use the random coefficient, its first argument")
