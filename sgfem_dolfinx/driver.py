"""`adapt`: the adaptive loop with its checkpoints, interruptions and progress table."""

import os
import signal
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from .adaptivity.continuation import continued
from .adaptivity.fingerprint import Fingerprint
from .adaptivity.history import HEADING
from .adaptivity.loop import levels
from .adaptivity.marking import Rule
from .adaptivity.result import Result
from .adaptivity.settings import Settings
from .errors import InputError
from .galerkin.discretization import Discretization
from .io.autosave import Autosave, deferred_signals
from .io.checkpoint import load
from .io.folders import check_writable
from .parallel import collective, on_root
from .problem import Problem


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended `adapt`. Raised on all ranks, after the checkpoint is written."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        #: The last finished level.
        self.result = result


def adapt(
    problem: Problem,
    tol: float | None = None,
    *,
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
    """Solve, estimate, mark and refine until the error estimate meets `tol`. Collective.

    A limit, a stall or a failed solve ends the run with the last finished level: look at
    `Result.converged` and `Result.message`.

    Args:
        problem: What is to be solved.
        tol: The absolute tolerance for the goal's mean or, without a goal, the energy error.
            None: solve and estimate once.
        indices: The starting multi-indices; see `Discretization`.
        theta_space: See `mark`.
        theta_param: See `mark`.
        extra_parameters: See `estimate`. The default's wider look is taken before stopping.
        estimator: See `estimate`.
        marking: See `mark`.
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
        petsc_options: See `Discretization`.
        petsc_options_prefix: See `Discretization`.

    Raises:
        InputError: For bad input, such as a coefficient that can reach zero. The checkpoint then
            holds the last finished level.
        SolverError: If the solver fails on the first level.
        Interrupted: After Ctrl-C or SIGTERM, once the level under way is finished.
    """
    settings = Settings(
        tol,
        theta_space,
        theta_param,
        extra_parameters,
        estimator,
        marking,
        drive,
        solver_tolerance,
        max_levels,
        max_dofs,
    )
    if not isinstance(resume, bool | Result):
        raise InputError(
            f"resume must be True, False or a Result, not {resume!r:.60}; a path goes in checkpoint"
        )
    start = Discretization(
        problem, indices, petsc_options=petsc_options, petsc_options_prefix=petsc_options_prefix
    )
    comm, fingerprint = problem._grid.comm, Fingerprint(problem)
    path = None if checkpoint is None else Path(checkpoint)
    earlier, name = resume if isinstance(resume, Result) else None, "the result"
    if on_root(comm, lambda: _has_checkpoint(path, resume, overwrite)):
        assert path is not None
        earlier, name = load(path, comm), f"the checkpoint {path}"
    rows = []
    if earlier is not None:
        start = continued(problem, fingerprint, earlier, start._blocks.options, name)
        rows = list(earlier.history)[:-1]  # the last level is estimated again, to mark it
    autosave, result = Autosave(path, comm), None
    with (
        deferred_signals(comm) as signals,
        closing(levels(start, settings, rows, fingerprint)) as run,
    ):
        del start, earlier
        try:
            for following in run:
                is_new = result is None or len(following.history) > len(result.history)
                if verbose and comm.rank == 0 and is_new:
                    print(
                        *([HEADING] if result is None else []),
                        following.history[-1],
                        sep="\n",
                        flush=True,
                    )
                result = following
                if result.status == "running":
                    autosave.offer(result)
                if callback is not None and is_new:
                    with collective(comm):
                        callback(result)
                if result.status == "running" and (numbers := comm.allreduce(signals[:1])):
                    cause, level = signal.Signals(numbers[0]).name, len(result.history) - 1
                    message = f"interrupted by {cause} after level {level}"
                    result = replace(result, status="interrupted", message=message)
                    break
        except (InputError, KeyboardInterrupt) as error:
            if result is None:
                raise
            result = replace(
                result, status="interrupted", message=f"interrupted: {str(error) or 'Ctrl-C'}"
            )
            if isinstance(error, InputError):
                autosave.save(result)
                raise
        assert result is not None
        autosave.save(result)
    if result.status == "interrupted":
        raise Interrupted(result)
    return result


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
