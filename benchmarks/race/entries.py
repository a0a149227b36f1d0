"""The race on one problem."""

import itertools

import numpy as np
from dolfinx.mesh import Mesh

from .cases import Case
from .meshes import refinements
from .ours import ours
from .samplers import dakota, sobol
from .timing import Entry, timed_in_turns
from .truth import mesh_errors

OURS = ("ours (a), stopped when right", "ours (b), stopped by its estimate")
RIVALS = {"Sobol": sobol, "Dakota": dakota}
MESHES = ("our mesh", "uniform mesh")
_SECONDS_OF_OUR_ROUNDS, _ROUNDS = 10, (5, 11)


def race(case: Case) -> dict[str, Entry]:
    """By name: `OURS`, and each of the `RIVALS` on each kind of `MESHES`."""

    def will_do(mesh: Mesh) -> bool:
        return case.is_right(mesh_errors(case, mesh))

    *own, meshes = ours(case)
    entries = dict(zip(OURS, own, strict=True))
    adapted = list(filter(will_do, meshes)) or meshes[-1:]
    uniform = itertools.dropwhile(lambda mesh: not will_do(mesh), refinements(meshes[0]))
    for kind, choice in zip(MESHES, (adapted, list(itertools.islice(uniform, 2))), strict=True):
        entries |= {f"{name}, {kind}": rival(case, choice) for name, rival in RIVALS.items()}
    rounds = np.clip(_SECONDS_OF_OUR_ROUNDS / sum(entry.seconds for entry in own), *_ROUNDS)
    return timed_in_turns(entries, int(rounds))
