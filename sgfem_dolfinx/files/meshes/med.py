"""MED files, as Salome, Code_Aster and Gmsh write them.

meshio fails on several meshes, on families without groups, and on names with accents.
"""

import io
from collections import defaultdict

import h5py
import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...mesh.grid import EXPORT_HINT
from .pieces import chosen_mesh
from .raw import SIMPLICES, Elements, RawMesh, in_space

_KINDS = {
    "SE2": "line",
    "SE3": "line3",
    "TR3": "triangle",
    "TR6": "triangle6",
    "TE4": "tetra",
    "T10": "tetra10",
}
_POINTS = "PO1"
_ELEMENT_SECTIONS = ("MAI", "FAC", "ARE")
_NAME_LENGTH = 80
_NO_PROFILE = "MED_NO_PROFILE_INTERNAL"


def read_med(content: bytes, mesh_name: str | None) -> RawMesh:
    """Groups of elements become groups, and those of nodes become `point_sets`."""
    with _opened(content) as file:
        keys = {_text(key): key for key in file.get("ENS_MAA", [])}
        name = chosen_mesh(list(keys), mesh_name)
        mesh = file["ENS_MAA"][keys[name]]
        if mesh.attrs.get("TYP", 0):
            raise InputError(f"the mesh '{name}' is a structured grid; {EXPORT_HINT}")
        if mesh.attrs.get("REP", 0):
            raise InputError(f"the mesh '{name}' is not in Cartesian coordinates")
        step = _only_step(mesh, name)
        if "NOE/COO" not in step:
            raise InputError(f"the mesh '{name}' has no nodes; compute it before saving it")
        # Before version 3, the families stood in the mesh.
        families = mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(keys[name], {})
        width = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
        points = step["NOE/COO"][()].reshape(width, -1).T
        raw = RawMesh(in_space(points), [])
        raw.point_sets = _members(step["NOE"], _groups(families.get("NOEUD", {})))
        groups = _groups(families.get("ELEME", {}))
        tags = {group: tag for tag, group in enumerate(groups, 1)}
        for code, entities in _element_types(step):
            block = _elements(code, entities)
            fields = _fields(file, name, code, len(block.nodes))
            # A family need not have groups, and its number may be all that the writer meant.
            numbers = {"families": entities["FAM"][()]} if "FAM" in entities else {}
            raw.blocks.append(block._replace(attributes=fields, on_request=numbers))
            for group, rows in _members(entities, groups).items():
                raw.add_group(block.subset(rows), tags[group], [group])
    return raw


def _opened(content: bytes) -> h5py.File:
    try:
        return h5py.File(io.BytesIO(content), "r")
    except OSError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"a MED file is in HDF5, which cannot open this one: {cause}") from None


def _text(stored: bytes | str) -> str:
    """MED does not state an encoding. Salome writes UTF-8 today, and wrote Latin-1."""
    if isinstance(stored, str):
        stored = stored.encode(errors="surrogateescape")
    stored = bytes(stored).partition(b"\0")[0].strip()
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1")


def _only_step(mesh: h5py.Group, name: str) -> h5py.Group:
    if "NOE" in mesh or not len(mesh):
        return mesh
    if len(mesh) != 1:
        raise InputError(f"the mesh '{name}' has {len(mesh)} time steps; save only one")
    return next(iter(mesh.values()))


def _element_types(step: h5py.Group) -> list[tuple[str, h5py.Group]]:
    """Faces and edges may stand apart from the cells."""
    for section in step:
        if section not in (*_ELEMENT_SECTIONS, "NOE", "FAS"):
            raise InputError(
                f"its mesh has a part '{section}', which is not read and could hold cells"
            )
    return [
        (code, entities)
        for section in _ELEMENT_SECTIONS
        for code, entities in step.get(section, {}).items()
        if code != _POINTS
    ]


def _elements(code: str, entities: h5py.Group) -> Elements:
    if code not in _KINDS:
        raise InputError(f"it has cells of MED's type {code}; {EXPORT_HINT}")
    if "NOD" not in entities:
        raise InputError(f"its {code} cells are given by their faces; save them by their nodes")
    listing = entities["NOD"]
    nodes = listing[()].reshape(-1, int(listing.attrs["NBR"])).T.astype(np.int64) - 1
    return Elements(_KINDS[code], SIMPLICES[_KINDS[code]], nodes, {})


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """The families in each group. An entity has one family, which lists its groups."""
    groups = defaultdict(list)
    for family in families.values():
        names = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
        for start in range(0, len(names), _NAME_LENGTH):
            if name := _text(names[start : start + _NAME_LENGTH]):
                groups[name].append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))


def _members(entities: h5py.Group, groups: dict[str, list[int]]) -> dict[str, Ints]:
    """The rows of each group that has some of these nodes or elements."""
    families = entities["FAM"][()] if "FAM" in entities else np.zeros(0)
    rows = {name: np.flatnonzero(np.isin(families, numbers)) for name, numbers in groups.items()}
    return {name: members for name, members in rows.items() if len(members)}


def _fields(file: h5py.File, mesh_name: str, code: str, count: int) -> dict[str, Floats]:
    """Those with one number for each element of a type. Outside its profile, a field is NaN."""
    fields = {}
    for key, field in file.get("CHA", {}).items():
        if _text(field.attrs.get("MAI", mesh_name)) != mesh_name:
            continue
        supports = [step[f"MAI.{code}"] for step in field.values() if f"MAI.{code}" in step]
        for position, support in enumerate(supports):
            name = _text(key)
            if len(supports) > 1:
                name += f"[{position}] - {support.parent.attrs['PDT']:g}"
            for profile, part in support.items():
                values = part["CO"][()] if "CO" in part else np.zeros(0)
                if f"PROFILS/{profile}" not in file or profile == _NO_PROFILE:
                    if len(values) == count:
                        fields[name] = values
                elif len(values) == len(rows := file[f"PROFILS/{profile}/PFL"][()] - 1):
                    fields.setdefault(name, np.full(count, np.nan))[rows] = values
    return fields
