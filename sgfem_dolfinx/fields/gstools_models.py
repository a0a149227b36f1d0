"""What a covariance needs of a GSTools model, which is told by its attributes alone."""

from typing import Protocol, TypeGuard

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..mesh.grid import Grid
from .lattice import Lattice


class CovarianceModel(Protocol):
    """The part of `gstools.CovModel` that is used."""

    dim: int
    var: float
    nugget: float
    #: The lengths along the principal axes. The correlation depends on r * rescale / len_scale.
    len_scale_vec: Floats
    #: The rotation of the principal axes against the coordinate axes.
    angles: Floats

    def cor_spatial(self, gaps: Floats) -> Floats:
        """The correlation for gaps of shape (dim, n)."""

    def main_axes(self) -> Floats:
        """The principal axes, as rows."""


def is_model(kernel: object) -> TypeGuard[CovarianceModel]:
    """Whether this is a GSTools covariance model."""
    return hasattr(kernel, "cor_spatial")


def lattice_of_model(model: CovarianceModel, grid: Grid, size: int) -> Lattice:
    """A lattice of about `size` nodes that resolves the model's correlation. Collective."""
    if model.dim != grid.dim or getattr(model, "latlon", False):
        raise InputError(
            f"the GSTools model must be Cartesian, with dim={grid.dim} as the mesh has"
        )
    if model.nugget:
        raise InputError("no mesh can resolve the GSTools model's nugget; set it to 0")
    rescale = getattr(model, "rescale", 1.0)
    principal_lengths = np.array(model.len_scale_vec, dtype=np.float64)
    axis_lengths = principal_lengths
    if np.any(model.angles):
        # Square cells come first: stored runs have their modes, which another lattice would change.
        shortest = np.full(grid.dim, principal_lengths.min())
        lattice = Lattice(grid, shortest, size)
        if lattice.resolves(shortest / rescale):
            return lattice
        # A unit step along coordinate i has the length |main_axes[:, i] / principal_lengths|.
        axis_lengths = 1 / np.linalg.norm(model.main_axes() / principal_lengths[:, None], axis=0)
    lattice = Lattice(grid, axis_lengths, size)
    lattice.check_resolves(axis_lengths / rescale, "the GSTools model's len_scale / rescale")
    return lattice
