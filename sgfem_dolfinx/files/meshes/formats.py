"""Chooses the reader by a file's name, and names the file in its errors."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError
from .abaqus import read_abaqus
from .content import read_content, unpacked_name
from .dolfin_xml import read_dolfin_xml
from .gmsh import read_gmsh
from .pieces import SeveralMeshesError
from .raw import RawMesh
from .vtu import read_vtu
from .xdmf import read_xdmf


def read_raw(path: Path, facet_file: Path | None, mesh_name: str | None) -> RawMesh:
    """The mesh of a file, with the facets of the `facet_file` in place of its own."""
    if facet_file is None:
        return _read(path, mesh_name)
    if _suffix(path) == _suffix(facet_file) == ".xml":  # it has numbers of facets, but no points
        return _read(path, mesh_name, tag_files=[facet_file])
    raw = _read(path, mesh_name)
    try:
        second = _read(facet_file, None)
    except SeveralMeshesError:
        second = _read(facet_file, mesh_name)
    if second.unasked_choice and mesh_name is not None:
        second = _read(facet_file, mesh_name)
    raw.unasked_choice = raw.unasked_choice or second.unasked_choice
    facet_dim = raw.dim - 1
    facets = [block for block in second.blocks if block.dim == facet_dim and block.attributes]
    if not facets:
        raise InputError(f"{facet_file} has no tagged facets of dimension {facet_dim}")
    names = [group for group in second.names if group.dim == facet_dim]
    raw.blocks = [block for block in raw.blocks if block.dim == raw.dim]
    with blaming(facet_file):
        raw.attach(RawMesh(second.points, facets, names))
    return raw


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in the block's errors, which all become an `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # no check foresaw it, so the file may well be valid
        detail = f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
        raise InputError(
            f"{path}: the reader cannot follow it ({detail}); "
            "if other programs open it, save it again in another format"
        ) from None


def _suffix(path: Path) -> str:
    suffix = unpacked_name(path).suffix.lower()
    if re.fullmatch(r"\.msh\d*", suffix):
        return ".msh"
    if suffix == ".xmf":
        return ".xdmf"
    if suffix not in (".xdmf", ".vtu", ".inp", ".med", ".xml"):
        raise InputError(
            f"the mesh file {path} must be a Gmsh mesh (.msh), XDMF (.xdmf), VTU (.vtu), Abaqus "
            "(.inp), MED (.med) or DOLFIN XML (.xml)"
        )
    return suffix


def _read(path: Path, mesh_name: str | None, tag_files: Sequence[Path] = ()) -> RawMesh:
    suffix = _suffix(path)
    content = read_content(path)
    with blaming(path):
        if not content.strip():
            raise InputError("it is empty")
        if content.startswith(b"version https://git-lfs"):
            raise InputError("it only points to a file in Git LFS; run `git lfs pull`")
        if suffix == ".med":
            from .med import read_med  # h5py is slow to import

            return read_med(content, mesh_name)
        if suffix == ".xdmf":
            return read_xdmf(content, path, mesh_name)
        if mesh_name is not None:
            raise InputError("its format holds one mesh; mesh_name is for MED and XDMF files")
        if suffix == ".vtu":
            return read_vtu(content)
        if suffix == ".inp":
            return read_abaqus(content, path)
        if suffix == ".xml":
            return read_dolfin_xml(content, path, tag_files)
        return read_gmsh(content)
