"""Keeps in build/race what is slow to find and is no time. Delete that after changing a rival."""

import hashlib
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from dolfinx.mesh import Mesh

from .cases import ROOT, Case

FOLDER = ROOT / "build" / "race"
_Found = TypeVar("_Found")


def cached(compute: Callable[..., _Found], case: Case, *arguments: Any) -> _Found:
    """`compute(case, *arguments)`, which is called only if no earlier run has done so."""
    # Computed modes are fixed only up to signs and rotations, which the files do not tell.
    modes = case.equation.modes(np.array([[0.31], [0.83], [0.0]])).round(4) + 0.0
    key = [[path.read_bytes() for path in case.files], case.accuracy, modes.tolist()]
    key += [_vertices(given) if isinstance(given, Mesh) else given for given in arguments]
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    name = f"{case.files[0].stem}-{compute.__name__.strip('_')}-{digest}"
    return remembered(name, lambda: compute(case, *arguments))


def remembered(name: str, compute: Callable[[], _Found]) -> _Found:
    """The same for anything that its `name` tells."""
    path = FOLDER / f"{name}.pickle"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(compute()))
        partial.replace(path)
    return pickle.loads(path.read_bytes())


def _vertices(mesh: Mesh) -> list[list[float]]:
    """The same whatever their numbering."""
    return sorted(mesh.geometry.x.round(12).tolist())
