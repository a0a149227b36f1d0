"""Runs the tests marked `ranks` again under mpiexec."""

import re

import pytest
from helpers import ROOT, python

# A failure on one rank would leave the others waiting, so it ends them all.
RUNNER = """
import sys, pytest
from mpi4py import MPI
status = pytest.main(sys.argv[1:])
sys.stdout.flush()
if status:
    MPI.COMM_WORLD.Abort(1)
"""


# Several ranks are slow, so `make test` runs there only what depends most on the partition.
PARTITIONED = [
    "tests/adaptivity/test_loop.py::test_ranks_do_not_matter",
    "tests/adaptivity/test_marking.py",
    "tests/mesh/test_meshes.py",
    "tests/estimation/test_estimators.py",
    "tests/reduced/test_small_system.py::test_any_number_of_ranks_agree",
]
EXCHANGING = ["tests/chaos", "tests/estimation/test_junctions.py"]
QUICK = ["-m", "ranks and not slow", "--quick"]


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        pytest.param(2, [*QUICK, *EXCHANGING], id="2"),
        pytest.param(3, [*QUICK, *PARTITIONED], id="3"),
        pytest.param(2, QUICK, id="2-each", marks=pytest.mark.each_on_ranks),
        pytest.param(2, ["-m", "ranks"], id="2-all", marks=pytest.mark.slow),
        pytest.param(3, ["-m", "ranks and not slow"], id="3-all", marks=pytest.mark.slow),
    ],
)
def test_on_several_ranks(ranks, selection):
    options = ["-x", "-q", "--tb=short", "-p", "no:cacheprovider"]
    done = python("-c", RUNNER, *options, *selection, ranks=ranks, timeout=1500, cwd=ROOT)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-2000:]
    assert len(re.findall(r"\d+ passed", done.stdout)) == ranks
