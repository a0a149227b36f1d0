"""`verify`: a check of a run by deterministic solves."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from .arrays import Floats
from .errors import InputError, integer
from .methods import stored_method
from .parallel import announce, one_thread_per_rank
from .problem import Problem, model_of
from .results.checkpoints.autosave import deferred_signals
from .results.checkpoints.resuming import system_of_result
from .results.result import Result, record_of
from .stochastic.distributions import Distribution
from .stochastic.expansion import Expansion
from .system.parametric_system import ParametricSystem
from .system.realisations import goals_of_realisation, realisations

_SCRAMBLES = 8  # independent ones, whose scatter gives the standard errors
_NUMBERS_AT_ONCE = 20_000_000  # of the realisations' coefficients, on one rank


@dataclass(frozen=True)
class Verification:
    """What `verify` returns. All of it holds on the run's final mesh, for the first goal."""

    #: The quantity's mean.
    mean: float
    mean_standard_error: float
    #: Its standard deviation.
    std: float
    std_standard_error: float
    #: The measured E|Q - Q~|, without the mesh's part, which both share.
    surrogate_error: float
    surrogate_standard_error: float
    #: The number of solves.
    samples: int
    #: The number of parameters that were drawn.
    parameters: int
    #: The warnings that were issued.
    warnings: list[str]
    #: The same for each goal, by name, from the same solves.
    goals: dict[str, "Verification"] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        error = f"{self.surrogate_error:.2g} +- {self.surrogate_standard_error:.1g}"
        return (
            f"mean {self.mean:.9g} +- {self.mean_standard_error:.2g}, "
            f"deviation {self.std:.5g} +- {self.std_standard_error:.2g}, "
            f"surrogate's error {error}, from {self.samples} solves on the run's mesh"
        )


@one_thread_per_rank()
def verify(problem: Problem, result: Result, samples: int = 64, *, seed: int = 0) -> Verification:
    """Check `result.quantities` against deterministic solves on the final mesh. Collective.

    The parameters are scrambled Sobol points, with all the modes that can change the quantity by a
    tenth of the estimate. The surrogate is the control variate: only the differences are averaged.
    A warning says if they contradict the error estimate. On a terminal a bar shows the progress.

    Args:
        problem: The problem of the run.
        result: What `adapt` or `load` returned.
        samples: The number of solves, at least 8. Powers of two are the most efficient.
        seed: Of the scrambling.
    """
    model, samples = model_of(problem), integer("samples", samples, _SCRAMBLES, 2**20)
    if not isinstance(result, Result) or result.quantity is None:
        raise InputError("verify needs the result of a run with a goal")
    record, goals = record_of(result), result.goals
    method = stored_method(system_of_result(model, record), record)
    comm, estimates = model.grid.comm, [_estimate(goal) for goal in goals.values()]
    try:
        laws = model.distributions(
            method.parameters_that_matter(result.quantity.num_parameters, estimates)
        )
        sizes = [len(part) for part in np.array_split(range(samples), _SCRAMBLES)]
        y = _points(laws, sizes, comm.bcast(integer("seed", seed)))
        exact = _solves(method.system, y, laws)
    finally:
        method.system.release()
    found, notes = {}, list[str]()
    for (name, quantity), values, estimate in zip(
        result.quantities.items(), exact.T, estimates, strict=True
    ):
        found[name] = own = _compared(quantity, y, values, sizes, notes)
        error = own.surrogate_error
        if error - own.surrogate_standard_error > 3 * estimate + 1e-9 * np.abs(values).max():
            message = (
                f"verification contradicts the error estimate: the surrogate is off by {error:.2g} "
                f"on average, and the estimate is {estimate:.2g}"
            )
            advice = "; run without extra_parameters" * bool(result.settings["extra_parameters"])
            announce(comm, f"{name}: " * (len(goals) > 1) + message + advice, notes)
    return replace(next(iter(found.values())), goals=found)


def _estimate(goal: Result) -> float:
    own = goal.quantity.error_estimate if goal.quantity else None
    return goal.error_estimate if goal.settings["drive"] == "goal" or own is None else own


def _compared(
    quantity: Expansion, y: Floats, exact: Floats, sizes: list[int], notes: list[str]
) -> Verification:
    surrogate, centre, variance = quantity(y), quantity.mean(), quantity.variance()
    misses = np.abs(exact - surrogate)
    if np.var(exact - surrogate) > np.var(exact):  # so poor a surrogate would only add noise
        centre, variance = float(exact.mean()), 0.0
        surrogate = np.full(len(y), centre)
    gap = exact - surrogate
    terms = np.array([gap, gap * (exact + surrogate - 2 * centre), misses])
    groups = [part.mean(axis=1) for part in np.split(terms, np.cumsum(sizes)[:-1], axis=1)]
    (shift, gain, error), scatter = terms.mean(axis=1), np.std(groups, axis=0, ddof=1)
    of_mean, of_variance, of_error = (scatter / _SCRAMBLES**0.5).tolist()
    std = math.sqrt(max(variance + gain - shift**2, 0))
    of_std = math.sqrt(std**2 + of_variance) - std
    mean, (samples, count) = float(centre + shift), y.shape
    return Verification(mean, of_mean, std, of_std, float(error), of_error, samples, count, notes)


def _points(laws: Sequence[Distribution], sizes: list[int], seed: int) -> Floats:
    """(samples, parameters), from one scrambled sequence for each of the `sizes`."""
    from scipy.stats import qmc

    generator, parts = np.random.default_rng(seed), []
    for size in sizes:
        sequence = qmc.Sobol(max(len(laws), 1), seed=generator)
        parts.append(sequence.random_base2(math.ceil(math.log2(size)))[:size])
    levels = np.vstack(parts)
    for column, law in zip(levels.T, laws, strict=False):
        column[:] = law.quantile(column)
    return levels[:, : len(laws)]


def _solves(system: ParametricSystem, y: Floats, laws: Sequence[Distribution]) -> Floats:
    """Each Q at each row of `y`: (rows, goals)."""
    from tqdm import tqdm

    comm, values = system.comm, []
    factors = y - [law.mean() for law in laws]
    size = comm.allreduce(sum(a.size for a in system.samples.mean.values.values()), op=MPI.MAX)
    is_shown = comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()
    bar = tqdm(total=len(y), desc="verifying", unit="solve", leave=False, disable=not is_shown)
    with bar, deferred_signals(comm) as signals:
        for batch in np.array_split(factors, min(len(y) * size // _NUMBERS_AT_ONCE + 1, len(y))):
            for row, inputs in zip(batch, realisations(system, batch), strict=True):
                values.append(goals_of_realisation(system, row, inputs))
                bar.update()
                if comm.allreduce(len(signals)):
                    raise KeyboardInterrupt("the verification was interrupted")
    return np.array(values)
