import numpy as np
import pytest
from helpers import COMM, example

import sgfem_dolfinx as sg
from sgfem_dolfinx.data.formula import Formula
from sgfem_dolfinx.files.problem_file import examples

X = np.random.default_rng(0).uniform(0.1, 1, (3, 30))
x, y, z = X
L_SHAPE = examples()["l-shape"].read_text()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + -y^2 / 4", 2 * x**2 - y**2 / 4),
        ("2^3^2 + 0 * x", 512 + 0 * x),
        ("SIN(Pi * X) * exp(-z)", np.sin(np.pi * x) * np.exp(-z)),
        (
            "0.2 < x <= 0.6 and not y > 0.5 or z > 0.9",
            (x > 0.2) & (x <= 0.6) & (y <= 0.5) | (z > 0.9),
        ),
        ("(x > 0.5) + (y > 0.5) - (z > 0.5)", 1 * (x > 0.5) + (y > 0.5) - 1 * (z > 0.5)),
        (
            "max(x, y, z) + where(x > y, 1, atan2(y, x))",
            X.max(0) + np.where(x > y, 1, np.arctan2(y, x)),
        ),
    ],
)
def test_formulas(text, expected):
    assert Formula(text)(X) == pytest.approx(1.0 * expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()", "x.real", "().__class__", "[x][0]", "lambda: 1", "open('f')",
        "x if y else z", "'text'", "1j", "sin", "sin(x, y)", "sin(x=1)", "2 x", "0,5", "", "m",
        "x # y", "(" * 5000 + "x" + ")" * 5000, "+".join("x" * 5000), "-" * 9000 + "x",
        "x+" * 20000, "9" * 5000, "x\0",
    ],
    ids=lambda text: ascii(text[:20]),
)  # fmt: skip
def test_nothing_else_is_a_formula(text):
    with pytest.raises(sg.InputError, match="formula"):
        Formula(text)


def from_content(folder, content):
    if COMM.rank == 0:
        (folder / "problem.toml").write_bytes(content)
    return example(folder / "problem.toml", max_levels=2)


@pytest.mark.parametrize(
    "content",
    [
        L_SHAPE.encode("utf-8-sig"),
        L_SHAPE.replace("\n", "\r\n").encode("utf-16"),
        L_SHAPE.encode("utf-16-be"),
        f"# Größe\n{L_SHAPE}".encode("cp1252"),
        L_SHAPE.upper().encode(),
        L_SHAPE.replace("1.0", "1").replace("parameters = 1", "parameters = 1.0").encode(),
        L_SHAPE.replace("0.547", '"0.547"')
        .replace("0.25", "' 0.25'")
        .replace("1e-5", '"1e-5"')
        .encode(),
    ],
    ids=["bom", "utf-16", "no-mark", "code-page", "capitals", "whole", "quoted"],
)
def test_files_as_people_save_them(folder, content):
    assert from_content(folder, content).goal_value == pytest.approx(0.0150625224)


@pytest.mark.ranks
def test_unreadable_text(folder):
    with pytest.raises(sg.InputError, match="unknown code page"):
        from_content(folder, L_SHAPE.replace("1.0", "\"region('Tür')\"").encode("cp1252"))
    with pytest.raises(sg.InputError, match=r"line 6.*h = 0,25"):
        from_content(folder, L_SHAPE.replace("0.25", "0,25").encode())


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("adapt.theta_spce=0.1", "did you mean 'theta_space'"),
        ("adapt.tolerance=0.1", "did you mean 'tol'"),
        ("gaol.density=1", "did you mean 'goal'"),
        ("coefficient.std=1", "of kind 'fourier'.*'std'"),
        ("coefficient.kind=furier", "did you mean 'fourier'"),
        ("coefficient.decay=1", "decay must be above 1"),
        ("adapt.theta_param=1.5", "at most 1"),
        ("adapt.tol=0", "tol must be above 0"),
        ("adapt.tol=nan", "finite number"),
        ("adapt.tol=true", "finite number"),
        ("adapt={theta_space=0.5}", "needs the key 'tol'"),
        ("mesh.h=1e-9", "limit is"),
        ("mesh.h=0.3", "1 divided by a whole number"),
        ("mesh.file=none.msh", "cannot read the mesh file"),
        ("space.indices={parameters=100,total_degree=20}", "limit is 5,000"),
        ("source.density=1 +", "density of the source: bad formula"),
        ("source.density=9^9^9^9", "not finite"),
        ("goal.point=[0,0]", "'point' and 'radius'"),
        ("boundary=[{tag=3,dirichlet=0}]", "unknown facet tag 3"),
        ("boundary=[{dirichlet=0,neumann=1}]", "only one"),
        ("adapt.std_rtol=-1", "std_rtol must be above 0"),
        ("adapt.verify=true", r"\[adapt\] verify must be a finite number"),
        ("goal.quantiles=[5, 95]", "quantiles must be at most 1"),
        ("goal.thresholds=['high']", "thresholds must be a finite number"),
        ("source.quantiles=[0.5]", r"unknown key in \[source\]"),
        ("mesh=3", "must be a table"),
        ("tol", "TABLE.KEY=VALUE"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sg.InputError, match=message):
        example("l-shape", change)


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "huge.toml").write_text(L_SHAPE + "#" * 2_000_000)
    with pytest.raises(sg.InputError, match="too large"):
        sg.read_problem(tmp_path / "huge.toml")


@pytest.mark.ranks
def test_infinitely_many_modes_from_a_formula():
    table = "coefficient={kind='modes', mean=1, mode='cos(m * pi * x) / (2 * m**2)'}"
    field = sg.fields.affine(1, lambda m: lambda x: np.cos(m * np.pi * x[0]) / (2 * m**2))
    direct = sg.adapt(sg.Problem(sg.domains.l_shape(COMM), field, 1, "x"), 2e-3)
    from_file = example("l-shape", table, "goal={density='x'}", "adapt={tol=2e-3}")
    assert from_file.indices == direct.indices
    assert from_file.goal_value == pytest.approx(direct.goal_value, rel=1e-12)
