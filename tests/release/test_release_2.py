"""Release 2 (commit d134a3d) keeps working. This file and its two companions are never edited."""

import json
import shutil

import pytest
import test_release_1 as release_1
from helpers import COMM, DATA, python

import sgfem_dolfinx as sg
from sgfem_dolfinx.cli import main

HERE = release_1.HERE
#: As in release 1.
RELEASED = json.loads((HERE / "names_2.json").read_text())


def one_of_each_class():
    """By the name of its class, since attributes show only on objects."""
    mesh = sg.TaggedMesh(sg.domains.unit_square(COMM))
    field = sg.fields.affine(1, [0.5])
    problem = sg.Problem(mesh, field, 1, 1)
    result, level = sg.adapt(problem), sg.Discretization(problem)
    estimate = sg.estimate(sg.solve(level))
    objects = [
        *(mesh, problem, sg.Functional(1), sg.Dirichlet(), sg.Neumann(), sg.Robin(1, 0)),
        *(result, result.history, result.history[0], result.quantity, result.primal),
        *(level, level.indices, estimate, estimate.solution, estimate.primal, sg.mark(estimate)),
        *(field.distribution(1), sg.GalerkinSystem(level), sg.Interrupted(result)),
        sg.verify(problem, result, 8),
    ]
    return {type(item).__name__: item for item in objects} | {
        "fields.AffineField": field,
        "fields.LogNormalField": sg.fields.lognormal(log_mean=0, modes=[0.1]),
    }


@pytest.fixture(scope="module")
def instances():
    objects = one_of_each_class()
    with objects["GalerkinSystem"]:
        yield objects


@pytest.mark.parametrize("owner", RELEASED)
def test_names_and_arguments(owner, instances, monkeypatch):
    monkeypatch.setattr(release_1, "RELEASED", RELEASED)
    release_1.test_names_and_arguments(owner, instances)


def test_the_program(tmp_path):
    done = python(HERE / "program_2.py", tmp_path)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


@pytest.mark.parametrize(
    "coefficient",
    [
        "kind='lognormal', mean=1, std=0.1, correlation_length=2, kernel='matern', "
        "smoothness=2.5, num_modes=2",
        "kind='lognormal', log_mean=0, log_std=0.1, correlation_length=2, num_modes=2",
        "kind='lognormal', log_mean=0, modes=['x / 9']",
        "value={steel=2, foam=1}",
    ],
)
def test_the_keys_of_coefficients_and_meshes(tmp_path, coefficient):
    mesh = "domain='unit-square', h=0.5, scale=2"
    if coefficient.startswith("value"):
        shutil.copy(DATA / "layers-4.1-text.msh", tmp_path / "layers.msh")
        mesh = "file='layers.msh'"
    (tmp_path / "problem.toml").write_text(f"mesh = {{{mesh}}}\ncoefficient = {{{coefficient}}}")
    assert sg.read_problem(tmp_path / "problem.toml")[0].degree == 1


@pytest.mark.parametrize("key", ["facet_file", "cell_tags", "facet_tags"])
def test_the_keys_of_mesh_files(tmp_path, key):
    """The file is looked for, so the key was accepted."""
    text = f"mesh = {{file='absent.xdmf', {key}='absent.xdmf'}}\ncoefficient = {{value=1}}"
    (tmp_path / "problem.toml").write_text(text)
    with pytest.raises(sg.InputError, match=r"absent\.xdmf"):
        sg.read_problem(tmp_path / "problem.toml")


def test_the_keys_of_parameters_and_goals(tmp_path):
    (tmp_path / "problem.toml").write_text(f"""
        mesh = {{file='{(DATA / "layers-4.1-text.msh").as_posix()}'}}
        coefficient = {{value='fixed'}}
        source = {{density='a + b + c + d + f + g + h + k', factor=2}}
        boundary = [{{tag='inlet', dirichlet=0}}, {{tag='outlet', robin=1, ambient=2}}]
        goal = [
            {{name='loss', outflow=true, tag='inlet', tol=1, rtol=1, std_rtol=1}},
            {{name='inside', region='foam', factor=2}},
            {{name='flux', flux_along=[1, 0]}},
        ]
        adapt = {{rtol=0.5, std_rtol=0.5}}
        [parameters]
        fixed = 2
        a = {{distribution='uniform', min=1, max=2}}
        b = {{distribution='normal', mean=1, std=0.1}}
        c = {{distribution='gaussian', mean=1, std=0.1, min=0.5, max=2}}
        d = {{distribution='lognormal', mean=1, std=0.1}}
        f = {{distribution='log-normal', log_mean=0, log_std=0.1}}
        g = {{distribution='log-uniform', min=1, max=2}}
        h = {{distribution='beta', a=2, b=3, min=1, max=2}}
        k = {{distribution='triangular', min=1, mode=1.5, max=2}}
    """)
    problem, settings = sg.read_problem(tmp_path / "problem.toml")
    assert problem.num_parameters == 8
    assert settings["rtol"] == {"loss": 1, "inside": 0.5, "flux": 0.5}


OF_A_GOAL = """converged status message goal_value corrected_goal_value error_estimate safeguards
    unseen_error goal_variance sobol_first sobol_total quantiles exceedance exceedance_range
    verification"""
OF_THE_RUN = """format_version energy_norm parameters goals warnings levels cells dofs total_dofs
    indices seconds ranks settings versions"""
OF_THE_CHECK = """mean mean_standard_error std std_standard_error surrogate_error
    surrogate_standard_error samples parameters"""
COLUMNS = """level cells indices dofs goal energy mu_space mu_param zeta_space zeta_param estimate
    step seconds corrected_goal iterations"""
FILES = """summary.json history.csv checkpoint.sgfem paraview/solution.pvd convergence.png mesh.png
    mean.png std.png indices.png density.png sobol.png"""


def test_the_flags_and_the_output_folder(tmp_path):
    (tmp_path / "problem.toml").write_text("""
        mesh = {domain='unit-square'}
        parameters = {k={distribution='uniform', min=1, max=2}}
        coefficient = {value='k'}
        source = {density=1}
        goal = {name='heat', density=1, quantiles=[0.5], thresholds=[0.02]}
        adapt = {rtol=9, verify=8}
    """)
    folder = tmp_path / "out"
    command = ["run", str(tmp_path / "problem.toml"), "--output", str(folder)]
    assert main([*command, "--overwrite", "--set", "adapt.rtol=5"]) == 0
    summary = json.loads((folder / "summary.json").read_text())
    assert summary.keys() >= {*OF_A_GOAL.split(), *OF_THE_RUN.split()}
    assert summary["goals"]["heat"].keys() >= set(OF_A_GOAL.split())
    assert summary["verification"].keys() >= set(OF_THE_CHECK.split())
    heading = (folder / "history.csv").read_text().splitlines()[0]
    assert set(heading.split(",")) >= set(COLUMNS.split())
    assert [name for name in FILES.split() if not (folder / name).is_file()] == []
    assert main([*command, "--resume", "--overwrite"]) == 2
