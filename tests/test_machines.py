"""What goes wrong on clusters and in batch jobs."""

import os
import shutil
import signal
import subprocess
import time

from mpi4py import MPI

import pytest
from helpers import COMM, ENVIRONMENT, python_command

import sgfem_dolfinx as sg
from sgfem_dolfinx import parallel
from sgfem_dolfinx.linalg import cholesky
from sgfem_dolfinx.results.checkpoints import array_file
from sgfem_dolfinx.system import memory


def poisson(comm=COMM):
    return sg.Problem(sg.domains.unit_square(comm), 1, 1, 1)


@pytest.mark.ranks
def test_a_signal_during_the_last_level_reaches_the_caller():
    with pytest.raises(sg.Interrupted) as caught:
        sg.adapt(poisson(), callback=lambda _: COMM.rank or os.kill(os.getpid(), signal.SIGTERM))
    assert caught.value.result.status == "solved"


@pytest.mark.ranks
def test_a_checkpoint_that_was_spoilt_on_the_way_replaces_nothing(folder, monkeypatch):
    path, write = folder / "12:30.sgfem", array_file._write_parts
    sg.adapt(poisson()).save(path)
    before = path.read_bytes()
    monkeypatch.setattr(array_file, "_write_parts", lambda *given: write(*given[:2], given[2][:-1]))
    with pytest.raises(sg.InputError, match=r"cannot write.*checksum"):
        sg.adapt(poisson(), 1e-2).save(path, overwrite=True)
    COMM.barrier()
    assert path.read_bytes() == before and list(folder.iterdir()) == [path]


@pytest.mark.ranks
def test_superlu_out_of_room_gives_way_to_multigrid(monkeypatch):
    expected, factor = sg.adapt(poisson()).goal_value, cholesky.splu

    def failing(*given, **options):
        if COMM.rank == 0:
            raise MemoryError
        return factor(*given, **options)

    monkeypatch.setattr(cholesky, "splu", failing)
    assert sg.adapt(poisson()).goal_value == pytest.approx(expected)


@pytest.mark.ranks
def test_sub_communicators_share_the_node_and_do_not_leak(monkeypatch):
    reversed_ranks = COMM.Split(0, -COMM.rank)
    first, second = (parallel.lasting(poisson(reversed_ranks).mesh.comm) for _ in range(2))
    assert first is second
    monkeypatch.setenv("MPI_LOCALNRANKS", str(COMM.size))
    assert memory.ranks_on_node(MPI.COMM_SELF) == COMM.size


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text(f"1:pids:/other\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.machine_memory() == 123456


SCRIPT = """
import sgfem_dolfinx as sg
print(sg.solve(sg.Discretization(sg.Problem(sg.domains.unit_square(), 1, 1, 1))).goal_value)
"""


def value():
    return sg.solve(sg.Discretization(poisson())).goal_value


def started(folder, **more):
    environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(folder), **more}
    options = {"env": environment, "stdout": subprocess.PIPE, "start_new_session": True}
    return subprocess.Popen(python_command("-c", SCRIPT), **options)


def test_a_killed_compilation_is_redone_and_a_living_one_is_awaited(tmp_path):
    """The compiler hangs, until the first run is killed."""
    (tmp_path / "cc").write_text(f"#!/bin/sh\ntouch {tmp_path}/compiling\nexec sleep 600\n")
    (tmp_path / "cc").chmod(0o755)
    first = started(tmp_path, CC=str(tmp_path / "cc"))
    while not (tmp_path / "compiling").exists() and first.poll() is None:
        time.sleep(0.05)
    (mark,) = tmp_path.glob("fenics/libffcx*.c")
    second, before = started(tmp_path), mark.stat()
    try:
        with pytest.raises(subprocess.TimeoutExpired):
            second.wait(3)
        assert mark.stat().st_mtime_ns == before.st_mtime_ns
    finally:
        os.killpg(first.pid, signal.SIGKILL)
        first.communicate()
    assert float(second.communicate(timeout=120)[0]) == pytest.approx(value())


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["clang", "clang-14", "clang-16"])
def test_the_kernels_build_with_clang(tmp_path, compiler):
    if shutil.which(compiler) is None:
        pytest.skip(f"{compiler} is not installed")
    assert float(started(tmp_path, CC=compiler).communicate()[0]) == pytest.approx(value())
