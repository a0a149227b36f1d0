"""The five problems: our files, and the same once more for the rivals' solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import special, stats

import sgfem_dolfinx as sg

from .solver import Equation

ROOT = Path(__file__).parents[2]
_OWN = Path(__file__).with_name("problems")


@dataclass(frozen=True)
class Case:
    #: The problem file, and its mesh file if it has one.
    files: list[Path]
    #: How close is right, as a share of the true deviation.
    accuracy: float
    equation: Equation
    #: The parameters' distributions, from `scipy.stats`.
    laws: list[Any]

    def problem(self) -> sg.Problem:
        """Ours, newly read."""
        return _read(self.files[0])

    def is_right(self, errors: np.ndarray) -> bool:
        return bool(np.abs(errors).max() <= self.accuracy)


def _read(path: Path) -> sg.Problem:
    return sg.read_problem(path, MPI.COMM_SELF)[0]


def _regions(path: Path, tags: range) -> Callable[[np.ndarray], np.ndarray]:
    """The indicators of a mesh file's regions, as modes.

    Our meshes come without their tags. The rivals must not pay for that, so the points of each mesh
    are looked up only once, before it is timed.
    """
    tagged, known = sg.read_mesh(path, MPI.COMM_SELF), {}
    mesh, geometry = tagged.mesh, dolfinx.geometry
    tree, tag_of_cell = geometry.bb_tree(mesh, 2), np.zeros(mesh.topology.index_map(2).size_local)
    tag_of_cell[tagged.cell_tags.indices] = tagged.cell_tags.values

    def indicators(x: np.ndarray) -> np.ndarray:
        if (key := (x.shape, x.sum())) not in known:
            near = geometry.compute_collisions_points(tree, x.T)
            cells = geometry.compute_colliding_cells(mesh, near, x.T)
            known[key] = tag_of_cell[cells.array[cells.offsets[:-1]]]
        return np.equal.outer(tags, known[key]).astype(float)

    return indicators


def series_modes(field: Any, count: int, scale: float, x: np.ndarray) -> np.ndarray:
    """The first modes of one of our series at the points x, evaluated together."""
    return scale * np.array(list(field.values(x, range(1, count + 1))))


def _cooler(space: fem.FunctionSpace) -> fem.DirichletBC:
    facets = dolfinx.mesh.locate_entities_boundary(space.mesh, 1, lambda x: x[1] < 1e-9)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)


def _chip_loads(v: ufl.Argument) -> list[ufl.Form]:
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    is_chip = ufl.And(x[1] > 1.6 - 1e-9, abs(x[0] - 1.8) < 0.4)
    on_chip = ufl.conditional(is_chip, 1.0, 0.0) * v
    return [80 * on_chip * ufl.ds, on_chip / 0.8 * ufl.ds]


def _centre_loads(v: ufl.Argument) -> list[ufl.Form]:
    radius, x = 0.1, ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    inside = 1 - ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / radius**2
    weight = ufl.conditional(inside > 1e-3, ufl.exp(-1 / inside), 0.0)
    integral = np.pi * radius**2 * special.expn(2, 1)
    return [v * ufl.dx, weight / integral * v * ufl.dx(degree=30)]


def _heat_sink() -> Case:
    path = Path(sg.__file__).with_name("examples") / "heat-sink.toml"
    mesh_file = path.with_suffix(".msh")
    modes = _regions(mesh_file, range(1, 4))
    equation = Equation(modes, _chip_loads, 2, constant=0.0, condition=_cooler, offset=25.0)
    laws = [stats.uniform(1.6, 0.8), stats.beta(2, 5, 0.18, 0.24), stats.truncnorm(-1, 1, 3.9, 0.2)]
    return Case([path, mesh_file], 0.003, equation, laws)


def _cookies() -> Case:
    mesh_file = ROOT / "tests" / "data" / "cookies.msh"
    equation = Equation(_regions(mesh_file, range(1, 9)), lambda v: [v * ufl.dx] * 2, 2)
    laws = [stats.uniform(-0.99, 0.79)] * 8
    return Case([_OWN / "cookies.toml", mesh_file], 0.003, equation, laws)


def _fourier() -> Case:
    modes = partial(series_modes, sg.fields.fourier(1, 0.547, 2), 40, 1.0)
    laws = [stats.uniform(-1, 2)] * 40
    return Case([_OWN / "fourier.toml"], 0.003, Equation(modes, _centre_loads, 4), laws)


def _lognormal(path: Path) -> Case:
    field = _read(path).coefficient
    modes = partial(series_modes, field.exponent, field.num_modes, field.stated["log_std"])
    equation = Equation(modes, _centre_loads, 4, field.stated["log_mean"], is_exponential=True)
    return Case([path], 0.01, equation, [stats.norm(0, 1)] * field.num_modes)


CASES: dict[str, Callable[[], Case]] = {
    "heat-sink": _heat_sink,
    "cookies": _cookies,
    "fourier": _fourier,
    "lognormal-mild": partial(_lognormal, _OWN / "lognormal-mild.toml"),
    "lognormal": partial(_lognormal, ROOT / "benchmarks" / "lognormal.toml"),
}
