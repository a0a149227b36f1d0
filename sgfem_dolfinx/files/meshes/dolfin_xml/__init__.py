"""The XML files of the old DOLFIN, whose tags meshio drops or takes for those of cells."""

from .mesh import read_dolfin_xml

__all__ = ["read_dolfin_xml"]
