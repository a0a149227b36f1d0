"""A bilinear form and a degree: the spaces, coefficient samples and matrices that they imply.

An *input* is a scalar in the form that may be uncertain. It enters by its *samples*, a few numbers
on each cell. A cell's *stretch* is the longest edge over the least height of its starting cell.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import longest_edge_first, rotated
from .assemblers import InputValues, MatrixAssembler, is_symmetric
from .detail import COEFFICIENT, BisectionDetail, Detail, ElementDetail, subdivision
from .forms import Multiaffine
from .space import Space

#: By dimension, the stretch of half a square, and of a sixth of a cube.
_STRETCH_IN_CUBES = {2: 2, 3: 6**0.5}
#: How far inside a cell its facets' points lie, so that a jump between cells is unambiguous.
_FACET_DEPTH = 1e-9

# Guards against rounding: below these fractions of what it is compared with, a number is noise.
_MISFIT_ROUNDING = 1e-12
_ALIASING_ROUNDING = 1e-13
_TRACE_ROUNDING = 1e-8
_TINY = 1e-300


def understatement(grid: Grid) -> Floats:
    """By cell, the factor by which its stretch s can shrink the squared indicators of diffusion.

    It is t (t + sqrt(t^2 - 1)), with t = max(s / the stretch that still counts as well shaped, 1).
    For half a rectangle of aspect c, this is about (1 + c^2) / 2.
    """
    t = np.maximum(grid.data["stretch"] / fitted.WELL_SHAPED_STRETCH[grid.dim], 1)
    return t * (t + np.sqrt(t**2 - 1))


def _is_cut_from_cubes(grid: Grid) -> bool:
    """Whether all cells have the stretch of half a square, or of a sixth of a cube. Collective."""
    deviation = np.abs(grid.data["stretch"] / _STRETCH_IN_CUBES[grid.dim] - 1)
    return grid.comm.allreduce(np.count_nonzero(deviation > fitted.CUBE_STRETCH_TOLERANCE)) == 0


class Scheme:
    """All of a discretisation that is the same on every level. Making one is collective.

    An input's samples on a cell are `(its values at points) @ projection`. For the bisection detail
    space they are its means on the four children; else the nodal values of its L2 projection on
    polynomials. An input that is a mere number has a single sample.

    Args:
        grid: The starting grid.
        degree: The degree of the Lagrange elements.
        shape: The shape of the solution's values.
        form: The bilinear form.
        kind: "diffusion"; "Robin" for diffusion with such conditions; or "custom".
        needs_elements: Whether the detail space must be DOLFINx's, as for loads that are UFL forms.
    """

    #: Where inputs are evaluated in each cell: (points, dim + 1), barycentric.
    points: Floats
    #: What takes values at the `points` to samples: (points, samples).
    projection: Floats
    #: The quadrature weights of the `points`, which add up to 1.
    weights: Floats

    def __init__(
        self,
        grid: Grid,
        degree: int,
        shape: tuple[int, ...],
        form: Multiaffine,
        kind: str,
        needs_elements: bool,
    ) -> None:
        self._grid = grid
        self.form = form
        self.shape = shape

        mean_understatement = grid.comm.allreduce(understatement(grid).sum()) / grid.global_cells
        #: Whether the cells are so stretched that the detail space's diagonal tells too little.
        self.is_stretched: bool = mean_understatement > fitted.MILD_UNDERSTATEMENT
        #: Whether the estimator may have to solve in the detail space, for that or for the form.
        self.may_need_solve = kind == "custom" or self.is_stretched
        #: Whether all cells have the stretch of half a square, or of a sixth of a cube.
        self.is_cut_from_cubes: bool = _is_cut_from_cubes(grid)

        is_plane_p1_diffusion = kind == "diffusion" and grid.dim == 2 and degree == 1 and not shape
        self._bisects = is_plane_p1_diffusion and not needs_elements and not self.may_need_solve
        #: The functions of the space and of its detail space on the reference cell.
        self.subdivision = subdivision(
            grid.dim, degree, "bisection" if self._bisects else "element"
        )

        # Diffusion is exact with the elements' degree. Other forms may need the trace too.
        sample_degree = degree if kind == "diffusion" else degree + 1
        if self._bisects:
            self._sample_by_child_means()
        else:
            self._sample_by_projection(sample_degree)
        self._moments_of_elements = self._orthonormal_moments(degree)
        self._moments_past_samples = self._orthonormal_moments(sample_degree + 1)
        #: What takes a cell's samples to their mean: (samples,).
        self._mean_weights = np.linalg.lstsq(self.projection, self.weights, rcond=None)[0]

    def _sample_by_child_means(self) -> None:
        """Makes an input's samples its means on the four children of a bisected triangle."""
        points, weights = simplex.rule(2, 5)
        num_children = len(simplex.BISECTED)
        self.points = (points @ simplex.BISECTED).reshape(-1, 3)
        self.projection = np.kron(np.eye(num_children), weights[:, None])
        self.weights = np.tile(weights, num_children) / num_children

    def _sample_by_projection(self, degree: int) -> None:
        basis = simplex.basis(self._grid.dim, degree)
        self.points, self.weights = simplex.rule(self._grid.dim, 3 + 2 * degree)
        self.projection = self.weights[:, None] * basis.values(self.points) @ basis.inverse_mass

    def _orthonormal_moments(self, degree: int) -> Floats:
        """What takes values at the `points` to their coefficients in orthonormal polynomials.

        The polynomials have at most this degree, and the shape is (polynomials, points).
        """
        root_weights = np.sqrt(self.weights)[:, None]
        polynomials = simplex.basis(self._grid.dim, degree).values(self.points)
        orthonormal, _ = np.linalg.qr(root_weights * polynomials)
        return (root_weights * orthonormal).T

    def means(self, samples: Floats) -> Floats:
        """The mean on each cell, from samples (..., samples)."""
        if samples.shape[-1] == 1:
            return samples[..., 0]
        return samples @ self._mean_weights

    def uniform(self, values: Floats) -> Floats:
        """The samples (cells, samples) of a function that has one value on each cell."""
        return np.repeat(values[:, None], len(self._mean_weights), axis=1)

    def misfit(self, values: Floats) -> Floats:
        """By cell, the variance of a function f, as far as the mesh does not resolve it.

        `values` is f at the `points`, (points, cells). With P the projection on polynomials of the
        elements' degree, the result is min(variance of f, mean (f - P f)^2 / UNRESOLVED_FRACTION).
        So the variance counts in full once those polynomials miss a few percent of it.
        """
        mean_square = self.weights @ values**2
        missed = mean_square - _squared_norms(self._moments_of_elements @ values)
        variance = mean_square - (self.weights @ values) ** 2
        unresolved = np.minimum(variance, missed / fitted.UNRESOLVED_FRACTION)
        return np.where(missed > _MISFIT_ROUNDING * mean_square, unresolved, 0.0)

    def aliasing(self, values: Floats) -> Floats:
        """By cell, about the quadrature error of the mean of a function f.

        `values` is f at the `points`, (points, cells). Let P project on polynomials of one degree
        more than the samples have. Then f - P f has half the order of that error, so the result is

            min(ALIASING_FACTOR mean (f - P f)^2, ALIASING_LIMIT mean f^2) / sqrt(mean f^2).
        """
        mean_square = self.weights @ values**2
        missed = mean_square - _squared_norms(self._moments_past_samples @ values)
        missed = np.where(missed > _ALIASING_ROUNDING * mean_square, missed, 0)
        bounded = np.minimum(fitted.ALIASING_FACTOR * missed, fitted.ALIASING_LIMIT * mean_square)
        return bounded / np.sqrt(mean_square + _TINY)

    @cached_property
    def facet_points(self) -> Floats:
        """A rule's points on each facet, a hair inside the cell: (facets * points, dim + 1)."""
        dim = self._grid.dim
        points, _ = self._facet_rule()
        on_facets = points @ simplex.facet_corners(dim)
        return (on_facets @ simplex.near_corners(dim, _FACET_DEPTH)).reshape(-1, dim + 1)

    def _facet_rule(self) -> tuple[Floats, Floats]:
        """The points and weights of a rule on the reference facet."""
        return simplex.rule(self._grid.dim - 1, 2 * self.subdivision.degree + 2)

    def trace_error(self, samples: Floats, values: Floats) -> Floats:
        """By cell, how far the polynomial p of a function f's samples misses f on the facets.

        It is the largest, over the cell's facets, of
        |mean (f - p)| + TRACE_VARIATION_WEIGHT sqrt(mean (f - p)^2).

        Args:
            samples: The nodal values of p, (cells, samples).
            values: f at the `facet_points`, (facets * points, cells).
        """
        dim = self._grid.dim
        _, weights = self._facet_rule()
        basis = simplex.basis_of_size(dim, samples.shape[1])
        traces = basis.values(self.facet_points) @ samples.T
        gaps = (values - traces).reshape(dim + 1, len(weights), -1)  # (facets, points, cells)
        mean_gap = np.abs(weights @ gaps)
        rms_gap = np.sqrt(weights @ gaps**2)
        errors = (mean_gap + fitted.TRACE_VARIATION_WEIGHT * rms_gap).max(axis=0)
        return np.where(errors > _TRACE_ROUNDING * np.abs(values).max(axis=0), errors, 0.0)

    def oriented(self, cells: Floats) -> Floats:
        """Cells' vertices, (cells, dim + 1, dim), in the order that the `points` mean."""
        if self._bisects:
            return rotated(cells, longest_edge_first(cells))
        return cells

    def space(self, grid: Grid) -> Space:
        """The finite element space X on a grid. Collective."""
        return Space(grid, self.subdivision.coarse, self.shape)

    def detail(self, space: Space) -> Detail:
        """The detail space Y of a space X. Collective."""
        if self._bisects:
            return BisectionDetail(space)
        fine = self.subdivision.fine
        assert fine is not None
        fine_space = Space(space.grid, fine, space.shape)
        return ElementDetail(space, fine_space, form=self.form, mean_weights=self._mean_weights)

    def assembler(self, test: Space, trial: Space) -> Callable[[InputValues], sparse.csr_array]:
        """A function from the inputs to this rank's contribution to the matrix. Collective."""
        assemble = MatrixAssembler(self.form, test, trial)
        if not self._bisects:
            return assemble

        def assemble_from_child_means(inputs: InputValues) -> sparse.csr_array:
            # P1 gradients are constant on a cell, so only the coefficient's mean there counts.
            cell_means = self.means(inputs.values[COEFFICIENT])
            return assemble(InputValues({COEFFICIENT: cell_means[:, None]}))

        return assemble_from_child_means

    def is_symmetric(self, of_copies: Mapping[int, Floats]) -> bool:
        """Whether the form is, for random inputs; `InputError` if it is not finite. Collective.

        `of_copies` has values for the inputs that it is not affine in.
        """
        grid = self._grid
        space = self.space(grid)
        generator = np.random.default_rng(grid.comm.rank)
        random_samples = {}
        for k in self.form.affine_inputs:
            shape = (1, 1) if k in self.form.numbers else (grid.num_cells, len(self._mean_weights))
            random_samples[k] = 1 + 0.1 * generator.random(shape)
        zeros = {k: np.zeros_like(samples) for k, samples in random_samples.items()}
        at_zero = InputValues({**zeros, **of_copies})
        assemble = self.assembler(space, space)
        # Take each product of inputs alone, as their sizes may differ by any factor.
        by_product = []
        for product in sorted(self.form.products, key=sorted):
            directions = {k: random_samples[k] for k in product}
            by_product.append(is_symmetric(grid.comm, assemble(at_zero.derivative_in(directions))))
        return all(by_product)


def _squared_norms(columns: Floats) -> Floats:
    return np.einsum("kc,kc->c", columns, columns)
