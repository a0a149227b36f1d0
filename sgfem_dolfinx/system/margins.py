"""How far each input is from taking the stiffness of a cell away.

For diffusion the margin is the coefficient. In general an input need not be positive itself, as xi
in (1 + xi / 2) grad u . grad v is not. So on each cell we take the gradient whose energy the input
changes most, with the other inputs at their means, and follow that energy: here, 2 + xi.

What the terms without gradients do, or several inputs together, is measured in `soft_functions`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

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
        """The margin's coefficient of each term, given the input's.

        The last axis of those runs over these `rows` of `cells`.
        """
        result = {term: self.sign * values for term, values in terms.items()}
        result[()] = result[()] + self.offset[rows]
        return result

    def means(self, sampler: Sampler, parameters: int) -> dict[Monomial, Floats]:
        """For each term in the first `parameters` parameters, the mean of the margin's coefficient
        on each of its cells. Collective."""
        of_input = {
            term: sampler.scheme.means(samples.projected)[self.cells]
            for term, samples in sampler(self.input, parameters).items()
        }
        return self.of(of_input)

    def at(self, sampler: Sampler, inputs: InputValues) -> Floats:
        """The margin's mean on each of its cells, for these values of the inputs."""
        return self.of({(): sampler.scheme.means(inputs.values[self.input])[self.cells]})[()]

    def samples_at(self, inputs: InputValues) -> Floats:
        """The same for each of the input's samples: (samples, its cells)."""
        return self.of({(): inputs.values[self.input][self.cells].T})[()]


def margins(sampler: Sampler, principal: BoundPrincipalPart | None) -> list[Margin]:
    """The margins of the form's inputs; one that is a certain number has none. Collective.

    `principal` gives the form's terms with both gradients. It is None for diffusion, with or
    without Robin conditions, where each input is its own margin.
    """
    model, grid = sampler.model, sampler.grid
    result, in_tensors = [], []
    for k in model.form.affine_inputs:
        a = model.inputs[k]
        is_factor_of_all = model.form.products == {frozenset([k])}
        # The paper's method takes a log-normal field for the coefficient, wherever it stands.
        is_lone_lognormal = not a.is_polynomial and model.beyond_chaos is None
        is_certain_number = a.is_uniform and a.terms(MAX_PARAMETERS) == [()]
        if k == model.coefficient or is_lone_lognormal or is_factor_of_all:
            cells = np.arange(grid.num_cells)
            result.append(Margin(k, a.name, cells, np.zeros(len(cells)), is_coefficient=True))
        elif is_certain_number:
            continue
        elif k in model.robin:
            cells = np.flatnonzero(model.robin[k].facets(grid).any(axis=1))
            result.append(Margin(k, a.name, cells, np.zeros(len(cells))))
        else:
            in_tensors.append(k)
    if in_tensors:
        assert principal is not None
        tensors = _mean_tensors(sampler, principal)
        for k in in_tensors:
            result += _margins_in_tensor(sampler, principal, tensors, k)
    return result


class _MeanTensors(NamedTuple):
    """The tensor C of the terms grad v : C grad u on each cell, (cells, size, size)."""

    #: With all inputs at their means.
    mean: Floats
    #: The same without a log-normal field, which comes as near zero as it likes.
    reliable: Floats


def _mean_tensors(sampler: Sampler, principal: BoundPrincipalPart) -> _MeanTensors:
    """Assembles the tensors, a second time only if the form has a log-normal field. Collective."""
    mean = principal.tensors(sampler.mean)
    if not any(k in sampler.model.form.inputs for k in sampler.model.lognormal_inputs):
        return _MeanTensors(mean, mean)
    return _MeanTensors(mean, principal.tensors(sampler.without_lognormal(sampler.mean)))


def _margins_in_tensor(
    sampler: Sampler, principal: BoundPrincipalPart, tensors: _MeanTensors, k: int
) -> Iterator[Margin]:
    """The margins of input k, one for each sign with which it acts. Collective.

    On a cell the tensor is C = R + a D, for the input a. For the gradient g with the largest
    |g D g| / g E[C] g, the margin is g C g / |g D g|. So its offset is g R g / |g D g|.
    """
    model, comm, means = sampler.model, sampler.grid.comm, sampler.mean.values[k]
    slopes = principal.tensors(sampler.mean.derivative_in({k: np.broadcast_to(1.0, means.shape)}))
    cells = np.flatnonzero(slopes.any(axis=(1, 2)))
    if not comm.allreduce(len(cells)):
        yield from _sizes(sampler, k)
        return
    slopes, mean = slopes[cells], tensors.mean[cells]
    if k in model.numbers and not model.lognormal_inputs:
        part_of_input = means[cells, :, None] * slopes
    else:
        direction = sampler.without_lognormal(sampler.mean.derivative_in({k: means}))
        part_of_input = principal.tensors(direction)[cells]
    rest = tensors.reliable[cells] - part_of_input
    for sign, gradients in _strongest_gradients(slopes, mean).items():
        acts = gradients.any(axis=1)
        if not comm.allreduce(np.count_nonzero(acts)):
            continue
        g = gradients[acts]
        of_rest = _energies(rest[acts], g)
        of_rest[np.abs(of_rest) < _NOISE * _energies(mean[acts], g)] = 0
        offset = of_rest / np.abs(_energies(slopes[acts], g))
        is_input_itself = sign > 0 and not comm.allreduce(np.count_nonzero(offset))
        name = model.inputs[k].name if is_input_itself else "a factor of the form"
        yield Margin(k, name, cells[acts], offset, sign)


def _sizes(sampler: Sampler, k: int) -> Iterator[Margin]:
    """For a field that multiplies no gradients, the field where its mean is positive and its
    negative where that is negative. They need not stay positive, but give its jumps a scale."""
    a = sampler.model.inputs[k]
    if a.is_uniform:
        return
    means = sampler.scheme.means(sampler.mean.values[k])
    for sign in (1.0, -1.0):
        cells = np.flatnonzero(sign * means > 0)
        if sampler.grid.comm.allreduce(len(cells)):
            yield Margin(k, a.name, cells, np.zeros(len(cells)), sign, must_be_positive=False)


def _energies(tensors: Floats, gradients: Floats) -> Floats:
    """g C g for each cell."""
    return np.einsum("ci,cij,cj->c", gradients, tensors, gradients)


def _strongest_gradients(slopes: Floats, mean: Floats) -> dict[float, Floats]:
    """For each sign, the gradients g (cells, size) with the largest sign g D g / g C g.

    D are the `slopes` and C the `mean` tensors. On a cell where that is never positive, g is zero.
    """
    result = {sign: np.zeros(slopes.shape[:2]) for sign in (1.0, -1.0)}
    # Mostly an input scales the whole tensor. Any gradient then serves, and we spare the work.
    diagonals = np.einsum("cii->ci", mean)
    cells, stiffest = np.arange(len(slopes)), diagonals.argmax(axis=1)
    stiffness, slope = diagonals[cells, stiffest], slopes[cells, stiffest, stiffest]
    misfit = stiffness[:, None, None] * slopes - slope[:, None, None] * mean
    is_scaled = np.abs(misfit).max(axis=(1, 2)) < 1e-13 * stiffness * np.abs(slope)
    for sign, gradients in result.items():
        scaled = np.flatnonzero(is_scaled & (sign * slope > 0))
        gradients[scaled, stiffest[scaled]] = 1
    # Elsewhere we solve D g = change C g, among the gradients that have any energy.
    general = np.flatnonzero(~is_scaled)
    energies, vectors = np.linalg.eigh(mean[general])
    is_stiff = energies > _SINGULAR * np.abs(energies).max(axis=1, keepdims=True)
    basis = vectors / np.sqrt(np.where(is_stiff, energies, np.inf))[:, None]
    changes, coordinates = np.linalg.eigh(basis.transpose(0, 2, 1) @ slopes[general] @ basis)
    for sign, extreme in ((1.0, -1), (-1.0, 0)):  # the eigenvalues come in rising order
        acts = sign * changes[:, extreme] > _NOISE * np.abs(changes).max(axis=1)
        strongest = np.einsum("cij,cj->ci", basis[acts], coordinates[acts, :, extreme])
        result[sign][general[acts]] = strongest
    return result
