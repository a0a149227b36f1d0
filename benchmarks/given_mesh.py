"""A run on a mesh that is kept, against one plain solve there.

`given_mesh.py SIDE CASE SIZE [multigrid]` measures in a process of its own. The side is a method of
`adapt`, or `plain`. The size counts the squares along a side for `lognormal`, or the refinements
for `cookies`. `scripts.py` has the cases `bracket` and `plume`.
"""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem
from scipy import stats

import sgfem_dolfinx as sg

from . import scripts
from .one_run import resident_bytes
from .unit import solve_seconds, walls

_HERE = Path(__file__).parent
_FILES = {"lognormal": "lognormal.toml", "fourier": "race/problems/fourier.toml"}
#: The race's tolerances.
STD_RTOL = {"lognormal": 0.01, "cookies": 0.003, "bracket": 0.003, "plume": 0.003}
#: Those of the race on large meshes.
SIZES = {"lognormal": 160, "fourier": 160, "cookies": 3, "bracket": 8, "plume": 160}
_SMALLEST_SIZE = {"lognormal": 4, "cookies": 0, "bracket": 1, "plume": 8}
#: The paper's method needs more than the default allows for the large `cookies`.
_MOST_DOFS = 100_000_000


def script(case: str, size: int) -> scripts.Script:
    if case in ("bracket", "plume"):
        return getattr(scripts, case)(size)
    stated = _problem(case, size)
    return scripts.Script(stated, lambda: plain_seconds(stated.mesh))


def _problem(case: str, size: int) -> sg.Problem:
    if case in _FILES:
        return sg.read_problem(_HERE / _FILES[case], overrides=[f"mesh.h={1 / size}"])[0]
    tagged = sg.read_mesh(_HERE.parent / "tests" / "data" / "cookies.msh")
    for _ in range(size):
        tagged = _refined(tagged)
    modes, law = [{tag: 1} for tag in range(1, 9)], stats.uniform(-0.99, 0.79)
    return sg.Problem(tagged, sg.fields.affine(1, modes, distribution=law), 1, 1, degree=2)


def _refined(tagged: sg.TaggedMesh) -> sg.TaggedMesh:
    tagged.mesh.topology.create_entities(1)
    option = dolfinx.mesh.RefinementOption.parent_cell
    mesh, parents, _ = dolfinx.mesh.refine(tagged.mesh, partitioner=None, option=option)
    return sg.TaggedMesh(mesh, dolfinx.mesh.transfer_meshtag(tagged.cell_tags, mesh, parents))


def plain_seconds(mesh: dolfinx.mesh.Mesh) -> float:
    """P2 with a coefficient for each cell; the space and compilation are left out."""
    space = fem.functionspace(mesh, ("P", 2))
    coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    coefficient.x.array[:] = 1
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = fem.form(coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    return solve_seconds(a, fem.form(v * ufl.dx), [walls(space)])


def run(case: str, stated: sg.Problem, method: str, options: dict[str, str] | None) -> sg.Result:
    return sg.adapt(
        stated,
        std_rtol=STD_RTOL[case],
        method=method,
        refine=False,
        max_dofs=_MOST_DOFS,
        petsc_options=options,
    )


def main(side: str, case: str, size: int, is_multigrid: bool) -> None:
    comm = MPI.COMM_WORLD
    warnings.simplefilter("ignore")
    options = {"mean_pc_type": "gamg"} if is_multigrid else None
    measured = {}
    if side != "plain":
        smallest = script(case, _SMALLEST_SIZE[case]).problem
        run(case, smallest, side, options=None)  # compiles
    stated, plain, _ = script(case, size)
    if side != "plain":
        start = time.perf_counter()
        result = run(case, stated, side, options)
        measured["seconds"] = time.perf_counter() - start
        assert result.converged, result.message
        last, deviation = result.history[-1], result.quantity.std()
        measured |= {
            "unknowns": last.dofs // last.indices,
            "basis": last.indices,
            "mean": result.goal_value,
            "std": deviation,
            "estimate": result.error_estimate / deviation,
            "mesh_error": result.mesh_error / deviation,
        }
    else:
        plain()
    measured["bytes"] = comm.allreduce(resident_bytes("VmHWM"))
    if side != "plain":  # in the same process, as the machine's speed drifts
        measured["plain"] = statistics.median(plain() for _ in range(3))
    if comm.rank == 0:
        print(json.dumps(measured))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), is_multigrid="multigrid" in sys.argv[4:])
