"""What a checkpoint holds: a `Record`, as a JSON header and arrays. See `docs/formats.md`."""

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ... import compat
from ...arrays import Floats, Ints
from ...assembly.own_space import OwnSpace
from ...assembly.space import Space
from ...mesh import simplex
from ...mesh.grid import CELL_DATA, NODES, Grid, mesh_arrays
from ...parallel import share
from ...stochastic.distributions import Distribution
from ...stochastic.expansion import Expansion, SampledExpansion
from ...stochastic.indices import IndexSet, factors, from_factors
from ...version import __version__
from ..history import History, Level
from ..kept_level import KeptLevel
from ..record import Outcome, Record
from ..stored_solutions import ChaosSolutions, ReducedSolutions, StoredSolutions
from . import array_file, own_spaces, small_systems
from .small_systems import Header

CHECKPOINT_NAME = "checkpoint.sgfem"


def write_record(record: Record, path: Path) -> None:
    """Store the record in one file. Collective."""
    arrays = _arrays(record)
    array_file.write(path, record.space.comm, _header(record), arrays)


def _arrays(record: Record) -> dict[str, Floats]:
    """This rank's rows of the mesh, of its data by cell, and of the solutions. Collective."""
    space, solutions = record.space, record.solutions
    if isinstance(space, OwnSpace):
        assert isinstance(solutions, ReducedSolutions)
        of_space = own_spaces.arrays_of(space, solutions.basis)
        return of_space | small_systems.arrays_of(solutions, space.comm.rank)
    grid = space.grid
    cells, points = mesh_arrays(grid.straight, grid.comm)
    global_nodes = space.halo.numbers[:: space.block] // space.block
    arrays = {
        "points": points,
        "cells": cells.astype(np.int64),
        "cell_nodes": global_nodes[space.cell_nodes].astype(np.int64),
        "indicators": record.cell_indicators,
    }
    for position, values in enumerate(grid.data.values()):
        arrays[f"data_{position}"] = values
    if isinstance(solutions, ReducedSolutions):
        functions = {"basis": solutions.basis}
        arrays |= small_systems.arrays_of(solutions, grid.comm.rank)
    else:
        functions = {_field_name(i): values for i, values in enumerate(solutions.values)}
    num_nodes = space.halo.owned // space.block
    for name, values in functions.items():
        # From (functions, unknowns) to (nodes, components, functions).
        arrays[name] = values.T.reshape(num_nodes, space.block, len(values))
    return arrays


def _header(record: Record) -> Header:
    """All of the record that is the same on every rank. Collective."""
    # A quantity may have more parameters than the solutions, and all quantities have the same.
    quantity = next(iter(record.outcomes.values())).quantity()
    solutions = record.solutions
    laws = solutions.distributions if quantity is None else quantity.distributions
    distinct_laws = list(dict.fromkeys(laws))
    if isinstance(solutions, ReducedSolutions):
        of_method = small_systems.header_of(solutions)
    else:
        of_method = {
            "indices": list(solutions.indices),
            "expected_errors": solutions.expected_errors,
        }
    return {
        "written_by": __version__,
        "status": record.status,
        "message": record.message,
        "settings": dict(record.settings),
        "goals": [_goal_entry(name, outcome) for name, outcome in record.outcomes.items()],
        "warnings": record.warnings,
        **_entries_of_space(record.space),
        "method": solutions.method,
        **of_method,
        "distributions": [_law_entry(law) for law in distinct_laws],
        "names": record.names,
        "named_parameters": record.named,
        "parameters": [distinct_laws.index(law) for law in laws],
        "solution_parameters": len(solutions.distributions),
        "required_parameters": record.required,
        "fingerprint": record.level.fingerprint(),
    }


def _entries_of_space(space: Space | OwnSpace) -> Header:
    if isinstance(space, OwnSpace):
        return {"own_space": own_spaces.header_of(space)}
    return {
        "degree": space.basis.degree,
        "shape": space.shape,
        "curved": NODES in space.grid.data,
        "tags": {kind: list(groups.items()) for kind, groups in space.grid.groups.items()},
    }


def _field_name(position: int) -> str:
    """The name of the array of the solution at this position: the primal, then each goal's dual."""
    if position == 0:
        return "primal"
    if position == 1:
        return "dual"
    return f"dual_{position}"


def _law_entry(law: Distribution) -> Header:
    return {
        "spec": law.spec,
        "support": law.support,
        "alpha": law.alpha.tolist(),
        "beta": law.beta.tolist(),
    }


def _goal_entry(name: str, outcome: Outcome) -> Header:
    quantity = outcome.quantity()
    quantity_entry = None
    if isinstance(quantity, SampledExpansion):
        quantity_entry = small_systems.quantity_entry(quantity)
    elif quantity is not None:
        quantity_entry = {
            "factors": [factors(nu) for nu in quantity.indices],
            "coefficients": quantity.coefficients.tolist(),
            "error_estimate": quantity.error_estimate,
        }
    return {
        "name": name,
        "status": outcome.status,
        "message": outcome.message,
        "safeguards": outcome.safeguards,
        "unseen_error": outcome.unseen_error,
        "mesh_error": outcome.mesh_error,
        "history": [asdict(row) for row in outcome.history],
        "quantity": quantity_entry,
    }


def read_record(path: Path, comm: MPI.Comm) -> Record:
    """The record in a file, on any number of ranks. Collective."""
    header, arrays = array_file.read(path, comm)
    try:
        return _record(_upgraded(header), arrays, comm)
    except KeyError as error:
        raise array_file.damaged(path, f"it lacks {error}") from None


def _upgraded(header: Header) -> Header:
    """The header in the present format."""
    if header["format_version"] < 2:
        header = _from_format_1_to_2(header)
    if header["format_version"] < 3:
        header = _from_format_2_to_3(header)
    if header["format_version"] < 4:
        header = _from_format_3_to_4(header)
    return header


def _from_format_1_to_2(header: Header) -> Header:
    """Format 1 has no safeguards or warnings, and no dual solution has corrected its quantity."""
    num_parameters = len(header["parameters"])
    quantity = header["quantity"]
    if quantity is not None:
        index_factors = [factors(nu) for nu in quantity["indices"]]
        quantity = {**quantity, "factors": index_factors, "error_estimate": None}
    return {
        **header,
        "safeguards": {},
        "unseen_error": 0.0,
        "warnings": [],
        "quantity": quantity,
        "solution_parameters": num_parameters,
        "required_parameters": num_parameters,
    }


def _from_format_2_to_3(header: Header) -> Header:
    """Format 2 has one goal at most, no names of parameters, and no curved meshes."""
    keys = ("status", "message", "safeguards", "unseen_error", "history", "quantity")
    goal = {key: header[key] for key in keys}
    goal["name"] = "" if header["quantity"] is None else "goal"
    return {**header, "goals": [goal], "names": [], "curved": False}


def _from_format_3_to_4(header: Header) -> Header:
    """Format 3 has only the paper's method. It tells neither the mesh's part of an estimate, nor
    which parameters are modes, but for those that have the default names."""
    goals = [{**goal, "mesh_error": None} for goal in header["goals"]]
    modes = itertools.takewhile(re.compile(r"y_\d+").fullmatch, reversed(header["names"]))
    named = len(header["names"]) - len(list(modes))
    return {**header, "goals": goals, "method": "chaos", "named_parameters": named}


def _record(header: Header, arrays: dict[str, Floats], comm: MPI.Comm) -> Record:
    """The record with this header and these arrays, of which each rank sees all. Collective."""
    distinct_laws = [_read_law(entry) for entry in header["distributions"]]
    laws = [distinct_laws[position] for position in header["parameters"]]
    laws_of_solutions = laws[: header["solution_parameters"]]
    space: Space | OwnSpace
    solutions: StoredSolutions
    if "own_space" in header:
        space, basis = own_spaces.read(header["own_space"], arrays, comm)
        solutions = small_systems.read_solutions(header, arrays, laws_of_solutions, basis)
        cell_indicators = np.zeros((0, 0))
    else:
        grid, stored_cells = _read_grid(header, arrays, comm)
        space = Space(grid, simplex.basis(grid.dim, header["degree"]), tuple(header["shape"]))
        # The mesh is numbered anew, so each node is found through one cell that has it.
        home_cells, positions_in_cell = space.homes()
        stored_nodes = arrays["cell_nodes"][stored_cells[home_cells], positions_in_cell]
        solutions = _read_solutions(header, arrays, laws_of_solutions, stored_nodes)
        cell_indicators = arrays["indicators"][stored_cells]
    outcomes = {}
    for number, goal in enumerate(header["goals"]):
        quantity = _read_quantity(header, laws, solutions, number)
        outcomes[goal["name"]] = _read_outcome(goal, quantity, comm)
    return Record(
        status=header["status"],
        message=header["message"],
        settings=header["settings"],
        warnings=header["warnings"],
        outcomes=outcomes,
        level=KeptLevel(space, lambda: header["fingerprint"]),
        solutions=solutions,
        names=header["names"],
        named=header["named_parameters"],
        required=header["required_parameters"],
        cell_indicators=cell_indicators,
    )


def _read_solutions(
    header: Header, arrays: dict[str, Floats], laws: Sequence[Distribution], stored_nodes: Ints
) -> StoredSolutions:
    """The solutions at this rank's owned nodes, which are these rows of the stored arrays."""

    def functions(name: str) -> Floats:
        """From (nodes, components, functions) to (functions, owned unknowns)."""
        by_node = arrays[name][stored_nodes]
        num_nodes, components, count = by_node.shape
        return np.ascontiguousarray(by_node.reshape(num_nodes * components, count).T)

    if header["method"] == "reduced":
        return small_systems.read_solutions(header, arrays, laws, functions("basis"))
    goals = [goal for goal in header["goals"] if goal["name"]]  # a run without one has the name ""
    return ChaosSolutions(
        values=[functions(_field_name(position)) for position in range(1 + len(goals))],
        indices=IndexSet(header["indices"]),
        level_size=header["goals"][0]["history"][-1]["indices"],
        distributions=laws,
        expected_errors=tuple(header["expected_errors"]),
    )


def _read_grid(header: Header, arrays: dict[str, Floats], comm: MPI.Comm) -> tuple[Grid, Ints]:
    """The grid, and for each of this rank's cells its row in the stored arrays. Collective."""
    cells = arrays["cells"][share(comm, len(arrays["cells"]))]
    points = arrays["points"][share(comm, len(arrays["points"]))]
    mesh = compat.create_mesh(comm, cells, points)
    stored_cells = mesh.topology.original_cell_index
    cell_data = [
        values[stored_cells] for name, values in arrays.items() if name.startswith("data_")
    ]
    keys: list[Hashable] = list(CELL_DATA)
    if header["curved"]:
        keys.append(NODES)
    keys += range(len(keys), len(cell_data))  # a problem's own data is known by position only
    groups = {}
    for kind, pairs in header["tags"].items():
        groups[kind] = {tag: tuple(members) for tag, members in pairs}
    return Grid(mesh, comm, groups, dict(zip(keys, cell_data, strict=True))), stored_cells


def _read_law(entry: Header) -> Distribution:
    return Distribution(
        spec=entry["spec"],
        support=tuple(entry["support"]),
        alpha=np.array(entry["alpha"]),
        beta=np.array(entry["beta"]),
    )


def _read_quantity(
    header: Header, laws: Sequence[Distribution], solutions: StoredSolutions, number: int
) -> Expansion | None:
    """The quantity of the goal with this number among the header's "goals"."""
    entry = header["goals"][number]["quantity"]
    if entry is None:
        return None
    if isinstance(solutions, ReducedSolutions):
        return small_systems.read_quantity(entry, header, solutions, number)
    return Expansion(
        indices=[from_factors(pairs) for pairs in entry["factors"]],
        coefficients=entry["coefficients"],
        distributions=laws,
        required=header["required_parameters"],
        error_estimate=entry["error_estimate"],
        names=header["names"],
    ).without_rounding()


def _read_outcome(goal: Header, quantity: Expansion | None, comm: MPI.Comm) -> Outcome:
    """The outcome of one `goal` among the header's "goals"."""
    return Outcome(
        status=goal["status"],
        message=goal["message"],
        safeguards=goal["safeguards"],
        unseen_error=goal["unseen_error"],
        mesh_error=goal["mesh_error"],
        history=History([Level(**row) for row in goal["history"]], comm),
        quantity=lambda: quantity,
    )
