"""The `sgfem` command."""

import argparse
import errno
import functools
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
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
from .results.statistics import lines, statistics
from .verification import verify
from .version import __version__

DONE, BAD_INPUT, STOPPED = 0, 2, 3
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Parser(argparse.ArgumentParser):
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
    repeatable: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    run.add_argument("--set", metavar="TABLE.KEY=VALUE", help="override keys", **repeatable)
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    listing = commands.add_parser("examples", help="list the examples, or print one to start from")
    listing.add_argument("name", metavar="NAME", nargs="?")
    commands.add_parser("info", help="show versions and features of DOLFINx, PETSc and MPI")
    return parser


def _warn(message: object, *_: object, **__: object) -> None:
    sys.stderr.write(f"sgfem: warning: {message}\n")  # in one piece, or mpiexec may split it


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on all ranks and return its exit status. Only rank 0 prints."""
    comm = MPI.COMM_WORLD
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would report it as a crash
    try:
        with open(os.devnull, "w") as nowhere, warnings.catch_warnings():
            warnings.showwarning = _warn
            with (
                redirect_stdout(nowhere if comm.rank else sys.stdout),
                redirect_stderr(nowhere if comm.rank else sys.stderr),
            ):
                status = _dispatch(arguments, comm)
                sys.stdout.flush()
                return status
    except BrokenPipeError:  # as in `sgfem examples | head -1`
        _discard_output()
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:  # as in `sgfem run ... > log`
            _discard_output()
            name = error.filename or "the output"
            print(f"sgfem: error: cannot write {name}: {error.strerror}", file=sys.stderr)
        else:
            traceback.print_exc()
    if comm.size > 1:
        comm.Abort(1)  # other ranks may be waiting for this one
    return 1


def _discard_output() -> None:
    """Or Python would try to write it again at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(arguments: Sequence[str] | None, comm: MPI.Comm) -> int:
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
    folder = options.output
    if folder is None and (options.resume or options.overwrite):
        raise InputError("--resume and --overwrite need --output DIR")
    document, home = problem_file.read_document(options.problem, options.set, comm)
    if folder is not None:
        on_root(comm, lambda: outputs.check(folder, options.resume, options.overwrite))
    problem, settings, requests, solves = problem_file.build(document, home, comm)
    if folder is not None:
        settings.update(checkpoint=folder / CHECKPOINT_NAME, resume=options.resume)
        settings["overwrite"] = options.overwrite
        settings["callback"] = functools.partial(_clear_earlier, folder, comm)
        if options.resume and not on_root(comm, settings["checkpoint"].exists):
            print(f"{folder} has no checkpoint yet, so the run starts from the beginning")
    try:
        result, is_cut = adapt(problem, verbose=True, **settings), False
    except Interrupted as interruption:
        result, is_cut = interruption.result, bool(solves)
    print(f"\n{result}", flush=True)
    content = outputs.summary(result, document, comm.size)
    for name, quantity in result.quantities.items():
        start = f"{name}: " if len(requests) > 1 else ""
        answers, notes = on_root(comm, functools.partial(statistics, quantity, requests[name]))
        outputs.add_to_goal(content, name, answers)
        for label, text in lines(answers, requests[name]):
            print(f"{start + label:<20} {text}")
        for note in notes:
            announce(comm, start + note, content["warnings"])
    if folder is not None:  # first, so that a check that fails or is interrupted loses nothing
        outputs.write(result, content, folder, comm)
        print(f"{'written to':<21}{folder}", flush=True)
    if solves and not is_cut:
        try:
            check = verify(problem, result, solves)
        except KeyboardInterrupt:
            print("sgfem: the verification was interrupted", file=sys.stderr)
            return STOPPED
        for name, goal_check in check.goals.items():
            start = f"{name}: " if len(requests) > 1 else ""
            print(f"{'verification':<21}{start}{goal_check}")
            plain = {k: v for k, v in vars(goal_check).items() if k not in ("warnings", "goals")}
            outputs.add_to_goal(content, name, {"verification": plain})
        content["warnings"] += check.warnings
        if folder is not None:
            on_root(comm, lambda: outputs.write_summary(content, folder))
    if not result.converged:
        print(f"sgfem: {result.message}", file=sys.stderr)
    return DONE if result.converged and not is_cut else STOPPED


def _clear_earlier(folder: Path, comm: MPI.Comm, level: Result) -> None:
    """Earlier results go only once a new level is there; a last one replaces them file by file."""
    if level.status == "running":
        on_root(comm, lambda: outputs.clear(folder))


def _examples(name: str | None) -> str:
    paths = problem_file.examples()
    if name is None:
        titles = {key: path.read_text("utf-8").splitlines()[0][1:] for key, path in paths.items()}
        return "\n".join(f"{key:<10}{title}" for key, title in titles.items())
    text = paths[choice("example", name, paths)].read_text("utf-8").rstrip()
    # A copy of the example must find its mesh from any folder.
    return text.replace('file = "', f'file = "{problem_file.EXAMPLES.as_posix()}/')


def _info(comm: MPI.Comm) -> str:
    packages = filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist", "hypre"))
    optional = ("adios2", "kahip", "parmetis", "ptscotch")
    features = [name for name in optional if getattr(dolfinx, f"has_{name}", 0)]
    facts = {
        **outputs.versions(),
        "ranks": comm.size,
        "petsc types": f"{PETSc.ScalarType.__name__}, {PETSc.IntType.__name__}",
        "petsc has": ", ".join(packages) or "none",
        "dolfinx has": ", ".join(features) or "none",
    }
    return "\n".join(f"{name:<15}{value}" for name, value in facts.items())
