import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

from mpi4py import MPI

import pytest


def pytest_addoption(parser):
    text = "leave out the `long` tests, and all cases of a test but the last"
    parser.addoption("--quick", action="store_true", help=text)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = {i.function: i for i in items if not i.get_closest_marker("long")}.values()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()
