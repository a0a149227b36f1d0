"""Release 1 (commit b08f9fd) keeps working. This file and its two companions are never edited."""

import inspect
import json
from pathlib import Path

import pytest
from helpers import COMM, python

import sgfem_dolfinx as sg
from sgfem_dolfinx.cli import main

HERE = Path(__file__).parent
#: Dotted name -> its parameters, as in `signature`; null for what is not called.
RELEASED = json.loads((HERE / "names_1.json").read_text())


def signature(function):
    """Names in order, with "*" before one that is keyword-only and "=" after an optional one."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.fixture(scope="module")
def instances():
    """One object of each class, since attributes show only there."""
    mesh = sg.TaggedMesh(sg.domains.unit_square(COMM))
    field = sg.fields.affine(1, [0.5])
    problem = sg.Problem(mesh, field, 1, 1)
    result, level = sg.adapt(problem), sg.Discretization(problem)
    found = sg.estimate(sg.solve(level))
    with sg.GalerkinSystem(level) as system:
        objects = [
            *(mesh, problem, sg.Functional(1), sg.Dirichlet(), sg.Neumann(), field.distribution(1)),
            *(result, result.history, result.history[0], result.quantity, result.primal),
            *(level, level.indices, found, found.solution, found.primal, sg.mark(found), system),
            sg.Interrupted(result),
        ]
        yield {type(item).__name__: item for item in objects} | {"fields.AffineField": field}


@pytest.mark.parametrize("owner", RELEASED)
def test_names_and_arguments(owner, instances):
    holder = instances[owner] if owner in instances else getattr(sg, owner, sg)
    for name, before in RELEASED[owner].items():
        member = getattr(holder, name)
        if before is None:
            continue
        now = signature(member)
        plain = [p.strip("*=") for p in now]
        for position, p in enumerate(before):
            assert p.strip("*=") in plain, (name, p)
            present = now[plain.index(p.strip("*="))]
            assert p.startswith("*") or present.rstrip("=") == p.rstrip("=") == plain[position]
            assert present.endswith("=") or not p.endswith("="), (name, p)
        added = [p for p in now if p.strip("*=") not in {q.strip("*=") for q in before}]
        assert all(p.endswith("=") for p in added), (name, added)


def test_the_program(tmp_path):
    done = python(HERE / "program_1.py", tmp_path)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


@pytest.mark.parametrize(
    "coefficient",
    [
        "kind='fourier', amplitude=0.1, decay=2, distribution='truncated-gaussian'",
        "kind='exponential', std=0.01, correlation_length=[2, 3]",
        "kind='covariance', std=0.1, correlation_length=1, kernel='matern', smoothness=2.5, "
        "num_modes=2",
        "kind='modes', modes=['x / 9'], distribution=[{name='beta', a=2, b=3}]",
        "kind='modes', mode='0.1 / m^3'",
    ],
)
def test_the_keys_of_problem_files(tmp_path, coefficient):
    (tmp_path / "problem.toml").write_text(f"""
        mesh = {{domain='unit-square', h=0.5}}
        coefficient = {{mean=1, {coefficient}}}
        source = {{density=1, flux=[0, 'y']}}
        goal = {{point=[0.5, 0.5], radius=0.3}}
        boundary = [{{where='x < 0.01', dirichlet=1}}, {{where='x > 0.99', neumann='y'}}]
        space = {{degree=1, indices={{parameters=1, total_degree=2}}}}
        [adapt]
        tol = 1
        theta_space = 0.5
        theta_param = 0.5
        extra_parameters = 1
        estimator = 'two-level'
        marking = 'maximum'
        drive = 'goal'
        solver_tolerance = 0.1
        max_levels = 1
        max_dofs = 1000
    """)
    assert main(["run", str(tmp_path / "problem.toml"), "--set", "adapt.tol=9"]) == 0


def test_the_flags_of_the_command(capsys):
    for arguments, words in [
        (["--help"], "--version run examples info"),
        (["run", "--help"], "--output --set --resume --overwrite"),
    ]:
        with pytest.raises(SystemExit):
            main(arguments)
        shown = capsys.readouterr().out
        assert all(word in shown for word in words.split())
