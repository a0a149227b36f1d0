"""An elastic block in 3D, against one plain DOLFINx solve on its final mesh."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import sgfem_dolfinx as sg

from .unit import solve_seconds

RTOL = 4e-4
_LENGTH, _MODULUS, _TRACTION = 4, 100.0, (0, -0.1, 0)


def _elasticity(modulus: Any, u: Any, v: Any, poisson: float = 0.3) -> ufl.Form:
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    dilation = poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)
    return modulus / (1 + poisson) * (strains + dilation) * ufl.dx


def _root(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], 0)


def _tip(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], _LENGTH)


def problem() -> sg.Problem:
    """Clamped at one end and loaded at the other; the goal is the tip's deflection."""
    return sg.Problem(
        dolfinx.mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (_LENGTH, 1, 1)], (8, 2, 2)),
        sg.fields.affine(_MODULUS, [10.0, f"5 * cos(pi * x / {_LENGTH})"]),
        goal=sg.Functional.boundary_mean(_tip, component=1),
        boundary=[sg.Dirichlet(on=_root), sg.Neumann(_TRACTION, on=_tip)],
        degree=2,
        form=_elasticity,
        shape=(3,),
    )


def plain_seconds(mesh: dolfinx.mesh.Mesh) -> float:
    """The mean problem, assembled and solved by MUMPS; the space and compilation are left out."""
    space = fem.functionspace(mesh, ("P", 2, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, _root), space)]
    tip = dolfinx.mesh.meshtags(mesh, 2, dolfinx.mesh.locate_entities_boundary(mesh, 2, _tip), 1)
    a = fem.form(_elasticity(fem.Constant(mesh, _MODULUS), u, v))
    load = fem.form(ufl.dot(ufl.as_vector(_TRACTION), v) * ufl.ds(1, subdomain_data=tip))
    return solve_seconds(a, load, bcs)
