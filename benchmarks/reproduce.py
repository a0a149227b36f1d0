"""`make reproduce`: the paper's experiments, into the tables and figures of the manual."""

import itertools
import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sgfem_dolfinx as sg

from . import paper
from .pages import DOCS, machine, publish, table

PAGE = "reproduction.md"
MAX_DOFS = 2_000_000  # for the six marking pairs
_RESOLVED = 10_000  # unknowns from which rates and effectivity indices are taken


def _run(problem: str, *more: str, **settings: Any) -> tuple[sg.Problem, sg.Result]:
    example, overrides, *_ = paper.PROBLEMS[problem]
    posed, own = sg.read_problem(example, overrides=[*overrides, *more])
    result = sg.adapt(posed, **{**own, **settings})
    print(problem, *more, settings, result.message, flush=True)
    return posed, result


def _figure(rows: int, columns: int, size: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size * columns, size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _save(figure: Figure, name: str) -> None:
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=85)


def _rate(history: sg.History) -> float:
    late = history["dofs"] >= _RESOLVED
    return -np.polyfit(np.log(history["dofs"][late]), np.log(history["estimate"][late]), 1)[0]


def _span(history: sg.History, reference: float) -> str:
    values = history.effectivity(reference)[history["dofs"] >= _RESOLVED]
    return f"{values.min():.1f} to {values.max():.1f}"


def _groups(result: sg.Result) -> list[str]:
    sizes = itertools.pairwise(sorted(set(result.history["indices"])))
    return [" ".join(sorted("".join(map(str, nu)) for nu in result.indices[a:b])) for a, b in sizes]


def configurations() -> None:
    """The ten runs, with a reference solution for each of the four problems."""
    sizes, quality, goals, groups, in_band = [], [], [], {}, []
    figure, axes = _figure(4, 4)
    for column, (name, (_, _, published, expected, rate)) in zip(
        axes.T, paper.PROBLEMS.items(), strict=True
    ):
        runs = {}
        for setup in (c for c in paper.CONFIGURATIONS if c.problem == name):
            keys = ("tol", "theta_space", "theta_param", "extra_parameters")
            runs[setup] = _run(name, **{key: getattr(setup, key) for key in keys})
        problem, first = next(iter(runs.values()))
        every = [index for _, result in runs.values() for index in result.indices]
        fine = sg.reference_solution(problem, first, indices=every)
        reference, dofs = fine.goal_value, fine.discretization.dofs
        del fine
        gains = [
            abs(first.goal_value - truth) / abs(first.corrected_goal_value - truth)
            for truth in (reference, published)
        ]
        gap = abs(reference / published - 1)
        goals.append(
            [
                name,
                f"{dofs:,}",
                f"{reference:.6e}",
                f"{published:.6e}",
                f"{gap:.1e}",
                f"{gains[0]:.1f}",
            ]
        )
        groups[name] = _groups(first)
        for setup, (_, result) in runs.items():
            history, last = result.history, result.history[-1]
            label = f"{setup.theta_space}, {setup.theta_param}, {setup.extra_parameters}"
            in_band.append(result.converged and setup.holds(last.dofs, last.goal))
            sizes.append(
                [
                    name,
                    label,
                    f"{len(history)} / {setup.paper[0]}",
                    f"{last.indices} / {setup.paper[1]} / {setup.independent[0]}",
                    f"{last.dofs:,} / {setup.paper[2]:,} / {setup.independent[1]:,}",
                    f"{last.goal:.6e} / {setup.independent[2]:.6e}",
                    "yes" if in_band[-1] else "**no**",
                ]
            )
            spans = [_span(history, reference), "-" if gap > 2e-4 else _span(history, published)]
            rates = f"{_rate(history):.2f} / {rate:.2f}"
            quality.append([name, label, *spans, "{} to {}".format(*expected), rates])
            column[1].semilogx(history["dofs"], history.effectivity(reference), ".-", label=label)
        sg.plots.convergence(first.history, column[0], reference=reference).set_title(name)
        column[0].legend(fontsize=7).set_visible(name == "slit")
        column[1].axhspan(*expected, alpha=0.15, label="the paper's range")
        column[1].set(xlabel="unknowns $N$", ylabel="effectivity", ylim=(0, 2 * expected[1]))
        column[1].legend(fontsize=7)
        sg.plots.indices(first, column[2]).legend(fontsize=7)
        sg.plots.mesh(first.primal.mesh, column[3])
    _save(figure, "experiments")
    heading = ["Levels: ours / paper", "Indices: ours / paper / independent", "Unknowns: the same"]
    heading += ["Goal: ours / independent", "In band"]
    publish(PAGE, "machine", machine())
    publish(PAGE, "runs", table(["Problem", "Settings", *heading], sizes))
    heading = ["Unknowns", "Our reference", "The paper's", "Relative gap", "Gain of the correction"]
    publish(PAGE, "references", table(["Problem", *heading], goals))
    heading = [
        "Against our reference",
        "Against the paper's",
        "The paper reports",
        "Rate: ours / paper",
    ]
    publish(PAGE, "effectivity", table(["Problem", "Settings", *heading], quality))
    steps = itertools.zip_longest(*groups.values(), fillvalue="")
    publish(
        PAGE, "indices", table(["Step", *groups], ([i, *row] for i, row in enumerate(steps, 1)))
    )
    if not all(in_band):
        sys.exit("a run is outside its band")


def markings() -> None:
    """Experiment 2's six pairs of marking parameters."""
    figure, ((ax,),) = _figure(1, 1, 5.5)
    rows = []
    for pair in paper.MARKING_PAIRS:
        _, result = _run("l-shape", theta_space=pair[0], theta_param=pair[1], max_dofs=MAX_DOFS)
        last = result.history[-1]
        ax.loglog(result.history["dofs"], result.history["estimate"], ".-", label=str(pair))
        sizes = [f"{n:,}" for n in (last.level + 1, last.cells, last.indices, last.dofs)]
        rows.append([*pair, *sizes, f"{last.estimate:.2e}", result.status])
    ax.set(xlabel="unknowns $N$", ylabel="error estimate")
    ax.legend(title="theta_space, theta_param")
    _save(figure, "markings")
    heading = [
        "theta_space",
        "theta_param",
        "Levels",
        "Cells",
        "Indices",
        "Unknowns",
        "Estimate",
        "End",
    ]
    publish(PAGE, "markings", f"The cap is {MAX_DOFS:,} unknowns.\n\n{table(heading, rows)}")


def meshes() -> None:
    """Experiment 1's three ways to drive the mesh, and Experiment 3's four radii."""
    figure, (axes,) = _figure(1, 3, 3.8)
    for ax, (drive, tol) in zip(
        axes, [("primal", 1e-2), ("dual", 1e-2), ("goal", 1e-4)], strict=True
    ):
        sg.plots.mesh(_run("square", drive=drive, tol=tol)[1].primal.mesh, ax)
        ax.set_title(f"{drive}: {ax.get_title()}")
    _save(figure, "drivers")
    (figure, axes), rows = _figure(2, 4), []
    for (top, bottom), radius in zip(axes.T, paper.RADII, strict=True):
        _, result = _run("slit", f"goal.radius={radius}", tol=paper.RADII_TOLERANCE)
        sg.plots.mesh(result.primal.mesh, top).set_axis_off()
        sg.plots.field(result.dual.mean(), bottom).set_title(f"dual mean, r = {radius}")
        bottom.set_axis_off()
        last = result.history[-1]
        rows.append(
            [radius, f"{last.cells:,}", last.indices, f"{last.goal:.5f}", f"{last.estimate:.1e}"]
        )
    figure.get_layout_engine().set(w_pad=0.15)
    _save(figure, "radii")
    publish(PAGE, "radii", table(["Radius", "Cells", "Indices", "Goal", "Estimate"], rows))


def cover() -> None:
    """The README's picture."""
    _, result = _run("l-shape", tol=5e-5)
    figure, ((left, middle, right),) = _figure(1, 3, 3.6)
    sg.plots.mesh(result.primal.mesh, left)
    sg.plots.field(result.primal.std(), middle).set_title("standard deviation")
    sg.plots.density(result.quantity, right).locator_params(axis="x", nbins=4)
    figure.get_layout_engine().set(w_pad=0.1)
    _save(figure, "cover")


def cookies() -> sg.fields.AffineField:
    """Nine discs in the unit square, each with a parameter of its own."""
    modes = [
        f"{0.5 + 0.2 * ((i == 3) + (j == 3))} * (hypot(x - {i} / 6, y - {j} / 6) < 1 / 8)"
        for i, j in itertools.product((1, 3, 5), repeat=2)
    ]
    return sg.fields.affine(1, modes)


def energies() -> None:
    """Runs without a goal, against the energy norms stored in the authors' toolbox."""
    fourier, rows = sg.fields.fourier(1, 0.547, 2), []
    cases = {
        "unit square": (sg.domains.unit_square(), fourier, 5e-4),
        "L-shape": (sg.domains.l_shape(), fourier, 1e-3),
        "cookie": (sg.domains.unit_square(), cookies(), 4e-3),
    }
    for name, (mesh, field, tol) in cases.items():
        result = sg.adapt(sg.Problem(mesh, field, 1, degree=2), tol)
        stored, digits = paper.ENERGIES[name]
        gap = result.energy_norm - stored
        agrees = result.converged and abs(gap) < 10.0**-digits
        sizes = [f"{tol:g}", f"{result.history[-1].dofs:,}", f"{result.energy_norm:.6f}"]
        rows.append(
            [name, *sizes, stored, f"{gap:+.1e}", f"{digits}: {'yes' if agrees else '**no**'}"]
        )
    heading = [
        "Problem",
        "Tolerance",
        "Unknowns",
        "Ours",
        "Stored",
        "Difference",
        "Agrees to digits",
    ]
    publish(PAGE, "energies", table(heading, rows))


if __name__ == "__main__":
    sections = {f.__name__: f for f in (markings, meshes, cover, energies, configurations)}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
