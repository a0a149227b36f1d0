"""Pieces of ordinary DOLFINx scripts."""

from types import SimpleNamespace

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from helpers import COMM

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def rectangle(width=1.0, height=1.0, cells=(4, 4), degree=1, shape=None, mesh=None):
    """A ghosted mesh with tagged sides and halves, its measures, and a space."""
    mesh = mesh or dolfinx.mesh.create_rectangle(COMM, [(0, 0), (width, height)], cells)
    sides = {
        tag: dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, a=a, c=c: np.isclose(x[a], c))
        for tag, (a, c) in enumerate([(0, 0), (0, width), (1, 0), (1, height)], 1)
    }
    facets = np.concatenate(list(sides.values()))
    values = np.repeat(list(sides), list(map(len, sides.values()))).astype(np.int32)
    facet_tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), values[facets.argsort()])
    every = np.arange(len(mesh.topology.original_cell_index), dtype=np.int32)
    halves = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, every)[:, 0] > width / 2)
    cell_tags = dolfinx.mesh.meshtags(mesh, 2, every, halves.astype(np.int32))
    space = fem.functionspace(mesh, ("P", degree, *([shape] if shape else [])))
    mesh.topology.create_connectivity(1, 2)

    def fix(value, side, component=None):
        own = space if component is None else space.sub(component)
        dofs = fem.locate_dofs_topological(own, 1, sides[side])
        return fem.dirichletbc(value, dofs, *([] if isinstance(value, fem.Function) else [own]))

    return SimpleNamespace(
        mesh=mesh,
        space=space,
        sides=sides,
        u=ufl.TrialFunction(space),
        v=ufl.TestFunction(space),
        x=ufl.SpatialCoordinate(mesh),
        ds=ufl.Measure("ds", domain=mesh, subdomain_data=facet_tags),
        dx=ufl.Measure("dx", domain=mesh, subdomain_data=cell_tags),
        fix=fix,
        constants=lambda *values: [fem.Constant(mesh, np.array(v, float)) for v in values],
    )


def conduction(s):
    return ufl.dot(ufl.grad(s.u), ufl.grad(s.v))
