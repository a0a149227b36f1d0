import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

from mpi4py import MPI

import pytest


def pytest_addoption(parser):
    text = "of each test of the estimate's accuracy, run only the last case"
    parser.addoption("--last-cases", action="store_true", help=text)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--last-cases"):
        accuracy = ("test_honesty.py", "test_distribution.py")
        items[:] = {i.function if i.path.name in accuracy else i: i for i in items}.values()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()
