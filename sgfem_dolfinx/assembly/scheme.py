"""A bilinear form and a degree: the spaces, coefficient samples and matrices that they imply."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import longest_edge_first, rotated
from ..parallel import total
from .assemblers import InputValues, MatrixAssembler
from .detail import BisectionDetail, Detail, ElementDetail, subdivision
from .forms import Multiaffine
from .space import Space

_UNRESOLVED = 0.02
#: By dimension, the most stretch at which the diagonal of B_0 is trusted on the detail space.
_WELL_SHAPED = {2: 2.02, 3: 2.6}
_OF_CUBES = {2: 2, 3: 6**0.5}
_MILD = 2  # the mean `understatement` up to which allowing for it is cheaper


def understatement(grid: Grid) -> Floats:
    """By cell, how far its stretch can shrink the squared indicators of diffusion.

    For half a rectangle of aspect c, this is about (1 + c^2) / 2.
    """
    t = np.maximum(grid.data["stretch"] / _WELL_SHAPED[grid.dim], 1)
    return t * (t + np.sqrt(t**2 - 1))


class Scheme:
    """All that is the same on every level. Making one is collective.

    An input enters by its *samples* on each cell, `values at points @ projection`: the means
    on the four children for the bisection detail space, else its L2 projection on polynomials.
    One that is a mere number has a single sample.

    Args:
        grid: The starting grid.
        degree: That of the Lagrange elements.
        shape: That of the solution's values.
        form: The bilinear form.
        kind: "diffusion"; "Robin" for that with such conditions; or "custom".
        needs_elements: Whether the detail space must be DOLFINx's, as for loads that are UFL forms.
    """

    def __init__(
        self,
        grid: Grid,
        degree: int,
        shape: tuple[int, ...],
        form: Multiaffine,
        kind: str,
        needs_elements: bool,
    ) -> None:
        self._grid, self.form, self.shape = grid, form, shape
        dim = grid.dim
        excess = grid.comm.allreduce(understatement(grid).sum()) / grid.global_cells
        #: Whether the estimator must solve in the detail space, as its diagonal tells too little.
        self.needs_solve: bool = kind == "custom" or excess > _MILD
        odd = np.abs(grid.data["stretch"] / _OF_CUBES[dim] - 1) > 0.02
        #: Whether all cells have the stretch of half a square, or of a sixth of a cube.
        self.is_cut_from_cubes: bool = not grid.comm.allreduce(np.count_nonzero(odd))
        plain = (kind, dim, degree, shape, needs_elements) == ("diffusion", 2, 1, (), False)
        self._bisects = plain and not self.needs_solve
        self.subdivision = subdivision(dim, degree, "bisection" if self._bisects else "element")
        if self._bisects:
            points, weights = simplex.rule(2, 5)
            self.points = (points @ simplex.BISECTED).reshape(-1, 3)
            self.projection = np.kron(np.eye(4), weights[:, None])
            weights = np.tile(weights, 4) / 4
        else:
            # Diffusion is exact with this degree. Other forms may need the trace too: one more.
            basis = simplex.basis(dim, degree + (kind != "diffusion"))
            self.points, weights = simplex.rule(dim, 3 + 2 * basis.degree)
            self.projection = weights[:, None] * basis.values(self.points) @ basis.inverse_mass
        roots = np.sqrt(weights)[:, None]
        self._fit, self._finer_fit = (
            (roots * np.linalg.qr(roots * simplex.basis(dim, n).values(self.points))[0]).T
            for n in (degree, degree + 1 + (kind != "diffusion"))
        )
        self._averages = np.linalg.lstsq(self.projection, weights, rcond=None)[0]
        self._weights = weights

    def means(self, samples: Floats) -> Floats:
        """The mean on each cell, from samples."""
        return samples[..., 0] if samples.shape[-1] == 1 else samples @ self._averages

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

    def aliasing(self, values: Floats) -> Floats:
        """About the error of the mean of values (points, cells) on each cell.

        What polynomials of one degree more than the samples' miss of them has half its order;
        the factors are empirical.
        """
        square, fit = self._weights @ values**2, self._finer_fit @ values
        missed = square - np.einsum("kc,kc->c", fit, fit)
        missed = np.where(missed > 1e-13 * square, missed, 0)
        return np.minimum(5 * missed, 0.5 * square) / np.sqrt(square + 1e-300)

    @cached_property
    def facet_points(self) -> Floats:
        """Those of a rule on each facet, a hair inside the cell."""
        dim, points = self._grid.dim, self._facet_rule[0]
        corners = simplex.facet_corners(dim)
        return (points @ corners @ simplex.near_corners(dim, 1e-9)).reshape(-1, dim + 1)

    @property
    def _facet_rule(self) -> tuple[Floats, Floats]:
        return simplex.rule(self._grid.dim - 1, 2 * self.subdivision.degree + 2)

    def trace_error(self, samples: Floats, values: Floats) -> Floats:
        """How far the samples miss the mean of the values at the `facet_points`, on each cell's
        worst facet; with a tenth of how far they miss the rest."""
        dim, weights = self._grid.dim, self._facet_rule[1]
        traces = simplex.basis_of_size(dim, samples.shape[1]).values(self.facet_points) @ samples.T
        gaps = (values - traces).reshape(dim + 1, len(weights), -1)
        errors = (np.abs(weights @ gaps) + 0.1 * np.sqrt(weights @ gaps**2)).max(axis=0)
        return errors * (errors > 1e-8 * np.abs(values).max(axis=0))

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

    def assembler(self, test: Space, trial: Space) -> Callable[[InputValues], sparse.csr_array]:
        """A choice of the inputs -> this rank's share of the matrix. All is collective."""
        assemble = MatrixAssembler(self.form, test, trial)
        if not self._bisects:
            return assemble
        return lambda choice: assemble(InputValues({0: self.means(choice.values[0])[:, None]}))

    def check_form(self) -> None:
        """Refuse a form that is not symmetric. Collective."""
        space, grid = self.space(self._grid), self._grid
        generator = np.random.default_rng(grid.comm.rank)
        values, zeros = {}, {}
        for k in self.form.inputs:
            shape = (1, 1) if k in self.form.numbers else (grid.num_cells, len(self._averages))
            values[k] = 1 + 0.1 * generator.random(shape)
            zeros[k] = np.zeros(shape)
        assemble = self.assembler(space, space)
        # Part by part, as their sizes may differ by any factor.
        for product in sorted(self.form.products, key=sorted):
            matrix = assemble(
                InputValues(zeros).derivative_in({k: values[k] for k in product})
            ).copy()
            matrix.eliminate_zeros()  # a material's part has few entries
            sizes = [np.abs(m.data).max(initial=0) for m in (matrix, matrix - matrix.T)]
            size, asymmetry = total(grid.comm, np.nan_to_num(sizes, nan=np.inf), MPI.MAX)
            if not size < 1e300:
                raise InputError("the form is not finite")
            if asymmetry > 1e-10 * size:
                raise InputError(
                    "the form is not symmetric; the solver and the estimator need b(u, v) = b(v, u)"
                )
