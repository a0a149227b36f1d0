import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

from mpi4py import MPI

import pytest


def pytest_addoption(parser):
    text = "leave out the `long` tests, and all cases of a test but the last under each method"
    parser.addoption("--quick", action="store_true", help=text)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        short = [item for item in items if not item.get_closest_marker("long")]
        items[:] = {(item.function, _method_of(item)): item for item in short}.values()


def _method_of(item):
    return item.callspec.params.get("method") if hasattr(item, "callspec") else None


@pytest.fixture(params=["chaos", "reduced"])
def method(request):
    """A test that asks for it runs under each method."""
    return request.param


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()
