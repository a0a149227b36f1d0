"""Going on from a stored level."""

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
    """The problem on the record's mesh, if the record is this problem's. Collective."""
    old, parameters = record.space.grid, record.indices.num_parameters
    stored, present = record.level.fingerprint(), fingerprint(parameters)
    if model.spectrum.is_series:  # it may have gone on past the modes that were stored
        present |= {
            key: present[key][: len(stored[key])] for key in ("distribution", "coefficient")
        }
    part = first_difference(stored, present)
    # Only a warning needs the gaps, which come last, and which earlier formats lack.
    own = {
        k: v
        for k, v in model.grid.data.items()
        if k != GAPS or len(old.data) == len(model.grid.data)
    }
    kinds = [[(a.dtype, a.shape[1:]) for a in each.values()] for each in (old.data, own)]
    if part is None and kinds[0] != kinds[1]:
        part = "data on the mesh"
    if part is not None:
        raise InputError(f"{name} belongs to another problem: its {part} differs")
    data = dict(zip(own, old.data.values(), strict=True))
    grid = Grid(old.straight, model.grid.comm, model.grid.groups, data)
    return ParametricSystem(model, grid, model.degree, options)


def system_of_result(model: Model, record: Record) -> ParametricSystem:
    """`stored_system` for a result that is looked at again, with default options. Collective."""
    options = PetscOptions.of(None, "sgfem_")
    return stored_system(model, Fingerprint(model), record, options, "the result")
