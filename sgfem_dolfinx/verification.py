"""`verify`: a check of a run by deterministic solves.

Q(y) is a goal's value for the solution at the parameters y, on the run's final mesh. The
*surrogate* Q~(y) is the function that the run gives for it, `result.quantity`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from . import fitted
from .arrays import Floats
from .errors import InputError, integer
from .linalg.options import PetscOptions
from .methods import starting_system, stored_method
from .parallel import announce, one_thread_per_rank, progress_bar
from .problem import Problem
from .results.checkpoints.autosave import deferred_signals
from .results.checkpoints.resuming import system_of_result
from .results.result import Result, record_of
from .stochastic.expansion import Expansion, standard_error_of
from .stochastic.laws import Laws
from .system.provider import System
from .system.realisations import goals_of_realisation, realisations

_SCRAMBLES = 8  # independent Sobol sequences, whose scatter gives the standard errors
_MAX_SAMPLES = 2**20
_NUMBERS_AT_ONCE = 20_000_000  # of the realisations' coefficients, on one rank
_ROUNDING = 1e-9  # a smaller relative error of the surrogate contradicts no estimate


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` returns. All of it holds on the run's final mesh, for the first goal."""

    #: The quantity's mean.
    mean: float
    #: The standard error of `mean`.
    mean_standard_error: float
    #: The quantity's standard deviation.
    std: float
    #: The standard error of `std`.
    std_standard_error: float
    #: The measured E|Q - Q~|, without the mesh's part, which both share.
    surrogate_error: float
    #: The standard error of `surrogate_error`.
    surrogate_standard_error: float
    #: The number of solves.
    samples: int
    #: The number of parameters that were drawn.
    parameters: int
    #: The warnings that were issued.
    warnings: list[str]
    #: The verification of each goal, by name, from the same solves.
    goals: dict[str, "Verification"] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        error = f"{self.surrogate_error:.2g} +- {self.surrogate_standard_error:.1g}"
        return (
            f"mean {self.mean:.9g} +- {self.mean_standard_error:.2g}, "
            f"deviation {self.std:.5g} +- {self.std_standard_error:.2g}, "
            f"surrogate's error {error}, from {self.samples} solves on the run's mesh"
        )

    def __repr__(self) -> str:
        return (
            f"Verification(mean={self.mean:.9g}, std={self.std:.5g}, "
            f"surrogate_error={self.surrogate_error:.2g}, samples={self.samples})"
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
        seed: The seed of the scrambling.
    """
    start = starting_system(problem, PetscOptions.of(None, "sgfem_"))
    model, comm = start.model, start.comm
    samples = integer("samples", samples, _SCRAMBLES, _MAX_SAMPLES)
    if not isinstance(result, Result) or result.quantity is None:
        raise InputError("verify needs the result of a run with a goal")
    record = record_of(result)
    estimates = {name: _error_estimate(goal) for name, goal in result.goals.items()}
    group_sizes = [len(group) for group in np.array_split(range(samples), _SCRAMBLES)]

    method = stored_method(system_of_result(start, record), record)
    try:
        in_surrogate = result.quantity.num_parameters
        parameters = method.parameters_that_matter(in_surrogate, list(estimates.values()))
        laws = model.own_laws(parameters)
        y = _sobol_points(laws, group_sizes, comm.bcast(integer("seed", seed)))
        exact_by_goal = _solved_goals(method.system, y, laws).T
    finally:
        method.system.release()

    by_goal = {}
    warnings: list[str] = []  # all the goals' verifications share this list
    for (name, quantity), exact in zip(result.quantities.items(), exact_by_goal, strict=True):
        by_goal[name] = _compared(quantity, y, exact, group_sizes=group_sizes, warnings=warnings)
        message = _contradiction(by_goal[name], estimates[name], exact)
        if message is None:
            continue
        if len(estimates) > 1:
            message = f"{name}: {message}"
        if result.settings["extra_parameters"]:
            message += "; run without extra_parameters"
        announce(comm, message, warnings)
    of_first_goal = next(iter(by_goal.values()))
    return replace(of_first_goal, goals=by_goal)


def _error_estimate(goal: Result) -> float:
    """The estimate of E|Q - Q~|. The run's own may be for an energy, or for two statistics."""
    of_quantity = None if goal.quantity is None else goal.quantity.error_estimate
    return goal.error_estimate if of_quantity is None else of_quantity


def _contradiction(verification: Verification, estimate: float, exact: Floats) -> str | None:
    """A warning if the surrogate is clearly further from the `exact` values than estimated."""
    error = verification.surrogate_error
    allowed = fitted.RELIABILITY * estimate + _ROUNDING * np.abs(exact).max()
    if error - verification.surrogate_standard_error > allowed:
        return (
            f"verification contradicts the error estimate: the surrogate is off by {error:.2g} "
            f"on average, and the estimate is {estimate:.2g}"
        )
    return None


def _compared(
    quantity: Expansion, y: Floats, exact: Floats, *, group_sizes: list[int], warnings: list[str]
) -> Verification:
    """The statistics of Q, from its `exact` values at the rows of `y`.

    They use a control variate C whose mean c and variance are known, as a rule the surrogate:

        E Q = c + E[Q - C],
        Var Q = Var C + E[(Q - C) (Q + C - 2 c)] - E[Q - C]^2.
    """
    surrogate = quantity(y)
    if np.var(exact - surrogate) > np.var(exact):  # so poor a surrogate would only add noise
        control_mean = float(exact.mean())
        control_variance = 0.0
        control = np.full(len(y), control_mean)
        of_control = 0.0
    else:
        control_mean = quantity.mean()
        control_variance = quantity.variance()
        control = surrogate
        of_control = standard_error_of(quantity)
    difference = exact - control
    mean_shift = _average(difference, group_sizes)
    variance_shift = _average(difference * (exact + control - 2 * control_mean), group_sizes)
    surrogate_error = _average(np.abs(exact - surrogate), group_sizes)
    std = math.sqrt(max(control_variance + variance_shift.value - mean_shift.value**2, 0))
    std_standard_error = math.sqrt(std**2 + variance_shift.standard_error) - std
    samples, parameters = y.shape
    return Verification(
        mean=float(control_mean + mean_shift.value),
        mean_standard_error=math.hypot(mean_shift.standard_error, of_control),
        std=std,
        std_standard_error=math.hypot(std_standard_error, of_control),
        surrogate_error=surrogate_error.value,
        surrogate_standard_error=surrogate_error.standard_error,
        samples=samples,
        parameters=parameters,
        warnings=warnings,
    )


class _Average(NamedTuple):
    value: float
    standard_error: float


def _average(values: Floats, group_sizes: list[int]) -> _Average:
    """The mean of values that come in independent groups, whose scatter gives its error."""
    group_starts = np.cumsum(group_sizes)[:-1]
    group_means = [group.mean() for group in np.split(values, group_starts)]
    standard_error = np.std(group_means, ddof=1) / len(group_sizes) ** 0.5
    return _Average(float(values.mean()), float(standard_error))


def _sobol_points(laws: Laws, group_sizes: list[int], seed: int) -> Floats:
    """Parameters with these laws, (samples, parameters): one scrambled sequence for each group."""
    from scipy import special
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)
    groups = []
    for size in group_sizes:
        sequence = qmc.Sobol(max(len(laws), 1), seed=generator)
        groups.append(sequence.random_base2(math.ceil(math.log2(size)))[:size])
    return laws.at_scores(special.ndtri(np.vstack(groups)[:, : len(laws)]))


def _solved_goals(system: System, y: Floats, laws: Laws) -> Floats:
    """Each goal's Q at each row of `y`, by one solve a row: (rows, goals). Collective."""
    comm = system.comm
    derived = system.model.derived
    centred = derived.widened(y - laws.means)
    centred[:, derived.columns] = derived.centred(y)
    (at_first,) = system.inputs_at(centred[:1])
    numbers_here = sum(samples.size for samples in at_first.values.values())
    numbers_per_row = comm.allreduce(numbers_here, op=MPI.MAX)
    num_batches = min(len(y) * numbers_per_row // _NUMBERS_AT_ONCE + 1, len(y))
    bar = progress_bar(comm, len(y), "verifying")
    values = []
    with bar, deferred_signals(comm) as signals:
        for batch in np.array_split(centred, num_batches):
            for row, inputs in zip(batch, realisations(system, batch), strict=True):
                values.append(goals_of_realisation(system, row, inputs))
                bar.update()
                if comm.allreduce(len(signals)) > 0:
                    raise KeyboardInterrupt("the verification was interrupted")
    return np.array(values)
