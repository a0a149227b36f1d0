"""Gmsh files of format 2.2 and 4.1, as text or binary.

meshio keeps one group for each element, and fails on parametric nodes, on repeated sections, and if
only some elements have a group.
"""

from .sections import read_gmsh

__all__ = ["read_gmsh"]
