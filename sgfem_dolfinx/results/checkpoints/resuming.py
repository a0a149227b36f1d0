"""Puts a problem back on the mesh of a stored level, after checking that the level is its own.

A level is stored as a `Record`. Its *fingerprint* has a few numbers for each part of the problem,
such as the coefficient or the source, by which another problem is told apart.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from ...errors import InputError
from ...linalg.options import PetscOptions
from ...mesh.corners import GAPS
from ...mesh.grid import Grid
from ...model import Model
from ...system.parametric_system import ParametricSystem
from ..record import Record
from .fingerprint import Fingerprint, first_difference


def stored_system(
    model: Model, fingerprint: Fingerprint, record: Record, options: PetscOptions, name: str
) -> ParametricSystem:
    """The problem on the record's mesh. Collective.

    Args:
        model: The problem.
        fingerprint: That problem's fingerprint.
        record: The stored level.
        options: The options for the linear solvers.
        name: What messages call the record.

    Raises:
        InputError: The record belongs to another problem.
    """
    stored_grid = record.space.grid
    differing_part = _differing_part(model, fingerprint, record)
    # The arrays of data on the mesh are stored in order, without their keys.
    keys = _keys_of_stored_data(model.grid, stored_grid)
    expected_kinds = _kinds(model.grid.data[key] for key in keys)
    if differing_part is None and _kinds(stored_grid.data.values()) != expected_kinds:
        differing_part = "data on the mesh"
    if differing_part is not None:
        raise InputError(f"{name} belongs to another problem: its {differing_part} differs")
    data = dict(zip(keys, stored_grid.data.values(), strict=True))
    grid = Grid(stored_grid.straight, model.grid.comm, model.grid.groups, data)
    return ParametricSystem(model, grid, model.degree, options)


def system_of_result(model: Model, record: Record) -> ParametricSystem:
    """The problem on a result's last mesh, with the solvers' default options. Collective."""
    options = PetscOptions.of(None, "sgfem_")
    return stored_system(model, Fingerprint(model), record, options=options, name="the result")


def _differing_part(model: Model, fingerprint: Fingerprint, record: Record) -> str | None:
    """The first part of the problem whose fingerprint is not the stored one; or None."""
    stored = record.level.fingerprint()
    present = fingerprint(record.solutions.num_parameters)
    if model.spectrum.is_series:  # it may have gone on past the modes that were stored
        for part in ("distribution", "coefficient"):
            present[part] = present[part][: len(stored[part])]
    return first_difference(stored, present)


def _keys_of_stored_data(grid: Grid, stored_grid: Grid) -> list[Hashable]:
    """The keys of the problem's `grid.data` that the stored grid should have arrays for.

    Earlier formats lack the gaps to a curved boundary, which come last. Only a warning needs them.
    """
    if len(stored_grid.data) == len(grid.data):
        return list(grid.data)
    return [key for key in grid.data if key != GAPS]


def _kinds(arrays: Iterable[np.ndarray]) -> list[tuple[np.dtype, tuple[int, ...]]]:
    """What refinement keeps of arrays over the cells: their types, and their shapes on one cell."""
    return [(array.dtype, array.shape[1:]) for array in arrays]
