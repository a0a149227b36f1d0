"""The right statistics of `plane_problems`, by quadrature over plain DOLFINx solves.

`python tests/properties/plane_truths.py FIRST STOP` adds those seeds to `plane_truths.json`.

The solves use cubic elements on a mesh that is graded towards the blocks' corners. Each value
comes with a *doubt*: its distance from that of a coarser rule, degree and grading.
"""

import gc
import itertools
import json
import math
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from plane_problems import draw, script
from scipy import special

STORED = Path(__file__).with_suffix(".json")


def graded_mesh(case, share):
    """Corners where materials of high contrast meet get 33 halvings, times the `share`."""
    count = len(case.scales)
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 12, 12)
    corners = np.array(list(itertools.product(range(count + 1), repeat=2)))
    is_inner = ((corners > 0) & (corners < count)).all(axis=1)
    ends_support = (corners == (0, 1)).all(axis=1) & case.is_partly_held
    deep = 33 if case.kind in ("blocks", "elasticity") else 9
    depths = share * np.where(is_inner | ends_support, deep, 6)
    for depth in range(int(depths.max())):
        places = corners[depths > depth] / count

        def is_place(x, places=places):
            return (np.abs(x[:2].T[:, None] - places).sum(axis=2) < 1e-14).any(axis=1)

        mesh.topology.create_entities(1)
        mesh.topology.create_connectivity(0, 1)
        vertices = dolfinx.mesh.locate_entities(mesh, 0, is_place)
        edges = dolfinx.mesh.compute_incident_entities(mesh.topology, vertices, 0, 1)
        mesh = dolfinx.mesh.refine(mesh, edges)[0]
    return mesh


def rule(given, fewer):
    """Gauss nodes and weights. In the logarithm of the distance from the pole, 1 / b is smooth."""
    law = given.law
    if given.pole is None:  # the quantity is affine in a load
        return law.mean() + law.std() * np.array([-1, 1]), np.full(2, 0.5)
    if np.isinf(law.support()[1]):
        scores, weights = special.roots_hermitenorm(5 - fewer)
        return law.ppf(special.ndtr(scores)), weights / weights.sum()
    low, high = np.log(np.subtract(law.support(), given.pole))
    nodes, weights = special.roots_legendre(math.ceil(5 + high - low) - fewer)
    distances = np.exp(low + (high - low) * (nodes + 1) / 2)
    weights = weights * distances * law.pdf(given.pole + distances)
    return given.pole + distances, weights / weights.sum()


def statistics(case, degree, share, fewer):
    """By goal, the mean and the deviation."""
    stated = script(case, graded_mesh(case, share), degree)
    a, load = fem.form(stated.a), fem.form(stated.load)
    goals = np.array([fem.assemble_vector(fem.form(goal)).array for goal in stated.goals.values()])
    matrix = dolfinx.fem.petsc.create_matrix(a)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    solution = matrix.createVecRight()
    rules = {
        name: list(zip(*rule(given, fewer), strict=True)) for name, given in case.inputs.items()
    }
    of_load = rules.pop("load")
    values, weights = [], []
    for point in itertools.product(*rules.values()):
        for name, (node, _) in zip(rules, point, strict=True):
            stated.constants[name].value = node
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, a, stated.bcs)
        matrix.assemble()
        for stated.constants["load"].value, load_weight in of_load:
            vector = dolfinx.fem.petsc.assemble_vector(load)
            dolfinx.fem.petsc.set_bc(vector, stated.bcs)
            ksp.solve(vector, solution)
            vector.destroy()
            values.append(goals @ solution.array_r)
            weights.append(load_weight * math.prod(weight for _, weight in point))
    for item in (ksp, matrix, solution):
        item.destroy()
    means = np.dot(weights, values)
    deviations = np.sqrt(np.dot(weights, (values - means) ** 2))
    return dict(zip(stated.goals, np.column_stack([means, deviations]), strict=True))


def truth(case):
    """By goal, the mean, the deviation and the doubt."""
    fine = statistics(case, degree=3, share=1, fewer=0)
    coarse = statistics(case, degree=2, share=2 / 3, fewer=1)
    result = {}
    for name, values in fine.items():
        doubt = np.abs(values - coarse[name]).max()
        result[name] = [*(float(f"{value:.8g}") for value in values), float(f"{doubt:.2g}")]
    return result


def stored():
    """By seed, its `truth`."""
    return {int(seed): values for seed, values in json.loads(STORED.read_text()).items()}


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        known = {seed: truth(draw(seed))} | {k: v for k, v in stored().items() if k != seed}
        lines = [f'"{key}": {json.dumps(known[key])}' for key in sorted(known)]
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        gc.collect()  # meshes hold communicators, of which MPI has few
