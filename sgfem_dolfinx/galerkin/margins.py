"""How far the bilinear form is from losing its sign, as a scalar function for each input.

For diffusion that is the coefficient. In general an input need not be positive itself, as xi in
(1 + xi / 2) grad u . grad v is not. So on each cell we take the linear function whose energy the
input changes most, and follow that energy.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..assembly.assemblers import Choice, MatrixAssembler
from ..assembly.space import Space
from ..mesh import simplex
from ..mesh.refinement import CellCache
from ..stochastic.indices import MAX_PARAMETERS
from ..stochastic.monomials import Monomial, added, product
from .samples import Sampler

_SINGULAR, _NOISE = 1e-9, 1e-5

#: For some inputs, the coefficient of each monomial.
Values = Mapping[int, Mapping[Monomial, Floats]]


class Margin(NamedTuple):
    """That energy, as the sum over some products of inputs of a weight times the product."""

    input: int
    #: What messages call it.
    name: str
    #: By cell; None if the margin is the input itself.
    weights: dict[frozenset[int], Floats] | None = None
    #: Its derivative in its own input: by cell 1, -1, or 0 where that input has no effect.
    slope: Any = 1.0

    @property
    def inputs(self) -> list[int]:
        """Those that it depends on."""
        return sorted({self.input}.union(*(self.weights or ())))

    def of(self, values: Values, cells: Ints | slice = slice(None)) -> dict[Monomial, Floats]:
        """Its coefficients, given those of its `inputs` as arrays whose last axis is `cells`."""
        if self.weights is None:
            return dict(values[self.input])
        return added(
            product([{(): weight[cells]}, *(values[k] for k in own)])
            for own, weight in self.weights.items()
        )

    def bounds(self, values: Values) -> dict[Monomial, Floats]:
        """Bounds on the sizes of its coefficients, given those on its inputs'."""
        weights = self.weights and {own: np.abs(weight) for own, weight in self.weights.items()}
        return self._replace(weights=weights).of(values)

    def means(self, samples: Sampler, parameters: int) -> dict[Monomial, Floats]:
        """The mean of each coefficient on each cell. Collective."""
        means = samples.scheme.means
        found = {k: samples(k, parameters) for k in self.inputs}
        return self.of(
            {k: {t: means(s.projected) for t, s in own.items()} for k, own in found.items()}
        )


def margins(samples: Sampler, cache: CellCache) -> list[Margin]:
    """Those of the form's inputs, but for constants. Collective."""
    model, comm = samples.model, samples.grid.comm
    result, others = [], []
    for k in model.form.inputs:
        a = model.inputs[k]
        if k in (model.coefficient, model.exponential) or model.form.products == {frozenset([k])}:
            result.append(Margin(k, a.name))
        elif a.terms(MAX_PARAMETERS)[1:] or not a.is_uniform:
            others.append(k)
    if not others:
        return result
    products = sorted(model.form.products | {frozenset()}, key=sorted)
    (found,) = cache.get(["margins"], lambda _, cells: [_weights(samples, products, others, cells)])
    for k, (*weights, slope) in zip(others, found.transpose(1, 2, 0), strict=True):
        # A log-normal input can come as near zero as it likes, so it holds nothing up.
        kept = {
            own: weight
            for own, weight in zip(products, weights, strict=True)
            if model.exponential not in own and comm.allreduce(np.count_nonzero(weight))
        }
        is_itself = all(own <= {k} for own in kept) and not comm.allreduce(
            np.count_nonzero(slope * kept.get(frozenset(), 0))
        )
        name = model.inputs[k].name
        result.append(
            Margin(
                k,
                name if is_itself or model.coefficient is not None else "a factor of the form",
                kept,
                slope,
            )
        )
    return result


def _weights(
    samples: Sampler, products: list[frozenset[int]], inputs: list[int], cells: Ints
) -> Floats:
    """(cells, inputs, the products' weights and then the slope)."""
    model, grid, means = samples.model, samples.grid, samples.scheme.means
    space = Space(grid, simplex.basis(grid.dim, 1), model.shape, broken=True)
    assemble = MatrixAssembler(model.form.without_traces, space, space)
    size = space.block * (grid.dim + 1)
    unknowns = space.unknowns(space.cell_nodes[cells]).reshape(len(cells), size)
    places = np.repeat(unknowns, size, axis=1).ravel(), np.tile(unknowns, size).ravel()
    parts = np.zeros((len(products), len(cells), size, size))
    for part, own in zip(parts, products, strict=True):
        ones = {k: np.full((grid.num_cells, 1), float(k in own)) for k in model.form.inputs}
        matrix = assemble(Choice(ones, own))
        if len(cells):
            part[:] = np.reshape(matrix[places], part.shape)
    centres = {k: means(samples.mean.values[k])[cells] for k in model.form.inputs}
    sizes = {
        k: np.abs(centres[k]) + np.abs(means(samples.typical.values[k])[cells] - centres[k])
        for k in centres
    }

    def factors(values: Mapping[int, Floats], without: int | None = None) -> Floats:
        """For each product its value, or its derivative in an input."""
        start = np.ones(len(cells))
        return np.array(
            [
                math.prod((values[j] for j in own if j != without), start=start)
                * (without in {None, *own})
                for own in products
            ]
        )

    combined = functools.partial(np.einsum, "pc,pcij->cij")
    energies, vectors = np.linalg.eigh(combined(factors(centres), parts))
    seen = np.abs(energies) > _SINGULAR * np.abs(energies).max(axis=1, keepdims=True)
    basis = vectors * (seen / np.sqrt(np.where(seen, np.abs(energies), 1)))[:, None]
    result = np.zeros((len(cells), len(inputs), len(products) + 1))
    for out, k in zip(result.transpose(1, 2, 0), inputs, strict=True):
        changes, turns = np.linalg.eigh(
            basis.transpose(0, 2, 1) @ combined(factors(centres, k), parts) @ basis
        )
        rows, strongest = np.arange(len(cells)), np.abs(changes).argmax(axis=1)
        slope, direction = (
            changes[rows, strongest],
            np.einsum("cij,cj->ci", basis, turns[rows, :, strongest]),
        )
        weights = np.einsum("ci,pcij,cj->pc", direction, parts, direction)
        weights *= np.abs(weights * factors(sizes)) > _NOISE
        # Where the mean's energy is not positive, only the solver can tell if the form is coercive.
        acts = (np.abs(slope) * sizes[k] > 10 * _NOISE) & (
            np.sum(weights * factors(centres), axis=0) > 0
        )
        out[:-1, acts], out[-1] = weights[:, acts] / np.abs(slope[acts]), np.sign(slope) * acts
        out[0, ~acts] = 1
    return result
