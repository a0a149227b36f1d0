"""XDMF files, as DOLFINx, DOLFIN, meshio and ParaView write them.

DOLFINx's reader aborts on compressed data and on unused points, and meshio's takes only one grid.
"""

from .choosing import read_xdmf

__all__ = ["read_xdmf"]
