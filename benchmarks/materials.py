"""Many uncertain materials, in a process of its own: `materials.py KIND COUNT SQUARES`.

The kinds `named` and `script` run to a tolerance that one level meets. `two-levels` is the script
with one refinement, and `plain` is one deterministic solve.
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import stats

import sgfem_dolfinx as sg

from .one_run import resident_bytes
from .unit import solve_seconds, walls

LAW = stats.uniform(0.8, 0.4)


def _tagged_square(count: int, squares: int) -> sg.TaggedMesh:
    """The materials are blocks, in ten columns or fewer."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, squares, squares)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T
    columns = min(count, 10)
    numbers = np.floor(x * columns) + columns * np.floor(y * count / columns)
    return sg.TaggedMesh(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, numbers.astype(np.int32)))


def named(tagged: sg.TaggedMesh, count: int) -> sg.Problem:
    """With a named parameter for each region."""
    coefficient = {number: f"k_{number}" for number in range(count)}
    laws = dict.fromkeys(coefficient.values(), LAW)
    return sg.Problem(tagged, coefficient, source=1, goal=1, parameters=laws)


def script(tagged: sg.TaggedMesh, count: int) -> sg.Problem:
    """With a Constant and an integral for each region."""
    mesh = tagged.mesh
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.Measure("dx", mesh, subdomain_data=tagged.cell_tags)
    materials = [fem.Constant(mesh, 1.0) for _ in range(count)]
    a = sum(k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(n) for n, k in enumerate(materials))
    mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    wall = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
    return sg.Problem.from_forms(a, v * dx, [wall], v * dx, dict.fromkeys(materials, LAW))


def plain_seconds(mesh: dolfinx.mesh.Mesh) -> float:
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    return solve_seconds(a, fem.form(v * ufl.dx), [walls(space)])


def main(kind: str, count: int, squares: int) -> None:
    tagged, start = _tagged_square(count, squares), time.perf_counter()
    if kind == "plain":
        plain_seconds(tagged.mesh)
    elif kind == "two-levels":
        result = sg.adapt(script(tagged, count), rtol=1e-4, max_levels=2)
        assert len(result.history) == 2
    else:
        result = sg.adapt({"named": named, "script": script}[kind](tagged, count), rtol=0.02)
        assert result.converged
    measured = {"seconds": time.perf_counter() - start, "bytes": resident_bytes("VmHWM")}
    print(json.dumps({**measured, "plain": plain_seconds(tagged.mesh)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
