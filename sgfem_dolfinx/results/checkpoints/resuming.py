"""Puts a problem back on the mesh of a stored level, after checking that the level is its own.

A level is stored as a `Record`. Its *fingerprint* has a few numbers for each part of the problem,
such as the coefficient or the source, by which another problem is told apart.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from ...assembly.space import Space
from ...errors import InputError
from ...mesh.corners import GAPS
from ...mesh.grid import Grid
from ...model.uncertainty import Uncertainty
from ...system.own_system import OwnSystem
from ...system.parametric_system import ParametricSystem
from ...system.provider import System
from ..kept_level import Fingerprinter
from ..record import Record
from .fingerprint import Fingerprint, first_difference
from .own_spaces import OwnFingerprint


def fingerprint_of(system: System) -> Fingerprinter:
    """What gives the fingerprint of a problem, for a number of parameters."""
    if isinstance(system, ParametricSystem):
        return Fingerprint(system.model)
    assert isinstance(system, OwnSystem)
    return OwnFingerprint(system)


def stored_system(start: System, fingerprint: Fingerprinter, record: Record, name: str) -> System:
    """The problem on the record's mesh. Collective.

    Args:
        start: The problem on its starting mesh.
        fingerprint: That problem's fingerprint.
        record: The stored level.
        name: What messages call the record.

    Raises:
        InputError: The record belongs to another problem.
    """
    space = record.space
    if isinstance(space, Space) != isinstance(start, ParametricSystem):
        raise InputError(f"{name} belongs to another problem: its kind of space differs")
    differing_part = _differing_part(start.model, fingerprint, record)
    if differing_part is not None:
        raise InputError(f"{name} belongs to another problem: its {differing_part} differs")
    if not (isinstance(space, Space) and isinstance(start, ParametricSystem)):
        return start
    start.release()
    model = start.model
    stored_grid = space.grid
    # The arrays of data on the mesh are stored in order, without their keys.
    keys = _keys_of_stored_data(model.grid, stored_grid)
    expected_kinds = _kinds(model.grid.data[key] for key in keys)
    if _kinds(stored_grid.data.values()) != expected_kinds:
        raise InputError(f"{name} belongs to another problem: its data on the mesh differs")
    data = dict(zip(keys, stored_grid.data.values(), strict=True))
    grid = Grid(stored_grid.straight, model.grid.comm, model.grid.groups, data)
    return ParametricSystem(model, grid, model.degree, start.options)


def system_of_result(start: System, record: Record) -> System:
    """`stored_system` for a result that the user has given. Collective."""
    return stored_system(start, fingerprint_of(start), record, name="the result")


def _differing_part(model: Uncertainty, fingerprint: Fingerprinter, record: Record) -> str | None:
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
