"""A limit on the size of files stands in for a full disk."""

import contextlib
import os
import resource
import stat

import pytest
from helpers import COMM, example

import sgfem_dolfinx as sg
from sgfem_dolfinx.results import outputs
from sgfem_dolfinx.results.statistics import Requests

pytestmark = pytest.mark.ranks


@pytest.fixture(scope="module")
def result():
    return example("l-shape", max_levels=2)


@contextlib.contextmanager
def failing(name, size, rank=0):
    """Expect one line about the file `name`, while `rank` cannot write past `size` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        with pytest.raises(sg.InputError, match=rf"^cannot write \S*{name}: File too large$"):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    COMM.barrier()
    files = {path.name: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    COMM.barrier()
    return files


def test_export_and_history_leave_nothing_and_lose_nothing(result, folder):
    def fail_to_write():
        for size, rank in [(0, 0), (2000, 0), (2000, COMM.size - 1)]:
            with failing("u_0.5.pvd", size, rank):
                result.export(folder / "u_0.5.pvd")
        with failing("levels.csv", 200):
            result.history.save(folder / "levels.csv")

    fail_to_write()
    assert contents(folder) == {}
    result.export(folder / "u_0.5.pvd")
    result.history.save(folder / "levels.csv")
    earlier = contents(folder)
    assert len(earlier) == 3 + COMM.size
    fail_to_write()
    assert contents(folder) == earlier


@pytest.mark.parametrize(
    ("name", "size"),
    [("summary.json", 500), pytest.param("mesh.png", 16000, marks=pytest.mark.long)],
)
def test_the_output_folder_keeps_earlier_files(result, folder, name, size):
    if COMM.rank == 0:
        for earlier in ("summary.json", "mesh.png", "sobol.png"):
            (folder / earlier).write_text("earlier")
    content = outputs.summary(result, {}, COMM.size)
    with failing(name, size):
        outputs.write(result, content, Requests([], []), folder, COMM)
    files = contents(folder)
    assert files[name] == files["sobol.png"] == b"earlier"
    assert not any("partial" in name for name in files)


def test_links_pipes_and_permissions_stay(result, folder):
    if COMM.rank == 0:
        (folder / "private.csv").touch(0o600)
        (folder / "link.csv").symlink_to("private.csv")
        (folder / "u_p0_000000.vtu").mkdir()
        (folder / f"v_p{COMM.size}_000000.vtu").touch()
        os.mkfifo(folder / "pipe")
    COMM.barrier()
    result.history.save(folder / "link.csv")
    assert (folder / "private.csv").read_text().startswith("level,")
    assert stat.S_IMODE((folder / "private.csv").stat().st_mode) == 0o600
    with open(os.open(folder / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        result.history.save(folder / "pipe")
        assert COMM.bcast(pipe.read(6) if COMM.rank == 0 else None) == b"level,"
    with pytest.raises(sg.InputError, match=r"cannot write.*No such file or directory"):
        result.history.save(folder / "missing" / "levels.csv")
    with pytest.raises(sg.InputError, match="is there already, and is no file"):
        result.export(folder / "u.pvd")
    result.export(folder / "v.pvd")
    assert len(list(folder.glob("v_p*.vtu"))) == COMM.size
