"""Random rods of layers in series, whose quantity is known at every y.

With u = 0 at x = 0, the flux is known, and Q = sum over the layers of weight / conductivity.
"""

import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats

import sgfem_dolfinx as sg


def errors(result, weights, laws, constant=0.0):
    """Those of the mean and of the deviation, and E|Q - Q~|, in estimates."""
    edges = np.append(0, np.geomspace(1e-12, 0.5, 4000))
    edges = np.append(edges, 1 - edges[-2::-1])
    nodes, masses = np.polynomial.legendre.leggauss(3)
    probabilities = (edges[:-1] + np.outer(nodes + 1, np.diff(edges)) / 2).ravel()
    masses = np.outer(masses, np.diff(edges)).ravel() / 2
    inverses = np.array([1 / law.ppf(probabilities) for law in laws])
    means = inverses @ masses
    variances = (inverses - means[:, None]) ** 2 @ masses
    levels = stats.qmc.Sobol(len(laws), seed=0).random_base2(14)
    y = np.column_stack([law.ppf(p) for law, p in zip(laws, levels.T, strict=True)])
    found = [
        result.goal_value - constant - weights @ means,
        result.quantity.std() - np.sqrt(np.square(weights) @ variances),
        np.abs(result.quantity(y) - constant - (1 / y) @ weights).mean(),
    ]
    return np.abs(found) / result.error_estimate


def random_law(generator):
    """Its largest value is up to 1e4 times its smallest."""
    low = 10 ** generator.uniform(-2, 2)
    high = low * 10 ** generator.uniform(0.05, 4)
    a, b = generator.choice([0.7, 1, 2, 5, 12], 2)
    laws = [
        stats.uniform(low, high - low),
        stats.loguniform(low, high),
        stats.beta(a, b, low, high - low),
        stats.triang(generator.random(), low, high - low),
        stats.truncnorm(-3, 3, (low + high) / 2, (high - low) / 6),
    ]
    return laws[generator.integers(len(laws))]


def random_run(seed, method, comm=MPI.COMM_WORLD, max_dofs=150_000):
    """The result, and its `errors`."""
    generator = np.random.default_rng(seed)
    cuts = np.sort(generator.choice(np.arange(1, 8), generator.integers(0, 4), replace=False))
    ends = np.array([0, *cuts, 8]) / 8
    zones = [f"(x > {a} and x < {b})" for a, b in itertools.pairwise(ends)]
    laws = [random_law(generator) for _ in zones]
    # Each of the source and the goal has a part on the far end, a density, or both.
    kinds = [(1, 0), (0, 1), (1, 1), (-0.4, 1)]
    (flux, source), (tip, density) = (kinds[i] for i in generator.integers(len(kinds), size=2))
    integrand = Polynomial([flux + source, -source]) * Polynomial([tip + density, -density])
    weights = np.diff(integrand.integ()(ends)) / 4
    problem = sg.Problem(
        dolfinx.mesh.create_rectangle(comm, [(0, 0), (1, 0.25)], (8, 2)),
        sg.fields.affine(0, zones, distribution=laws),
        sg.Functional(source) + sg.Functional.boundary(flux, on="x > 0.999"),
        sg.Functional(density) + sg.Functional.boundary(tip, on="x > 0.999"),
        boundary=[sg.Dirichlet(on="x < 1e-9")],
        degree=generator.integers(1, 3),
    )
    size = np.abs(weights) @ [1 / law.median() for law in laws]
    tol = size * 10 ** generator.uniform(-3.5, 0)
    result = sg.adapt(problem, tol, method=method, max_dofs=max_dofs)
    return result, errors(result, weights, laws)
