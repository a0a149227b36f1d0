"""Meshes, spaces, assembly and refinement. Nothing here knows of polynomial chaos."""
