"""`make samples`: what the manual shows of a run's output, from the tutorial's own code."""

import re
from typing import Any

from scipy import stats

import sgfem_dolfinx as sg

from .pages import DOCS, publish, table

_TOLERANCES = ("1e-2", "1e-3", "1e-4", "1e-5")


def _tutorial() -> dict[str, Any]:
    """The names that its blocks of Python leave."""
    names: dict[str, Any] = {}
    page = (DOCS / "tutorial.md").read_text("utf-8")
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", page):
        exec(block, names)
    return names


def _seal_alone(names: dict[str, Any]) -> sg.Problem:
    """The tutorial's problem with its first goal only."""
    k, h, air = names["k"], names["h"], names["air"]  # inputs are called after their variables
    random = {k: stats.uniform(45, 14), h: stats.lognorm(0.2, scale=750), air: stats.norm(20, 3)}
    goal = names["v"] / 0.2 * names["ds"](3)
    return sg.Problem.from_forms(names["a"], names["L"], [names["bc"]], goal, random)


def _printed(thing: object) -> str:
    return f"```text\n{thing}\n```"


def _narrowing_range(problem: sg.Problem) -> str:
    """A probability and its range, as the tolerance tightens."""
    rows = []
    for tolerance in _TOLERANCES:
        result = sg.adapt(problem, std_rtol=float(tolerance))
        low, high = result.quantity.exceedance_range(50)
        unknowns, probability = result.history[-1].dofs, result.quantity.exceedance(50)
        rows.append(
            [f"`{tolerance}`", f"{unknowns:,}", f"{probability:.3%}", f"{low:.2%} to {high:.2%}"]
        )
    return table(["`std_rtol`", "Unknowns", "`exceedance(50)`", "`exceedance_range(50)`"], rows)


def main() -> None:
    names = _tutorial()
    problem = _seal_alone(names)
    sg.adapt(problem)  # compiles
    result = sg.adapt(problem, std_rtol=0.01)
    publish("output.md", "history", _printed(result.history))
    publish("output.md", "summary", _printed(result))
    publish("output.md", "check", _printed(names["check"]))
    publish("guide.md", "ranges", _narrowing_range(problem))


if __name__ == "__main__":
    main()
