"""The time to a true goal error of 2e-6 on `l-shape`: ours, and that of two sampling methods.

Every method gets the settings that suit it best, found afterwards and for free. The rivals also get
our adapted P2 meshes for free.
"""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import chaospy
import numpy as np
import ufl
from scipy import stats

import sgfem_dolfinx as sg

from .race.cases import series_modes
from .race.points import SCRAMBLES, sobol_points
from .race.solver import Equation, goals, solving_seconds
from .race.timing import Entry, timed, timed_in_turns

__all__ = ["Entry", "ours", "rivals", "timed_in_turns"]

TARGET = 2e-6
_LAWS = [stats.uniform(-1, 2)] * 8
_GOOD_START = [(1,), (2,), (3,), (0, 1), (1, 1), (0, 0, 1)]


def _loads(v: ufl.Argument) -> list[ufl.Form]:
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    return [v * ufl.dx, -ufl.conditional(x[0] - x[1] > 1.5, v.dx(0), 0.0) * ufl.dx]


def _equation(field: sg.fields.AffineField, nodes: np.ndarray) -> Equation:
    """`l-shape` with the modes that the nodes vary."""
    return Equation(partial(series_modes, field, nodes.shape[1], 1.0), _loads, 5)


def _sparse_grids() -> list[tuple[str, np.ndarray, np.ndarray]]:
    """chaospy's isotropic and anisotropic Smolyak rules, the smallest first."""
    rules = []
    for count, level, slope in itertools.product(range(2, 8), range(1, 5), (0, 0.5, 1, 2)):
        orders = [max(level - int(slope * m), 1) for m in range(count)]
        for name in ("gaussian", "clenshaw_curtis"):
            law = chaospy.Iid(chaospy.Uniform(-1, 1), count)
            nodes, weights = chaospy.generate_quadrature(orders, law, rule=name, sparse=True)
            # Equal nodes are solved for once.
            nodes, which = np.unique(nodes.T.round(12) + 0.0, axis=0, return_inverse=True)
            weights = np.bincount(which.ravel(), weights)
            used = np.abs(weights) > 1e-13
            rules.append((f"{name} of orders {orders}", nodes[used], weights[used]))
    return sorted(rules, key=lambda rule: len(rule[1]))


def _meshes(problem: sg.Problem) -> Iterator[tuple[Any, sg.Expansion]]:
    """Our adapted meshes, each with a surrogate of its solves that makes the search quick."""
    meshes = {}

    def keep(result: sg.Result) -> None:
        meshes[result.history[-1].cells] = result.primal.mesh

    sg.adapt(problem, 3e-6, theta_space=0.3, callback=keep)
    goal = sg.Functional(flux=["x - y > 1.5", 0])
    indices = sg.IndexSet.total_degree(8, 2) | sg.IndexSet.total_degree(3, 5) | [(6,), (7,)]
    for mesh in meshes.values():
        fixed = sg.Problem(mesh, problem.coefficient, 1, goal, degree=2)
        quantity = sg.solve(sg.Discretization(fixed, indices)).quantity
        assert quantity is not None
        yield mesh, quantity


def rivals(reference: float) -> dict[str, Entry]:
    """For each rival, its fastest run over all meshes and rules that meets the target."""
    problem, _ = sg.read_problem("l-shape", MPI.COMM_SELF, overrides=["space.degree=2"])
    field, rules = problem.coefficient, _sparse_grids()
    found: dict[str, list[Entry]] = {"sparse grid": [], "scrambled Sobol": []}
    for mesh, quantity in _meshes(problem):
        if abs(quantity.mean() - reference) > TARGET:
            continue
        cells = mesh.topology.index_map(2).size_global
        for name, nodes, weights in rules:
            padded = np.pad(nodes, ((0, 0), (0, 8 - nodes.shape[1])))
            if abs(weights @ quantity(padded) - reference) <= 1.1 * TARGET:
                value = weights @ goals(mesh, _equation(field, nodes), nodes)
                if (error := abs(value - reference)) <= TARGET:
                    how = f"{len(nodes)} solves on {cells} cells, {name}"
                    repeat = partial(solving_seconds, mesh, _equation(field, nodes), nodes)
                    found["sparse grid"].append(timed(repeat, error, how))
                    break
        for power in range(3, 11):
            points = [sobol_points(_LAWS, power, seed) for seed in range(SCRAMBLES)]
            error = np.sqrt(np.mean((quantity(points).mean(axis=1) - reference) ** 2))
            if error <= TARGET:
                repeat = partial(solving_seconds, mesh, _equation(field, points[0]), points[0])
                how = f"{2**power} solves on {cells} cells; RMS error of {SCRAMBLES} scrambles"
                found["scrambled Sobol"].append(timed(repeat, error, how))
                break
    return {name: min(entries) for name, entries in found.items()}


def _until_target(h: float, reference: float, **settings: Any) -> Entry | None:
    """The run up to the level from which the corrected value stays within the target."""
    overrides = ["space.degree=2", f"mesh.h={h}"]
    problem, _ = sg.read_problem("l-shape", MPI.COMM_SELF, overrides=overrides)
    history = sg.adapt(problem, 1e-5, **settings).history
    errors = abs(history["corrected_goal"] - reference)
    last = np.flatnonzero(errors > TARGET).max(initial=-1) + 1
    if last == len(errors):
        return None

    def repeat() -> float:
        start = time.perf_counter()
        sg.adapt(problem, 1e-5, max_levels=last + 1, **settings)
        return time.perf_counter() - start

    row = history[last]
    how = f"{last + 1} levels from h = {h}, to {row.cells} cells and {row.indices} indices"
    if settings:
        first = history[0].indices
        how += f"; `theta_space` {settings['theta_space']}, {first} indices from the start"
    return timed(repeat, errors[last], how)


def ours(reference: float) -> dict[str, Entry]:
    """Our adaptive run from a uniform mesh: with the defaults, and with the best settings."""
    tuned = [
        _until_target(h, reference, theta_space=theta, indices=_GOOD_START, extra_parameters=2)
        for h, theta in itertools.product((0.25, 0.125), (0.5, 0.6, 0.7, 0.8, 0.9))
    ]
    plain = _until_target(0.25, reference)
    assert plain is not None
    return {"ours, best settings": min(filter(None, tuned)), "ours, default settings": plain}
