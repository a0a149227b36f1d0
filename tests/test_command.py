import contextlib
import csv
import json
import math
import os
import re
import signal
import subprocess

import pytest
from helpers import ENVIRONMENT, example, python, python_command

import sgfem_dolfinx as sg
from sgfem_dolfinx.cli import main

SGFEM = ("-m", "sgfem_dolfinx")
QUICK = ("run", "l-shape", "--set", "adapt.tol=3e-3")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_run_on_two_ranks_prints_once_and_writes_everything(tmp_path):
    done = python(*SGFEM, *QUICK, "--output", tmp_path, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    facts, expected = summary(tmp_path), example("l-shape", tol=3e-3)
    numbers = [line.split()[0] for line in done.stdout.splitlines() if line[:5].strip().isdigit()]
    assert numbers == list(map(str, range(facts["levels"])))
    assert facts["converged"] is True
    assert facts["indices"] == [[0], [1]]
    assert facts["goal_value"] == pytest.approx(expected.goal_value, rel=1e-8)
    assert facts["goal_variance"] == pytest.approx(expected.quantity.variance(), rel=1e-8)
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert facts["total_dofs"] == sum(int(row["dofs"]) for row in rows)
    assert float(rows[-1]["estimate"]) == facts["error_estimate"]
    assert len(list(tmp_path.glob("*.png"))) == 7
    assert (tmp_path / "paraview" / "solution.pvd").exists()


def test_the_reduced_method_writes_the_same_files_and_keys(tmp_path):
    run = ["run", "heat-sink", "--set", "adapt.tol=0.3", "--set", "adapt.refine=false"]
    for method in ("chaos", "reduced"):
        choice = ["--set", f"adapt.method={method}"]
        assert main([*run, *choice, "--output", str(tmp_path / method)]) == 0
    chaos, reduced = summary(tmp_path / "chaos"), summary(tmp_path / "reduced")
    assert (chaos["method"], reduced["method"]) == ("chaos", "reduced")
    assert [key for key in chaos if (chaos[key] is None) != (reduced[key] is None)] == []
    assert reduced["goal_value"] == pytest.approx(chaos["goal_value"], abs=0.3)
    assert reduced["sobol_total"] == pytest.approx(chaos["sobol_total"], abs=0.05)
    assert reduced["mesh_error"] == pytest.approx(chaos["mesh_error"], rel=0.3)
    assert sorted(os.listdir(tmp_path / "reduced")) == sorted(os.listdir(tmp_path / "chaos"))


ROD = """
mesh = {domain = "unit-square"}
coefficient = {kind = "modes", mean = 1, modes = [0.5]}
boundary = [{where = "x < 1e-9", dirichlet = 0}, {where = "x > 0.999", neumann = 1},
    {where = "y < 1e-9 and x > 0.4", neumann = 0}]
goal = {where = "x > 0.999", quantiles = [0.75, 0.25], thresholds = [1.6, 9]}
adapt = {rtol = 1e-2, std_rtol = 1e-4, verify = 16}
"""


@pytest.mark.slow
def test_statistics_and_warnings_on_two_ranks(tmp_path):
    """Q = 1 / (1 + y / 2), so P(Q > t) = 1 / t - 1 / 2."""
    (tmp_path / "rod.toml").write_text(ROD)
    done = python(*SGFEM, "run", tmp_path / "rod.toml", "--output", tmp_path, ranks=2)
    facts = summary(tmp_path)
    assert facts["quantiles"] == pytest.approx([1 / 0.75, 1 / 1.25], rel=2e-3)
    assert facts["exceedance"] == pytest.approx([0.125, 0], abs=1e-3)
    (low, high), (_, most) = facts["exceedance_range"]
    assert 0.11 < low < 0.125 < high < 0.14 and 0 < most < 1e-4
    assert re.search(r"P\(Q > 1.6\) +0.12\d?, between.*\nP\(Q > 9\) +below \d", done.stdout)
    assert facts["verification"]["mean"] == pytest.approx(math.log(3), abs=2e-5)
    assert done.stderr.splitlines() == [f"sgfem: warning: {text}" for text in facts["warnings"]]
    cut, unresolved = facts["warnings"]
    assert "covers only some" in cut and "P(Q > 9) is too small" in unresolved
    assert sg.load(tmp_path).warnings == [cut]


def test_bad_input_on_three_ranks_is_one_line():
    done = python(*SGFEM, *QUICK, "--set", "source.density=sqrt(1.9 - x - y)", ranks=3)
    assert (done.returncode, done.stdout) == (2, "")
    # On any status but 0, Open MPI's launcher adds a report, and at times its event loop warns.
    before_report = done.stderr.split("-----")[0].splitlines()
    (line,) = [line for line in before_report if not line.startswith("[warn] Epoll")]
    assert line.startswith("sgfem: error: the density of the source is not finite at")


def test_earlier_results_are_kept_unless_told_otherwise(tmp_path, capsys):
    run = ["run", "l-shape", "--output", str(tmp_path)]
    assert main([*run, "--set", "adapt.max_levels=2"]) == 3
    stopped = summary(tmp_path)
    assert (stopped["converged"], stopped["levels"]) == (False, 2)
    assert main(run) == 2
    assert main([*run, "--resume", "--set", "source.density=2"]) == 2
    assert main([*run, "--overwrite", "--set", "coefficient.mean=0.1"]) == 2
    assert summary(tmp_path) == stopped
    assert "earlier run" in capsys.readouterr().err
    (tmp_path / "bare.toml").write_text(
        "mesh.domain = 'square'\nsource.density = 1\ncoefficient = {kind='modes', mean=1, modes=[]}"
    )
    assert main(["run", str(tmp_path / "bare.toml"), "--output", str(tmp_path), "--overwrite"]) == 0
    assert [summary(tmp_path)[key] for key in ("goal_value", "sobol_total", "levels")] == [
        None,
        None,
        1,
    ]
    assert not (tmp_path / "sobol.png").exists()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_log_on_a_full_disk_is_one_line(capsys, monkeypatch):
    with open("/dev/full", "w") as log, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", log)
        assert main(["examples"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line == "sgfem: error: cannot write the output: No space left on device"


def test_examples_info_and_usage(tmp_path, capsys):
    assert main(["examples"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == ["aquifer", "cube", "heat-sink", "l-shape", "slit", "square"]
    for name in names:
        main(["examples", name])
        (tmp_path / "copy.toml").write_text(capsys.readouterr().out)
        assert main(["run", str(tmp_path / "copy.toml"), "--set", "adapt={tol=1}"]) == 0
        assert "converged" in capsys.readouterr().out
    assert main(["info"]) == 0
    assert "mumps" in capsys.readouterr().out
    for arguments, message in [
        (["run", "lshape"], "did you mean 'l-shape'"),
        (["run", "none.toml"], "cannot read the problem file none.toml"),
        (["run", "slit", "--resume"], "need --output"),
        (["run", "slit", "--output", str(tmp_path / "copy.toml" / "x")], "cannot write"),
        (["walk"], "invalid choice"),
    ]:
        assert main(arguments) == 2
        assert message in capsys.readouterr().err


def test_a_missing_dolfinx_says_what_to_do():
    done = python("-c", "import sys; sys.modules['dolfinx'] = None; import sgfem_dolfinx")
    assert "extra 'binary'" in done.stderr.splitlines()[-1]


def test_a_complex_dolfinx_says_what_to_do():
    pretend = "from mpi4py import MPI; from petsc4py import PETSc; PETSc.ScalarType = complex"
    done = python("-c", f"import mpi4py.MPI, dolfinx; {pretend}; import sgfem_dolfinx")
    assert "dolfinx-real-mode" in done.stderr.splitlines()[-1]


def stop_after(level, number, *arguments, ranks):
    """Send a signal to every rank once the row of `level` is printed."""
    # One write for each rank, or their lines could mix.
    launch = "import os; os.write(1, b'pid %d\\n' % os.getpid()); import sgfem_dolfinx.__main__"
    command = python_command("-c", launch, *arguments, ranks=ranks)
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=ENVIRONMENT
    ) as process:
        pids = []
        for words in map(str.split, process.stdout):
            if words[:1] == ["pid"]:
                pids.append(int(words[1]))
            elif words and words[0].isdigit() and int(words[0]) >= level:
                break
        assert len(pids) == ranks
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)
        process.communicate(timeout=120)
    return process.returncode


@pytest.mark.slow
def test_killed_runs_resume_on_other_ranks(tmp_path):
    tol = 1e-4
    run = ("run", "l-shape", "--set", f"adapt.tol={tol}", "--output", tmp_path, "--resume")
    assert stop_after(0, signal.SIGKILL, *run, ranks=1) != 0
    assert stop_after(9, signal.SIGKILL, *run, ranks=2) != 0
    assert stop_after(12, signal.SIGTERM, *run, ranks=1) == 3
    assert summary(tmp_path)["status"] == "interrupted"
    assert stop_after(17, signal.SIGKILL, *run, ranks=1) != 0
    assert python(*SGFEM, *run, ranks=2).returncode == 0
    whole, facts = example("l-shape", tol=tol), summary(tmp_path)
    assert sg.IndexSet(facts["indices"]) == whole.indices
    assert facts["levels"] == len(whole.history)
    assert facts["goal_value"] == pytest.approx(whole.goal_value, abs=tol / 100)
