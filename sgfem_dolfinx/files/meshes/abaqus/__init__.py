"""Abaqus input files: flat ones, and assemblies of parts."""

from .assembly import read_abaqus

__all__ = ["read_abaqus"]
