"""`make tune`: the time to a true error on the shipped examples, for choices of the defaults.

It prints seconds, as the best of three runs, with the present choice in bold. The thetas are given,
so the runs take the paper's steps.
"""

import itertools
from contextlib import suppress
from typing import Any

import numpy as np

import sgfem_dolfinx as sg
from sgfem_dolfinx.fitted import THETA_PARAM, THETA_SPACE

from .pages import show, table
from .references import true_goal

#: The smallest true error that is asked for; 1.6, 2.5 and 4 times as much are timed too.
ERRORS = {"l-shape": 5e-6, "slit": 5e-4, "square": 2e-6, "heat-sink": 5e-4, "cube": 2e-5}
_FACTORS = 4 ** np.linspace(0, 1, 4)
_ROUNDS = 3
# The runs have no tolerance that they could reach, so the look-ahead must be fixed.
EXTRA_PARAMETERS = 2


class _Reached(Exception):
    pass


def _seconds(name: str, truth: float, **settings: Any) -> float:
    """The geometric mean, over the errors, of the time to the first level that has each."""
    problem, _ = sg.read_problem(name)
    sg.adapt(problem)  # compiles
    histories = []

    def watch(result: sg.Result) -> None:
        histories.append(result.history)
        if abs(result.goal_value - truth) <= ERRORS[name]:
            raise _Reached

    with suppress(_Reached):
        sg.adapt(problem, 1e-12, callback=watch, **settings)
    errors, times = np.abs(histories[-1]["goal"] - truth), np.cumsum(histories[-1]["seconds"])
    return float(np.exp(np.mean(np.log([times[errors <= f * ERRORS[name]][0] for f in _FACTORS]))))


def main() -> None:
    truths = {name: true_goal(name) for name in ERRORS}
    present = (THETA_SPACE, THETA_PARAM, EXTRA_PARAMETERS)
    choices = {
        *itertools.product((0.3, 0.5, 0.6, 0.8), (0.6, 0.8, 0.9), [EXTRA_PARAMETERS]),
        *((THETA_SPACE, THETA_PARAM, extra) for extra in (1, 2, 4)),
    }
    keys = ("theta_space", "theta_param", "extra_parameters")
    best = {choice: np.full(len(truths), np.inf) for choice in sorted(choices)}
    # In rounds, so that a slow spell of the machine does not fall on one choice alone.
    for _, choice in itertools.product(range(_ROUNDS), best):
        settings = dict(zip(keys, choice, strict=True))
        times = [_seconds(*item, **settings) for item in truths.items()]
        best[choice] = np.minimum(best[choice], times)
        print(*choice, *best[choice].round(2), flush=True)
    rows = []
    for choice, times in best.items():
        cells = [*choice, *(f"{t:.2f}" for t in (*times, np.exp(np.mean(np.log(times)))))]
        rows.append([f"**{cell}**" for cell in cells] if choice == present else cells)
    heading = ["theta_space", "theta_param", "look-ahead"]
    heading += [*(f"`{name}` to {error:g}" for name, error in ERRORS.items()), "geometric mean"]
    show(table(heading, rows))


if __name__ == "__main__":
    main()
