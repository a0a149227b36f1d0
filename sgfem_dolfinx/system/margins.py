"""How far each input is from taking the stiffness of a cell away.

For diffusion the margin is the coefficient. In general an input need not be positive itself, as xi
in (1 + xi / 2) grad u . grad v is not. So on each cell we take the gradient whose energy the input
changes most, with the other inputs at their means, and follow that energy: here, 2 + xi.

What the terms without gradients do, or several inputs together, is measured in `soft_functions`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..assembly.assemblers import InputValues
from ..assembly.principal_part import BoundPrincipalPart
from ..stochastic.indices import MAX_PARAMETERS
from ..stochastic.monomials import Monomial
from .samples import Sampler

_SINGULAR = 1e-9  # a tensor's eigenvalues below this share of its largest one are rounding
_NOISE = 1e-7  # the same for energies that come from a difference


@dataclass(frozen=True, eq=False)
class Margin:
    """`offset` + `sign` times an input, on some of this rank's cells."""

    input: int
    #: What messages call it.
    name: str
    cells: Ints
    #: For each of the `cells`.
    offset: Floats
    sign: float = 1.0
    #: Whether it multiplies all stiffness everywhere, so that it may not even vanish in places.
    is_coefficient: bool = False
    #: If not, it only gives the size of an input that multiplies no gradients.
    must_be_positive: bool = True

    def of(
        self, terms: Mapping[Monomial, Floats], rows: Ints | slice = slice(None)
    ) -> dict[Monomial, Floats]:
        """Its coefficients, from the input's. The last axis runs over these `rows` of `cells`."""
        result = {term: self.sign * values for term, values in terms.items()}
        result[()] = result[()] + self.offset[rows]
        return result

    def means(self, samples: Sampler, parameters: int) -> dict[Monomial, Floats]:
        """The mean of each coefficient on each of its cells. Collective."""
        terms = samples(self.input, parameters).items()
        return self.of({t: samples.scheme.means(each.projected)[self.cells] for t, each in terms})


def margins(samples: Sampler, principal: BoundPrincipalPart | None) -> list[Margin]:
    """Those of the form's inputs, but for certain numbers. Collective.

    `principal` is None for diffusion, with or without Robin conditions.
    """
    model, grid = samples.model, samples.grid
    result, others = [], []
    for k in model.form.inputs:
        a = model.inputs[k]
        is_factor_of_all = model.form.products == {frozenset([k])}
        if k in (model.coefficient, model.lognormal_input) or is_factor_of_all:
            cells = np.arange(grid.num_cells)
            result.append(Margin(k, a.name, cells, np.zeros(len(cells)), is_coefficient=True))
        elif a.is_uniform and len(a.terms(MAX_PARAMETERS)) == 1:
            continue
        elif k in model.robin:
            cells = np.flatnonzero(model.robin[k].facets(grid).any(axis=1))
            result.append(Margin(k, a.name, cells, np.zeros(len(cells))))
        else:
            others.append(k)
    if others:
        assert principal is not None
        result += _margins_of_tensors(samples, principal, others)
    return result


def _margins_of_tensors(
    samples: Sampler, principal: BoundPrincipalPart, inputs: list[int]
) -> Iterator[Margin]:
    """With C = C_rest + a D on a cell, and g the gradient for which |g D g| / g E[C] g is largest,
    the margin of the input a is g C g / |g D g|. It has one for each sign that g D g takes."""
    model, comm, mean = samples.model, samples.grid.comm, samples.mean
    reference = lowest = principal.tensors(mean)
    if model.lognormal_input in model.form.inputs:  # it comes as near zero as it likes
        zero = np.zeros_like(mean.values[model.lognormal_input])
        lowest = principal.tensors(InputValues({**mean.values, model.lognormal_input: zero}))
    for k in inputs:
        values, name = mean.values[k], model.inputs[k].name
        slopes = principal.tensors(mean.derivative_in({k: np.broadcast_to(1.0, values.shape)}))
        cells = np.flatnonzero(slopes.any(axis=(1, 2)))
        if not comm.allreduce(len(cells)):
            yield from _sizes(samples, k)
            continue
        slopes = slopes[cells]
        if k in model.numbers:
            part_of_input = values[cells, :, None] * slopes
        else:
            part_of_input = principal.tensors(mean.derivative_in({k: values}))[cells]
        rest = lowest[cells] - part_of_input
        for sign, gradients in _strongest_gradients(slopes, reference[cells]).items():
            acts = gradients.any(axis=1)
            if not comm.allreduce(np.count_nonzero(acts)):
                continue
            energy = _energies(rest[acts], gradients[acts])
            is_noise = np.abs(energy) < _NOISE * _energies(reference[cells[acts]], gradients[acts])
            offset = np.where(is_noise, 0, energy) / np.abs(
                _energies(slopes[acts], gradients[acts])
            )
            is_itself = sign > 0 and not comm.allreduce(np.count_nonzero(offset))
            label = name if is_itself else "a factor of the form"
            yield Margin(k, label, cells[acts], offset, sign)


def _sizes(samples: Sampler, k: int) -> Iterator[Margin]:
    """The input itself, or its negative, for a field that multiplies no gradients."""
    a = samples.model.inputs[k]
    if a.is_uniform:
        return
    means = samples.scheme.means(samples.mean.values[k])
    for sign in (1.0, -1.0):
        cells = np.flatnonzero(sign * means > 0)
        if samples.grid.comm.allreduce(len(cells)):
            yield Margin(k, a.name, cells, np.zeros(len(cells)), sign, must_be_positive=False)


def _energies(tensors: Floats, gradients: Floats) -> Floats:
    return np.einsum("ci,cij,cj->c", gradients, tensors, gradients)


def _strongest_gradients(slopes: Floats, reference: Floats) -> dict[float, Floats]:
    """For each sign, the g (cells, size) with the largest sign g D g / g C g, for D the `slopes`
    and C the `reference`. It is zero where there is none with a positive g C g."""
    result = {sign: np.zeros(slopes.shape[:2]) for sign in (1.0, -1.0)}
    # Mostly an input scales the whole tensor. Any gradient then serves, and we spare the work.
    diagonals = np.einsum("cii->ci", reference)
    cells, stiffest = np.arange(len(slopes)), diagonals.argmax(axis=1)
    stiffness, slope = diagonals[cells, stiffest], slopes[cells, stiffest, stiffest]
    misfit = stiffness[:, None, None] * slopes - slope[:, None, None] * reference
    is_scaled = np.abs(misfit).max(axis=(1, 2)) < 1e-13 * stiffness * np.abs(slope)
    for sign, gradients in result.items():
        gradients[cells, stiffest] = is_scaled & (sign * slope > 0)
    others = np.flatnonzero(~is_scaled)
    energies, vectors = np.linalg.eigh(reference[others])
    is_stiff = energies > _SINGULAR * np.abs(energies).max(axis=1, keepdims=True)
    basis = vectors / np.sqrt(np.where(is_stiff, energies, np.inf))[:, None]
    changes, turns = np.linalg.eigh(basis.transpose(0, 2, 1) @ slopes[others] @ basis)
    for sign, end in ((1.0, -1), (-1.0, 0)):
        acts = sign * changes[:, end] > _NOISE * np.abs(changes).max(axis=1)
        result[sign][others[acts]] = np.einsum("cij,cj->ci", basis[acts], turns[acts, :, end])
    return result
