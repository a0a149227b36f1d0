"""One run of Dakota's dimension-adaptive sparse grid: its input, and what its log says."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_STUDY = """
environment output_precision 16
method polynomial_chaos sparse_grid_level 0 non_nested
    p_refinement dimension_adaptive generalized
    max_refinement_iterations {iterations} convergence_tolerance 0 output silent
variables {variables}
interface python analysis_drivers 'goal' deactivate restart_file
responses response_functions 1 no_gradients no_hessians
"""


class Run(NamedTuple):
    #: Where it asked for the goal: (solves, parameters).
    nodes: np.ndarray
    #: For each finished refinement, the levels of the tensor grids that it tried.
    trials: list[np.ndarray]
    #: The mean and the deviation of its expansion; None if it was cut short.
    statistics: np.ndarray | None = None
    own_seconds: float = np.nan


def run_dakota(
    laws: Sequence[Any], goal: Callable[[np.ndarray], float], iterations: int, most_solves: float
) -> Run:
    """Refine so many times, or until it asks for more than `most_solves`."""
    names, nodes, seconds = [f"y{m}" for m in range(len(laws))], [], None
    command = [sys.executable, "-P", str(Path(__file__).with_name("dakota_worker.py"))]
    with tempfile.TemporaryDirectory() as folder:
        study = _STUDY.format(iterations=iterations, variables=_variables(laws, names))
        Path(folder, "dakota.in").write_text(study)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, text=True, **pipes) as worker:
            for message in map(json.loads, worker.stdout):
                if not isinstance(message, dict):
                    seconds = message
                elif len(nodes) < most_solves:
                    order = [list(message).index(name) for name in names]  # it sorts them by law
                    nodes.append([message[name] for name in names])
                    print(goal(np.array(nodes[-1])), file=worker.stdin, flush=True)
                else:
                    worker.kill()
        log = Path(folder, "dakota.log").read_text()
    if seconds is None and len(nodes) < most_solves:
        raise RuntimeError(f"Dakota failed; its log ends:\n{log[-2000:]}")
    finished = re.split(r"Refinement iteration \d+ completed", log)[:-1]
    tried = (re.findall(r"Evaluating trial index set:([\s\d]+)", part) for part in finished)
    trials = [np.array([text.split() for text in texts], dtype=int)[:, order] for texts in tried]
    if seconds is None:
        return Run(np.array(nodes), trials)
    moments = re.findall(r"expansion: +(\S+) +(\S+)", log)[-1]
    return Run(np.array(nodes), trials, np.array(moments, dtype=float), seconds)


def _variables(laws: Sequence[Any], names: Sequence[str]) -> str:
    kinds: dict[str, list[dict[str, Any]]] = {}
    for law, name in zip(laws, names, strict=True):
        kind, keywords = _described(law)
        kinds.setdefault(kind, []).append({**keywords, "descriptors": f"'{name}'"})
    lines = []
    for kind, members in kinds.items():
        lines.append(f"{kind}_uncertain {len(members)}")
        lines += [" ".join([key, *(str(own[key]) for own in members)]) for key in members[0]]
    return "\n".join(lines)


def _described(law: Any) -> tuple[str, dict[str, float]]:
    """Dakota's name and keywords for a frozen law of SciPy."""
    bounds = dict(zip(("lower_bounds", "upper_bounds"), law.support(), strict=True))
    match law.dist.name, law.args:
        case "uniform", _:
            return "uniform", bounds
        case "beta", (a, b, _, _):
            return "beta", {"alphas": a, "betas": b, **bounds}
        case "norm", (mean, std):
            return "normal", {"means": mean, "std_deviations": std}
        case "truncnorm", (_, _, mean, std):
            return "normal", {"means": mean, "std_deviations": std, **bounds}
    raise NotImplementedError(law.dist.name)
