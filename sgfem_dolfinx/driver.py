"""`adapt`: the adaptive loop with its checkpoints, interruptions and progress table."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import Any

from .adaptivity.loop import levels
from .adaptivity.settings import Rule, Settings, Tolerance
from .errors import InputError
from .linalg.options import PetscOptions
from .methods import starting_method, stored_method
from .parallel import collective, on_root
from .problem import Problem, model_of
from .results.checkpoints.autosave import Autosave, deferred_signals
from .results.checkpoints.contents import read_record
from .results.checkpoints.fingerprint import Fingerprint
from .results.checkpoints.resuming import stored_system
from .results.folders import check_writable
from .results.history import HEADING
from .results.record import Record
from .results.result import Result, record_of


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended `adapt`. Raised on all ranks, after the checkpoint is written."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        #: The last finished level. If that was the run's last anyway, it has its usual status.
        self.result = result


def adapt(
    problem: Problem,
    tol: Tolerance = None,
    *,
    rtol: Tolerance = None,
    std_rtol: Tolerance = None,
    indices: Iterable[Sequence[int]] | None = None,
    theta_space: float = Settings.theta_space,
    theta_param: float = Settings.theta_param,
    extra_parameters: int | None = Settings.extra_parameters,
    estimator: str = Settings.estimator,
    marking: str | Rule = Settings.marking,
    drive: str = Settings.drive,
    solver_tolerance: float = Settings.solver_tolerance,
    max_levels: int = Settings.max_levels,
    max_dofs: int = Settings.max_dofs,
    callback: Callable[[Result], object] | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool | Result = False,
    overwrite: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "sgfem_",
) -> Result:
    """Solve, estimate, mark and refine until the error estimate meets all tolerances. Collective.

    A limit, a stall or a failed solve ends the run with the last finished level: look at
    `Result.converged` and `Result.message`.

    Args:
        problem: What is to be solved.
        tol: The absolute tolerance for the goal or, without one, for the energy error.
            With no tolerance at all: solve and estimate once. This and the next two hold for all
            goals, or are dicts by the goals' names.
        rtol: The tolerance as a share of the size of the goal's mean, or of the energy norm.
        std_rtol: The tolerance as a share of the goal's standard deviation.
        indices, petsc_options, petsc_options_prefix: See `Discretization`.
        theta_space, theta_param, marking: See `mark`.
        extra_parameters, estimator: See `estimate`.
        drive: See `mark`. With `"primal"` or `"dual"`, `tol` is for that solution's energy error.
        solver_tolerance: See `solve`.
        max_levels: The most levels, those before resuming included.
        max_dofs: The most unknowns that a refined level may have. The run also stops before a
            level that would not fit in memory.
        callback: Called on all ranks with the result of each level.
        verbose: Print a row for each level, from rank 0.
        checkpoint: A file that is kept up to date, for `resume` and `load`.
        resume: True to go on from `checkpoint`, if it exists yet; or a result to go on from.
        overwrite: Replace an existing `checkpoint`, once the first level is finished.

    Raises:
        InputError: For bad input, such as a coefficient that can reach zero. The checkpoint then
            holds the last finished level.
        SolverError: If the solver fails on the first level.
        Interrupted: After Ctrl-C or SIGTERM, once the level under way is finished.
    """
    given = locals()
    settings = Settings(**{item.name: given[item.name] for item in fields(Settings)})
    if not isinstance(resume, bool | Result):
        raise InputError(
            f"resume must be True, False or a Result, not {resume!r:.60}; a path goes in checkpoint"
        )
    model = model_of(problem)
    options = PetscOptions.of(petsc_options, petsc_options_prefix)
    start = starting_method(model, indices, options)
    settings.tolerances_by_goal(model.goals)  # a wrong name is reported before any work
    if std_rtol is not None and (len(model.loads) == 1 or settings.drive != "goal"):
        raise InputError(
            "std_rtol is a share of the goal's deviation, so a goal must drive the run"
        )
    comm, fingerprint = model.grid.comm, Fingerprint(model)
    path = None if checkpoint is None else Path(checkpoint)
    earlier, name = record_of(resume) if isinstance(resume, Result) else None, "the result"
    if on_root(comm, lambda: _has_checkpoint(path, resume, overwrite)):
        assert path is not None
        earlier, name = read_record(path, comm), f"the checkpoint {path}"
    rows = []
    if earlier is not None:
        start = stored_method(stored_system(model, fingerprint, earlier, options, name), earlier)
        # The last level is estimated again, to mark it.
        rows = [list(own.history)[:-1] for own in earlier.outcomes.values()]
    run = levels(start, settings, rows, fingerprint)
    del start, earlier
    with deferred_signals(comm) as signals, closing(run):
        result = Result(_follow(run, Autosave(path, comm), signals, callback, verbose))
    # A signal during the last level changes nothing in the result, but the caller must stop too.
    if comm.allreduce(len(signals)) or result.status == "interrupted":
        raise Interrupted(result)
    return result


def _follow(
    run: Iterator[Record], autosave: Autosave, signals: list[int], callback: Any, verbose: bool
) -> Record:
    """Print, save and hand on each level, until the run or a signal ends them."""
    comm, record = autosave.comm, None
    try:
        for following in run:
            is_new = record is None or len(following.history) > len(record.history)
            if verbose and comm.rank == 0 and is_new:
                print(*[HEADING] * (record is None), following.history[-1], sep="\n", flush=True)
            record = following
            if record.status == "running":
                autosave.offer(record)
            if callback is not None and is_new:
                with collective(comm):
                    callback(Result(record))
            if record.status == "running" and (numbers := comm.allreduce(signals[:1])):
                cause, level = signal.Signals(numbers[0]).name, len(record.history) - 1
                message = f"interrupted by {cause} after level {level}"
                record = record.ended("interrupted", message)
                break
    except (InputError, KeyboardInterrupt) as error:
        if record is None:
            raise
        message = f"interrupted: {str(error) or 'Ctrl-C'}"
        record = record.ended("interrupted", message)
        if isinstance(error, InputError):
            autosave.save(record)
            raise
    assert record is not None
    autosave.save(record)
    return record


def _has_checkpoint(path: Path | None, resume: bool | Result, overwrite: bool) -> bool:
    """Whether there is a checkpoint to resume from; an error if one would be lost."""
    if path is None:
        if resume is True:
            raise InputError("resume=True needs a checkpoint")
        return False
    check_writable(path.parent)
    if path.is_dir():
        raise InputError(f"the checkpoint must be a file, but {path} is a folder")
    if path.exists() and resume is not True and not overwrite:
        raise InputError(f"the checkpoint {path} exists already; pass resume or overwrite")
    return path.exists() and resume is True
