"""Random scripts on the unit square that only the reduced method takes, with their truths.

`python tests/properties/general_problems.py truths FIRST STOP` adds those seeds to
`general_truths.json`: quadrature over plain P3 solves on a graded mesh. Each value comes with a
*doubt*, its distance from that of P2 and a coarser rule. With `table` in place of `truths`, it
prints the manual's table. Any change to what a seed draws needs the truths anew.
"""

import gc
import json
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

sys.path.append(str(Path(__file__).parent.parent))

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from helpers import diffusion, wall
from jobs import Job, constants, functions, measure, stress, von_mises
from plane_runs import MAX_DOFS, print_table
from plane_truths import graded_mesh
from scipy import stats

import sgfem_dolfinx as sg

KINDS = ("resistance", "rotation", "wind", "moving source", "stress")
STORED = Path(__file__).with_name("general_truths.json")


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def job_of(seed, mesh, degree):
    """Each has a linear goal or a norm, and a maximum or another goal that is not linear."""
    generator, kind = np.random.default_rng([3, seed]), kind_of(seed)
    space = fem.functionspace(mesh, ("P", degree, *([(2,)] if kind == "stress" else [])))
    u, v, uh = functions(space)
    x = ufl.SpatialCoordinate(mesh)

    def number(low, high):
        """A Constant, so that all seeds share their compiled forms."""
        return fem.Constant(mesh, generator.uniform(low, high))

    def spread(size, most_ratio):
        ratio = most_ratio ** generator.uniform(0.2, 1)
        return stats.uniform(size / ratio**0.5, size * (ratio - 1) / ratio**0.5)

    def block():
        inside = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        corner = generator.integers(2, size=(2, 1))
        inside.interpolate(lambda x: (np.floor(2 * x[:2]) == corner).all(axis=0))
        return inside

    dx, ds = ufl.dx(domain=mesh), measure("ds", mesh, right=lambda x: x[0] > 1 - 1e-14)
    held = [wall(space, lambda x: x[0] < 1e-14)]
    source = block() * v * dx if kind != "stress" else None
    goals = {"block": block() * uh * dx, "peak": uh} if kind != "stress" else {}
    if kind == "resistance":
        laws = {
            "R": spread(10 ** generator.uniform(-1.5, 0.5), 5),
            "t": stats.uniform(0, generator.uniform(0.5, 2)),
        }
        inputs, resistance, t = constants(mesh, **laws)
        a = diffusion(1 + block() * ufl.exp(t), u, v) + u * v / resistance * ds(1)
    elif kind == "rotation":
        laws = {
            "angle": stats.uniform(generator.uniform(0, 3), generator.uniform(0.2, 1)),
            "k": spread(generator.uniform(2, 10), 3),
        }
        inputs, angle, k = constants(mesh, **laws)
        along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
        a = diffusion(1, u, v) + k * ufl.dot(along, ufl.grad(u)) * ufl.dot(along, ufl.grad(v)) * dx
        held, goals["block"] = [wall(space)], block() * uh**2 * dx
    elif kind == "wind":
        laws = {
            "Pe": spread(10 ** generator.uniform(0.3, 1.5), 4),
            "angle": stats.uniform(generator.uniform(0, 0.8), 0.5),
        }
        inputs, peclet, angle = constants(mesh, **laws)
        wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
        a = diffusion(1 / peclet, u, v) + ufl.dot(wind, ufl.grad(u)) * v * dx
        held, goals["block"] = [wall(space, lambda x: x[0] * x[1] < 1e-14)], x[0] * uh * dx
    elif kind == "moving source":
        laws = {
            "x_0": stats.uniform(generator.uniform(0.2, 0.5), generator.uniform(0.1, 0.3)),
            "k": spread(1, 4),
        }
        inputs, centre, k = constants(mesh, **laws)
        a, held = diffusion(1 + k * block(), u, v), [wall(space)]
        source = (
            ufl.exp(-((x[0] - centre) ** 2 + (x[1] - number(0.3, 0.7)) ** 2) / number(0.01, 0.05))
            * v
            * dx
        )
    else:
        laws = {"E": spread(1, 3), "nu": stats.uniform(generator.uniform(0.1, 0.3), 0.15)}
        inputs, modulus, poisson = constants(mesh, **laws)
        stiffness = 1 + modulus * block()
        a = ufl.inner(stress(u, stiffness, poisson), ufl.grad(v)) * dx
        source = (number(0.5, 1) * v[0] + number(-0.3, 0.3) * v[1]) * ds(1)
        sigma = stress(uh, stiffness, poisson)
        goals = {
            "mises": block() * von_mises(sigma) * dx,
            "energy": ufl.inner(sigma, ufl.grad(uh)) * dx,
        }
    return Job(a, source, held, uh, goals, inputs)


def run(seed):
    generator = np.random.default_rng([4, seed])
    squares = 2 * int(generator.integers(1, 4))
    diagonal = getattr(dolfinx.mesh.DiagonalType, generator.choice(["left", "right", "crossed"]))
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, squares, squares, diagonal=diagonal)
    degree = int(generator.integers(1, 3))
    rtol = 10 ** generator.uniform(-0.5 - degree, -0.7)
    return sg.adapt(job_of(seed, mesh, degree).problem(), rtol=rtol, max_dofs=MAX_DOFS)


def truth(seed):
    """By goal, the mean, the deviation and the doubt."""
    blocks = SimpleNamespace(scales=np.ones(2), kind="mild", is_partly_held=False)
    mesh = graded_mesh(blocks, share=1)
    mesh.topology.create_entities(1)
    mesh = dolfinx.mesh.refine(mesh)[0]
    job = job_of(seed, mesh, 3)
    fine, coarse = job.truth(5), job_of(seed, mesh, 2).truth(4)
    rows = np.column_stack([fine, np.abs(fine - coarse).max(axis=1)])
    return {
        name: [float(f"{value:.7g}") for value in row]
        for name, row in zip(job.goals, rows, strict=True)
    }


def stored():
    """By seed, its `truth`."""
    return {int(seed): values for seed, values in json.loads(STORED.read_text()).items()}


if __name__ == "__main__":
    seeds = range(int(sys.argv[2]), int(sys.argv[3]))
    if sys.argv[1] == "table":
        print_table(run, kind_of, stored(), seeds)
    for seed in seeds if sys.argv[1] == "truths" else ():
        known = stored() | {seed: truth(seed)}
        lines = [f'"{key}": {json.dumps(known[key])}' for key in sorted(known)]
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        gc.collect()  # meshes hold communicators, of which MPI has few
