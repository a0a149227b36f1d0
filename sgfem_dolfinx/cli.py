"""The `sgfem` command."""

import argparse
import errno
import functools
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from .driver import Interrupted, adapt
from .errors import InputError, SolverError, choice
from .files import problem_file
from .parallel import announce, on_root, one_thread_per_rank
from .results import outputs
from .results.checkpoints.contents import CHECKPOINT_NAME
from .results.result import Result
from .results.statistics import Requests, lines, statistics
from .verification import Verification, verify
from .version import __version__

# The exit statuses.
DONE = 0
FAILED = 1
BAD_INPUT = 2
STOPPED = 3

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Parser(argparse.ArgumentParser):
    """Raises `InputError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sgfem",
        description="Adaptive stochastic Galerkin FEM. In parallel: mpiexec -n 4 sgfem run ...",
        epilog="exit status: 0 done, 2 bad input, 3 stopped early (results so far are written)",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a problem")
    run.add_argument("problem", metavar="PROBLEM", help="a TOML file, or the name of an example")
    run.add_argument("--output", metavar="DIR", type=Path, help="for results and a checkpoint")
    run.add_argument(
        "--set",
        metavar="TABLE.KEY=VALUE",
        help="override keys",
        action="extend",
        nargs="+",
        default=[],
    )
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    listing = commands.add_parser("examples", help="list the examples, or print one to start from")
    listing.add_argument("name", metavar="NAME", nargs="?")
    commands.add_parser("info", help="show versions and features of DOLFINx, PETSc and MPI")
    return parser


def _show_warning(message: object, *_: object, **__: object) -> None:
    sys.stderr.write(f"sgfem: warning: {message}\n")  # in one piece, or mpiexec may split it


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on all ranks and return its exit status. Only rank 0 prints."""
    comm = MPI.COMM_WORLD
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would report it as a crash
    try:
        with open(os.devnull, "w") as nowhere, warnings.catch_warnings():
            warnings.showwarning = _show_warning
            with (
                redirect_stdout(sys.stdout if comm.rank == 0 else nowhere),
                redirect_stderr(sys.stderr if comm.rank == 0 else nowhere),
            ):
                status = _dispatch(arguments, comm)
                sys.stdout.flush()
                return status
    except BrokenPipeError:  # as in `sgfem examples | head -1`
        _discard_output()
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:  # as in `sgfem run ... > log`
            _discard_output()
            name = "the output" if error.filename is None else error.filename
            print(f"sgfem: error: cannot write {name}: {error.strerror}", file=sys.stderr)
        else:
            traceback.print_exc()
    if comm.size > 1:
        comm.Abort(FAILED)  # other ranks may be waiting for this one
    return FAILED


def _discard_output() -> None:
    """Send what stdout still holds nowhere, or Python would try to write it again at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(arguments: Sequence[str] | None, comm: MPI.Comm) -> int:
    """Run the subcommand, and turn the errors that a user can cause into one line. Collective."""
    try:
        options = _parser().parse_args(arguments)
        if options.command == "run":
            return _run(options, comm)
        print(_info(comm) if options.command == "info" else _examples(options.name))
        return DONE
    except (InputError, SolverError) as error:
        cause = " ".join(str(error).split())
        print(f"sgfem: error: {cause}", file=sys.stderr, flush=True)
        return BAD_INPUT if isinstance(error, InputError) else STOPPED


@one_thread_per_rank()
def _run(options: argparse.Namespace, comm: MPI.Comm) -> int:
    """`sgfem run`: solve, report, write and verify. Returns the exit status. Collective."""
    folder = options.output
    if folder is None and (options.resume or options.overwrite):
        raise InputError("--resume and --overwrite need --output DIR")
    document, home = problem_file.read_document(options.problem, options.set, comm)
    if folder is not None:
        on_root(comm, lambda: outputs.check(folder, options.resume, options.overwrite))
    job = problem_file.build(document, home, comm)
    settings = dict(job.settings)
    if folder is not None:
        settings.update(_checkpoint_settings(folder, options, comm))

    is_verification_skipped = False
    try:
        result = adapt(job.problem, verbose=True, **settings)
    except Interrupted as interruption:
        result = interruption.result
        is_verification_skipped = job.verification_solves is not None
    print(f"\n{result}", flush=True)
    summary = outputs.summary(result, document, comm.size)
    _report_statistics(result, job.requests, summary, comm)
    if folder is not None:  # first, so that a check that fails or is interrupted loses nothing
        outputs.write(result, summary, job.field_requests, folder, comm)
        print(f"{'written to':<21}{folder}", flush=True)

    if job.verification_solves is not None and not is_verification_skipped:
        try:
            verification = verify(job.problem, result, job.verification_solves)
        except KeyboardInterrupt:
            print("sgfem: the verification was interrupted", file=sys.stderr)
            return STOPPED
        _report_verification(verification, summary)
        if folder is not None:
            on_root(comm, lambda: outputs.write_summary(summary, folder))
    if not result.converged:
        print(f"sgfem: {result.message}", file=sys.stderr)
    return DONE if result.converged and not is_verification_skipped else STOPPED


def _checkpoint_settings(
    folder: Path, options: argparse.Namespace, comm: MPI.Comm
) -> dict[str, object]:
    """The keywords of `adapt` for a run with an output folder. Collective."""
    checkpoint = folder / CHECKPOINT_NAME
    if options.resume and not on_root(comm, checkpoint.exists):
        print(f"{folder} has no checkpoint yet, so the run starts from the beginning")
    return {
        "checkpoint": checkpoint,
        "resume": options.resume,
        "overwrite": options.overwrite,
        "callback": functools.partial(_clear_earlier, folder, comm),
    }


def _report_statistics(
    result: Result, requests: Mapping[str, Requests], summary: dict[str, Any], comm: MPI.Comm
) -> None:
    """Print each goal's quantiles and probabilities, and add them to the summary. Collective."""
    for name, quantity in result.quantities.items():
        prefix = f"{name}: " if len(requests) > 1 else ""
        answers, messages = on_root(comm, functools.partial(statistics, quantity, requests[name]))
        outputs.add_to_goal(summary, name, answers)
        for label, text in lines(answers, requests[name]):
            print(f"{prefix + label:<20} {text}")
        for message in messages:
            announce(comm, prefix + message, summary["warnings"])


def _report_verification(verification: Verification, summary: dict[str, Any]) -> None:
    """Print what the verification found for each goal, and add it to the summary."""
    for name, of_goal in verification.goals.items():
        prefix = f"{name}: " if len(summary["goals"]) > 1 else ""
        print(f"{'verification':<21}{prefix}{of_goal}")
        entries = {
            key: value for key, value in vars(of_goal).items() if key not in ("warnings", "goals")
        }
        outputs.add_to_goal(summary, name, {"verification": entries})
    summary["warnings"] += verification.warnings


def _clear_earlier(folder: Path, comm: MPI.Comm, level: Result) -> None:
    """Earlier results go only once a new level is there; a last one replaces them file by file."""
    if level.status == "running":
        on_root(comm, lambda: outputs.clear(folder))


def _examples(name: str | None) -> str:
    """`sgfem examples`: the list of examples, or the text of the one with this `name`."""
    paths = problem_file.examples()
    if name is None:
        return "\n".join(f"{key:<10}{_title(path)}" for key, path in paths.items())
    text = paths[choice("example", name, paths)].read_text("utf-8").rstrip()
    # A copy of the example must find its mesh from any folder.
    return text.replace('file = "', f'file = "{problem_file.EXAMPLES.as_posix()}/')


def _title(example: Path) -> str:
    """The comment on an example's first line."""
    first_line, _, _ = example.read_text("utf-8").partition("\n")
    return first_line.removeprefix("#")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names) if names else "none"


def _info(comm: MPI.Comm) -> str:
    """`sgfem info`: the versions and the optional features of what is installed."""
    packages = list(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist", "hypre")))
    optional = ("adios2", "kahip", "parmetis", "ptscotch")
    features = [name for name in optional if getattr(dolfinx, f"has_{name}", 0)]
    facts = {
        **outputs.versions(),
        "ranks": comm.size,
        "petsc types": f"{PETSc.ScalarType.__name__}, {PETSc.IntType.__name__}",
        "petsc has": _listed(packages),
        "dolfinx has": _listed(features),
    }
    return "\n".join(f"{name:<15}{value}" for name, value in facts.items())
