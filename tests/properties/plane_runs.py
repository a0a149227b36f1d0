"""Runs `plane_problems` through `Problem.from_forms`, and compares with the stored truths.

`python tests/properties/plane_runs.py METHOD FIRST STOP` prints the manual's table for those seeds.
"""

import gc
import sys
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from plane_problems import draw, script, starting_mesh
from plane_truths import stored

import sgfem_dolfinx as sg

MAX_DOFS = 1_500_000


class Errors(NamedTuple):
    """Those of one goal, in estimates."""

    mean: float
    deviation: float
    #: How far the truth itself may be off.
    doubt: float


def run(seed, method):
    case = draw(seed)
    stated = script(case, starting_mesh(case, MPI.COMM_WORLD), case.degree)
    random = {stated.constants[name]: given.law for name, given in case.inputs.items()}
    names = {constant: name for name, constant in stated.constants.items()}
    problem = sg.Problem.from_forms(
        stated.a, stated.load, stated.bcs, stated.goals, random, names=names
    )
    return sg.adapt(problem, method=method, max_dofs=MAX_DOFS, **case.tolerance)


def errors(result, truth):
    """Those of each goal."""
    by_goal = []
    for name, (mean, deviation, doubt) in truth.items():
        quantity = result.quantities[name]
        gaps = np.abs([quantity.mean() - mean, quantity.std() - deviation, doubt])
        by_goal.append(Errors(*(gaps / quantity.error_estimate)))
    return by_goal


def print_table(run_of, kind_of, truths, seeds):
    by_kind, failures = {kind_of(seed): [] for seed in seeds}, []
    for seed in seeds:
        result = run_of(seed)
        if result.converged:
            by_kind[kind_of(seed)] += errors(result, truths[seed])
        else:
            failures.append(f"seed {seed}: {result.message}")
        del result
        gc.collect()  # meshes hold communicators, of which MPI has few
    by_kind["all"] = [goal for goals in by_kind.values() for goal in goals]
    print("| Kind | Goals | 5% below | Median | 95% below | Largest |")
    print("|---|---|---|---|---|---|")
    for kind, goals in by_kind.items():
        spread = np.quantile(np.array(goals)[:, :2], [0.05, 0.5, 0.95, 1], axis=0)
        cells = [f"{mean:.2f} / {deviation:.2f}" for mean, deviation in spread]
        print(f"| {kind} | {len(goals)} | {' | '.join(cells)} |")
    print(*failures, sep="\n")


if __name__ == "__main__":
    chosen = range(int(sys.argv[2]), int(sys.argv[3]))
    print_table(lambda seed: run(seed, sys.argv[1]), lambda seed: draw(seed).kind, stored(), chosen)
