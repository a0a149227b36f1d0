"""The demos, at loose tolerances."""

import re
import sys

import jupytext
import matplotlib.pyplot as plt
import pytest
from helpers import COMM, ROOT

DEMOS = sorted((ROOT / "demos").glob("*.py"))


@pytest.fixture
def run(folder, monkeypatch):
    def execute(name, tol):
        source = (ROOT / "demos" / f"{name}.py").read_text("utf-8")
        source, changes = re.subn(r"(?m)^TOL = .*", f"TOL = {tol}", source)
        assert changes == 1
        names = {"__name__": "__main__"}
        exec(compile(source, name, "exec"), names)
        COMM.barrier()
        assert (folder / f"{name}.png").exists()
        return names

    monkeypatch.chdir(folder)
    yield execute
    plt.close("all")


@pytest.mark.ranks
def test_first_solve(run):
    # The value is from P2 at a tolerance of 2e-6.
    assert run("first_solve", 2e-3)["result"].goal_value == pytest.approx(0.099423, abs=2e-3)


@pytest.mark.ranks
@pytest.mark.long
def test_paper_experiments(run):
    names = run("paper_experiments", 200)
    for name, published in names["references"].items():
        result = names["results"][name]
        assert abs(result.goal_value - published) < result.error_estimate


@pytest.mark.ranks
@pytest.mark.long
def test_uncertain_materials(run):
    names = run("uncertain_materials", 0.03)
    # The example `heat-sink` is the same problem.
    assert names["result"].goal_value == pytest.approx(70.7834, abs=0.09)
    assert max(names["shares"], key=names["shares"].get) == "paste"


@pytest.mark.ranks
@pytest.mark.long
def test_elasticity_3d(run):
    """By beam theory, for a force of 4,000 N. Over the layer, the lever is 60 mm and the height
    7.5."""
    force, second_moment, modulus = 4000, 10 * 20**3 / 12, 2e5
    bending = force * 80**3 / (3 * modulus * second_moment)
    shear = force * 80 / (5 / 6 * 200 * modulus / 2.6)  # Timoshenko
    quantities = run("elasticity_3d", 0.5)["result"].quantities
    assert quantities["sag"].mean() == pytest.approx(bending + shear, rel=0.06)
    assert quantities["stress"].mean() == pytest.approx(force * 60 * 7.5 / second_moment, rel=0.02)


@pytest.mark.ranks
@pytest.mark.long
def test_plume(run):
    # The value is that of `tests/any_script/test_convection.py`.
    result = run("plume", 0.5)["result"]
    assert result.goal_value == pytest.approx(0.0763638, abs=result.error_estimate)


@pytest.mark.ranks
@pytest.mark.slow
def test_aquifer(run):
    names = run("aquifer", 0.2)
    result, check = names["result"], names["check"]
    found = [result.goal_value, result.quantity.std()]
    assert found == pytest.approx([check.mean, check.std], abs=result.error_estimate)
    assert check.surrogate_error < 3 * result.error_estimate
    # The readings lie above the heads' means, and must narrow the drawdown.
    assert names["updated"].mean() < names["drawdown"].mean()
    assert names["updated"].std() < names["drawdown"].std() / 2


@pytest.mark.ranks
def test_own_loop(run):
    assert run("own_loop", 0.05)["solution"].goal_value == pytest.approx(1.789774e-2, rel=0.05)


@pytest.mark.parametrize("script", DEMOS, ids=lambda path: path.stem)
def test_the_notebook_is_the_executed_script(script):
    assert hasattr(sys.modules[__name__], f"test_{script.stem}")
    expected, notebook = jupytext.read(script), jupytext.read(script.with_suffix(".ipynb"))
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in expected.cells]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o.output_type == "error" or o.get("name") == "stderr" for o in outputs)
