"""The five problems on meshes of real size, for us and for the rivals."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import sgfem_dolfinx as sg

from .. import given_mesh, scripts
from .cases import CASES
from .solver import AnySampler, Sampler, ScriptSampler


class LargeCase(NamedTuple):
    name: str
    #: Makes ours anew.
    problem: Callable[[], sg.Problem]
    #: How close is right, as a share of the true deviation.
    accuracy: float
    #: The distributions of the rivals' variables, and the map from those to our parameters.
    laws: list[Any]
    parameters: Callable[[np.ndarray], np.ndarray]
    #: Makes the rivals' solver, for a relative tolerance or None.
    sampler: Callable[[float | None], AnySampler]


def _problem(name: str) -> sg.Problem:
    return given_mesh.script(name, given_mesh.SIZES[name]).problem


def _diffusion(name: str) -> LargeCase:
    small, mesh = CASES[name](), _problem(name).mesh
    sampler = partial(Sampler, mesh, small.equation, np.array([law.mean() for law in small.laws]))
    return LargeCase(name, partial(_problem, name), small.accuracy, small.laws, np.array, sampler)


def _with_first_exponentiated(y: np.ndarray) -> np.ndarray:
    return np.concatenate([np.exp(y[..., :1]), y[..., 1:]], axis=-1)


def _script(name: str, logarithm_of_first: Any) -> LargeCase:
    """The first input varies on a logarithmic scale, which suits a sparse grid better."""
    forms = getattr(scripts, name)(given_mesh.SIZES[name]).forms
    laws = [logarithm_of_first, *list(forms.random.values())[1:]]
    sampler = partial(ScriptSampler, forms)
    accuracy = given_mesh.STD_RTOL[name]
    return LargeCase(
        name, partial(_problem, name), accuracy, laws, _with_first_exponentiated, sampler
    )


LARGE_CASES: dict[str, Callable[[], LargeCase]] = {
    **{name: partial(_diffusion, name) for name in ("cookies", "fourier", "lognormal")},
    "plume": partial(_script, "plume", stats.uniform(np.log(0.0125), np.log(12))),
    "bracket": partial(_script, "bracket", stats.norm(np.log(2e5), 0.1)),
}
