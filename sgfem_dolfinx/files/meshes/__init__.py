"""Mesh files. Each format becomes a `RawMesh`, and all pass the same checks before DOLFINx."""

from .reading import read_mesh

__all__ = ["read_mesh"]
