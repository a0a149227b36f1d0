"""`adapt`: the adaptive loop with its checkpoints, interruptions and progress table.

The loop itself is `adaptivity.loop.levels`, which yields a `Record` of each level. A `Result` wraps
such a record for the user.
"""

import os
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from .adaptivity.loop import levels
from .adaptivity.settings import Rule, Settings, Tolerance
from .errors import InputError
from .linalg.options import PetscOptions
from .methods import Request, plan_for, resumed_method, starting_method, starting_system
from .parallel import collective, on_root
from .problem import Problem
from .results.checkpoints.autosave import Autosave, deferred_signals
from .results.checkpoints.contents import read_record
from .results.checkpoints.resuming import fingerprint_of, stored_system
from .results.folders import check_writable
from .results.history import HEADING
from .results.record import Record
from .results.result import Result, record_of
from .system.own_system import OwnSystem


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended `adapt`. Raised on all ranks, after the checkpoint is written.

    Args:
        result: The run up to its last finished level.
    """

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
    method: str = Settings.method,
    refine: bool = Settings.refine,
    indices: Iterable[Sequence[int]] | None = None,
    theta_space: float | None = None,
    theta_param: float | None = None,
    extra_parameters: int | None = Settings.extra_parameters,
    estimator: str = Settings.estimator,
    marking: str | Rule = Settings.marking,
    drive: str = Settings.drive,
    solver_tolerance: float | None = None,
    max_levels: int = Settings.max_levels,
    max_dofs: int = Settings.max_dofs,
    callback: Callable[[Result], object] | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool | Result = False,
    overwrite: bool = False,
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str = "sgfem_",
) -> Result:
    """Solve, estimate, mark and refine until the error estimate meets all tolerances. Collective.

    A limit, a stall or a failed solve ends the run with the last finished level: look at
    `Result.converged` and `Result.message`.

    Only the paper's method knows `indices`, `theta_param`, `extra_parameters`, `drive`,
    `solver_tolerance`, and the `petsc_options` that do not start with `mean_`.

    With any of those, with `theta_space`, or with another `marking`, a run takes the paper's steps:
    the mesh or the indices, whichever gains more. Otherwise it may take both at once, and marks
    more while the tolerance is far off.

    Args:
        problem: What is to be solved.
        tol: The absolute tolerance for the goal or, without one, for the energy error.
            With no tolerance at all: solve and estimate once. This and the next two hold for all
            goals, or are dicts by the goals' names.
        rtol: The tolerance as a share of the size of the goal's mean, or of the energy norm.
        std_rtol: The tolerance as a share of the goal's standard deviation.
        method: `"chaos"` is the paper's method, and `"reduced"` projects on a few functions of the
            mesh. `"auto"` takes the reduced one for all that the paper's cannot take; and for a
            log-normal field, unless a keyword is given that only the paper's knows. It also hands
            a run over to the reduced one once the indices grow many. A resumed run keeps its
            method unless another is named.
        refine: With False the mesh stays as it is, and the tolerances are for the other errors.
            The mesh's own is then estimated once, as `Result.mesh_error`.
        indices: The multi-indices to start from. The default is the zero index and e_1. Uncertain
            Dirichlet values add their own, and a log-normal field adds all predecessors.
        theta_space: The marking rule's parameter for edges, from 0 (none) to 1 (all). The
            default is 0.5.
        theta_param: The marking rule's parameter for detail indices, from 0 (none) to 1 (all).
            The default is 0.8.
        extra_parameters: How many parameters past the last active one the detail indices use, as
            in the paper; further modes are then ignored. The default chooses how far to look, and
            counts the rest.
        estimator: `"two-level"` divides by the diagonal of B_0 on the detail space, as the paper
            does; `"hierarchical"` solves with B_0 there.
        marking: `"doerfler"`, `"maximum"`, or a function like those in `sgfem_dolfinx.rules`.
        drive: `"goal"` marks for both solutions. `"primal"` or `"dual"` marks for one alone, and
            `tol` is then for that solution's energy error.
        solver_tolerance: CG starts from the last level's solutions, and stops at this share of
            their estimated energy errors; by default 0.05. With 0 it goes on to rounding.
        max_levels: The most levels, those before resuming included.
        max_dofs: The most unknowns that a refined level may have. The run also stops before a
            level that would not fit in memory.
        callback: Called on all ranks with the result of each level.
        verbose: Print a row for each level, from rank 0.
        checkpoint: A file that is kept up to date, for `resume` and `load`.
        resume: True to go on from `checkpoint`, if it exists yet; or a result to go on from.
        overwrite: Replace an existing `checkpoint`, once the first level is finished.
        petsc_options: Options of the CG solver, as in DOLFINx's `LinearProblem`. Any that start
            with `mean_` replace the built-in solver of A_0 by a KSP, such as `mean_pc_type`.
        petsc_options_prefix: The prefix of those options in PETSc's database.

    Returns:
        The last finished level, with the history of the run.

    Raises:
        InputError: For bad input, such as a coefficient that can reach zero. The checkpoint then
            holds the last finished level.
        SolverError: If the solver fails on the first level.
        Interrupted: After Ctrl-C or SIGTERM, once the level under way is finished.
    """
    settings = Settings(
        tol=tol,
        rtol=rtol,
        std_rtol=std_rtol,
        method=method,
        refine=refine,
        theta_space=Settings.theta_space if theta_space is None else theta_space,
        theta_param=Settings.theta_param if theta_param is None else theta_param,
        extra_parameters=extra_parameters,
        estimator=estimator,
        marking=marking,
        drive=drive,
        solver_tolerance=Settings.solver_tolerance
        if solver_tolerance is None
        else solver_tolerance,
        max_levels=max_levels,
        max_dofs=max_dofs,
    )
    if not isinstance(resume, bool | Result):
        raise InputError(
            f"resume must be True, False or a Result, not {resume!r:.60}; a path goes in checkpoint"
        )
    options = PetscOptions.of(petsc_options, petsc_options_prefix)
    system = starting_system(problem, options, is_for_chaos=settings.method == "chaos")
    model, comm = system.model, system.comm
    if isinstance(system, OwnSystem):
        settings = replace(settings, refine=False)
    is_given = {
        "indices": indices is not None,
        "theta_param": theta_param is not None,
        "extra_parameters": extra_parameters is not None,
        "drive": settings.drive != "goal",
        "solver_tolerance": solver_tolerance is not None,
        "petsc_options": any(not key.startswith("mean_") for key in options.values),
    }
    request = Request(
        settings=settings,
        indices=indices,
        chaos_keywords=[keyword for keyword in is_given if is_given[keyword]],
        has_own_marking=theta_space is not None or marking != Settings.marking,
    )
    settings.tolerances_by_goal(model.goals)  # a wrong name is reported before any work
    if std_rtol is not None and not (model.goals and settings.drive == "goal"):
        raise InputError(
            "std_rtol is a share of the goal's deviation, so a goal must drive the run"
        )

    fingerprint = fingerprint_of(system)
    path = None if checkpoint is None else Path(checkpoint)
    earlier = _earlier_run(comm, path, resume, overwrite)
    earlier_rows = []
    if earlier is None:
        start = starting_method(system, request)
    else:
        system = stored_system(system, fingerprint, earlier.record, earlier.name)
        start = resumed_method(system, earlier.record, request)
        # The last level is estimated again, to mark it, and gets a new row.
        earlier_rows = [list(goal.history)[:-1] for goal in earlier.record.outcomes.values()]
    plan = plan_for(request, None if earlier is None else earlier.record)
    run = levels(start, settings, plan, earlier_rows, fingerprint)
    del system, start, earlier  # the first level's memory must be freed when the loop moves on

    with deferred_signals(comm) as signals, closing(run):
        autosave = Autosave(path, comm)
        record = _follow(run, autosave, signals=signals, callback=callback, verbose=verbose)
        result = Result(record)
    # A signal during the last level changes nothing in the result, but the caller must stop too.
    was_signalled = comm.allreduce(len(signals)) > 0
    if was_signalled or result.status == "interrupted":
        raise Interrupted(result)
    return result


def _follow(
    run: Iterator[Record],
    autosave: Autosave,
    *,
    signals: list[int],
    callback: Callable[[Result], object] | None,
    verbose: bool,
) -> Record:
    """Prints, saves and hands on each level, and returns the last one's record. Collective.

    `signals` is a list to which this rank's handlers add the signals that arrive meanwhile. After
    one of those, the run ends with the level under way.
    """
    comm = autosave.comm
    record = None
    try:
        for latest in run:
            is_first = record is None
            # A level comes a second time, with the reason, if the run cannot go on from it.
            is_new_level = record is None or len(latest.history) > len(record.history)
            if verbose and comm.rank == 0 and is_new_level:
                _print_row(latest, with_heading=is_first)
            record = latest
            is_running = record.status == "running"
            if is_running:
                autosave.offer(record)
            if callback is not None and is_new_level:
                with collective(comm):
                    callback(Result(record))
            received = _first_signal(comm, signals) if is_running else None
            if received is not None:
                message = f"interrupted by {received.name} after level {len(record.history) - 1}"
                record = record.ended("interrupted", message)
                break
    except (InputError, KeyboardInterrupt) as error:
        if record is None:
            raise
        cause = str(error) if str(error) else "Ctrl-C"
        record = record.ended("interrupted", f"interrupted: {cause}")
        if isinstance(error, InputError):
            autosave.save(record)
            raise
    assert record is not None
    autosave.save(record)
    return record


def _print_row(record: Record, with_heading: bool) -> None:
    """Prints the latest level's row of the progress table."""
    if with_heading:
        print(HEADING)
    print(record.history[-1], flush=True)


def _first_signal(comm: MPI.Comm, signals: list[int]) -> signal.Signals | None:
    """The first signal of the lowest rank that has received any. Collective."""
    of_all_ranks = comm.allreduce(signals[:1])  # the sum of lists joins them
    return signal.Signals(of_all_ranks[0]) if of_all_ranks else None


class _EarlierRun(NamedTuple):
    """A run to go on from."""

    record: Record
    #: What messages call it.
    name: str


def _earlier_run(
    comm: MPI.Comm, path: Path | None, resume: bool | Result, overwrite: bool
) -> _EarlierRun | None:
    """The result in `resume` or the checkpoint at `path`; None to start afresh. Collective."""
    given = _EarlierRun(record_of(resume), "the result") if isinstance(resume, Result) else None
    if on_root(comm, lambda: _has_checkpoint(path, resume, overwrite)):
        assert path is not None
        return _EarlierRun(read_record(path, comm), f"the checkpoint {path}")
    return given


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
