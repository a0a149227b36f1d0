"""The time to a true goal error of 2e-6 on `l-shape`: ours, and that of two sampling methods.

Every method gets the settings that suit it best, found afterwards and for free. The rivals also get
our adapted P2 meshes for free.
"""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import chaospy
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from scipy.stats import qmc

import sgfem_dolfinx as sg

from .unit import cholesky, walls

TARGET = 2e-6
_SCRAMBLES = 16
_GOOD_START = [(1,), (2,), (3,), (0, 1), (1, 1), (0, 0, 1)]


class Entry(NamedTuple):
    seconds: float
    error: float
    how: str
    #: Runs it once more, and returns the seconds.
    repeat: Callable[[], float]


def _entry(repeat: Callable[[], float], error: float, how: str) -> Entry:
    return Entry(statistics.median(repeat() for _ in range(5)), float(error), how, repeat)


def timed_in_turns(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The medians of 21 rounds, so that a slow spell of the machine falls on all alike."""
    rounds = [[entry.repeat() for entry in entries.values()] for _ in range(21)]
    return {
        name: entry._replace(seconds=float(seconds))
        for (name, entry), seconds in zip(entries.items(), np.median(rounds, axis=0), strict=True)
    }


class Sampler:
    """Deterministic solves on one mesh. Modes are evaluated once, and so is MUMPS's analysis."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, field: sg.fields.AffineField, parameters: int):
        start = time.perf_counter()
        space = fem.functionspace(mesh, ("P", 2))
        self._a = fem.Function(
            fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=5))
        )
        x = self._a.function_space.tabulate_dof_coordinates().T
        self._modes = np.array([field.mode(m)(x) for m in range(1, parameters + 1)])
        corner = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        corner.interpolate(lambda x: x[0] - x[1] > 1.5)
        u, v, self._bcs = ufl.TrialFunction(space), ufl.TestFunction(space), [walls(space)]
        compiling = time.perf_counter()
        self._form = fem.form(self._a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        loads = fem.form([v * ufl.dx, -corner * v.dx(0) * ufl.dx])
        start += time.perf_counter() - compiling
        self._load, self._goal = map(dolfinx.fem.petsc.assemble_vector, loads)
        dolfinx.fem.petsc.set_bc(self._load, self._bcs)
        self._matrix = dolfinx.fem.petsc.create_matrix(self._form)
        self._ksp, self._u = cholesky(self._matrix), self._load.duplicate()
        self.setup_seconds = time.perf_counter() - start

    def __call__(self, y: np.ndarray) -> float:
        self._a.x.array[:] = 1 + y @ self._modes[: len(y)]
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._form, self._bcs)
        self._matrix.assemble()
        self._ksp.solve(self._load, self._u)
        return self._goal.dot(self._u)

    def destroy(self) -> None:
        for item in (self._ksp, self._matrix, self._u, self._load, self._goal):
            item.destroy()


def _solves(mesh: Any, field: Any, nodes: np.ndarray) -> tuple[float, list[float]]:
    """The seconds of real solves at the nodes, and their goals."""
    sampler = Sampler(mesh, field, nodes.shape[1])
    start = time.perf_counter()
    values = [sampler(y) for y in nodes]
    seconds = time.perf_counter() - start + sampler.setup_seconds
    sampler.destroy()
    return seconds, values


def _seconds(mesh: Any, field: Any, nodes: np.ndarray) -> float:
    return _solves(mesh, field, nodes)[0]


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


def _sobol_points(parameters: int, power: int, seed: int) -> np.ndarray:
    return 2 * qmc.Sobol(parameters, seed=seed).random_base2(power) - 1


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
                value = weights @ _solves(mesh, field, nodes)[1]
                if (error := abs(value - reference)) <= TARGET:
                    how = f"{len(nodes)} solves on {cells} cells, {name}"
                    repeat = partial(_seconds, mesh, field, nodes)
                    found["sparse grid"].append(_entry(repeat, error, how))
                    break
        for power in range(3, 11):
            points = [_sobol_points(8, power, seed) for seed in range(_SCRAMBLES)]
            error = np.sqrt(np.mean((quantity(points).mean(axis=1) - reference) ** 2))
            if error <= TARGET:
                repeat = partial(_seconds, mesh, field, points[0])
                how = f"{2**power} solves on {cells} cells; RMS error of {_SCRAMBLES} scrambles"
                found["scrambled Sobol"].append(_entry(repeat, error, how))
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
    return _entry(repeat, errors[last], how)


def ours(reference: float) -> dict[str, Entry]:
    """Our adaptive run from a uniform mesh: with the defaults, and with the best settings."""
    tuned = [
        _until_target(h, reference, theta_space=theta, indices=_GOOD_START, extra_parameters=2)
        for h, theta in itertools.product((0.25, 0.125), (0.5, 0.6, 0.7, 0.8, 0.9))
    ]
    plain = _until_target(0.25, reference)
    assert plain is not None
    return {"ours, best settings": min(filter(None, tuned)), "ours, default settings": plain}
