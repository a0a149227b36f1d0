"""The true mean and deviation of a problem, and the errors that a mesh makes in them."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

import sgfem_dolfinx as sg

from .cache import cached
from .cases import Case
from .meshes import cells, refinements
from .points import SCRAMBLES, sobol_points
from .solver import goals

_TIGHTER, _MOST_DOFS = 20, 1_200_000
_CELLS_TO_SOLVE = (4e7, 1e7, 5e6)  # on the run's mesh and two refinements, summed over the solves
_GROUPS, _LEAST_POWER = 8, 5  # independent scrambles, whose scatter gives the standard errors
_MOST_SOBOL_POWER = 17


class Truth(NamedTuple):
    """Statistics and errors end in an axis (mean, deviation). Errors are shares of the latter."""

    statistics: np.ndarray
    #: Two standard errors, plus all that the last refinement changed.
    uncertainty: np.ndarray
    #: What the solves added to the tight run's result.
    correction: np.ndarray
    #: The errors of 2^power Sobol points, without a mesh's: (powers, scrambles, 2).
    sobol_errors: np.ndarray
    #: Some points, and the statistics of the solves there on the finest mesh.
    probes: np.ndarray
    probed: np.ndarray

    def errors(self, statistics: np.ndarray) -> np.ndarray:
        return (statistics - self.statistics) / self.statistics[1]


def truth_of(case: Case) -> Truth:
    return cached(_truth, case)


def mesh_errors(case: Case, mesh: Mesh) -> np.ndarray:
    """What exact integration over the parameters would leave of the errors."""
    # Both meshes meet the same points, so their sampling errors cancel.
    probed = truth_of(case).probed
    return (cached(_probed, case, mesh) - probed) / probed[1]


def _probed(case: Case, mesh: Mesh) -> np.ndarray:
    return _statistics(goals(mesh, case.equation, truth_of(case).probes))


def _statistics(values: np.ndarray) -> np.ndarray:
    return np.array([values.mean(), values.std()])


def _truth(case: Case) -> Truth:
    """A tight run's surrogate, plus the sampled differences from it to ever finer solves."""
    tolerance = case.accuracy / _TIGHTER
    # The truth needs millions of samples, which only a polynomial gives quickly.
    result = sg.adapt(case.problem(), std_rtol=tolerance, method="chaos", max_dofs=_MOST_DOFS)
    surrogate = result.quantity
    start = np.array([surrogate.mean(), surrogate.std()])
    coarser: Callable[[np.ndarray], np.ndarray] = surrogate
    seeds, steps = itertools.count(SCRAMBLES), []
    for work, mesh in zip(_CELLS_TO_SOLVE, refinements(result.primal.mesh), strict=False):
        power = max(int(np.log2(work / cells(mesh) / _GROUPS)), _LEAST_POWER)
        y = np.vstack([sobol_points(case.laws, power, next(seeds)) for _ in range(_GROUPS)])
        finer = partial(goals, mesh, case.equation)
        values = finer(y)
        new, old = ((own - start[0]) / start[1] for own in (values, coarser(y)))
        # The deviation is linearised; what that drops is of the order of the correction squared.
        differences = np.array([new - old, (new**2 - old**2) / 2])
        steps.append(differences.reshape(2, _GROUPS, -1).mean(axis=2))
        coarser = finer
    changes = np.mean(steps, axis=2)
    standard_errors = np.sqrt(np.var(steps, axis=2, ddof=1).sum(axis=0) / _GROUPS)
    return Truth(
        statistics=start + changes.sum(axis=0) * start[1],
        uncertainty=2 * standard_errors + np.abs(changes[-1]),
        correction=changes.sum(axis=0),
        sobol_errors=(_sobol_statistics(case, surrogate) - start) / start[1],
        probes=y,
        probed=_statistics(values),
    )


def _sobol_statistics(case: Case, surrogate: sg.Expansion) -> np.ndarray:
    runs = [surrogate(sobol_points(case.laws, _MOST_SOBOL_POWER, n)) for n in range(SCRAMBLES)]
    powers = range(_MOST_SOBOL_POWER + 1)
    return np.array([[_statistics(run[: 2**power]) for run in runs] for power in powers])
