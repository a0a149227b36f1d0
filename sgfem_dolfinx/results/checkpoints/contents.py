"""What a checkpoint holds. `docs/formats.md` describes it."""

from collections.abc import Hashable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ... import compat
from ...arrays import Floats
from ...assembly.space import Space
from ...mesh import simplex
from ...mesh.grid import CELL_DATA, NODES, Grid, mesh_arrays
from ...parallel import share
from ...stochastic.distributions import Distribution
from ...stochastic.expansion import Expansion
from ...stochastic.indices import IndexSet, factors, from_factors
from ...version import __version__
from ..history import History, Level
from ..kept_level import KeptLevel
from ..record import Outcome, Record
from . import array_file

CHECKPOINT_NAME = "checkpoint.sgfem"
_OF_A_GOAL = ("status", "message", "safeguards", "unseen_error")


def write_record(record: Record, path: Path) -> None:
    """Store the record in one file. Collective."""
    space = record.space
    grid, block, count = space.grid, space.block, len(record.indices)
    cells, points = mesh_arrays(grid.straight, grid.comm)
    arrays = {
        "points": points,
        "cells": cells.astype(np.int64),
        "cell_nodes": (space.halo.numbers[::block] // block)[space.cell_nodes].astype(np.int64),
        "indicators": record.cell_indicators,
        **{f"data_{position}": values for position, values in enumerate(grid.data.values())},
    }
    for position, values in enumerate(record.fields):
        arrays[_field_name(position)] = values.T.reshape(-1, block, count)
    quantity = next(iter(record.outcomes.values())).quantity()
    laws = record.distributions if quantity is None else quantity.distributions
    distinct = list(dict.fromkeys(laws))
    header = {
        "written_by": __version__,
        "status": record.status,
        "message": record.message,
        "settings": dict(record.settings),
        "goals": [_entry(name, outcome) for name, outcome in record.outcomes.items()],
        "warnings": record.warnings,
        "degree": space.basis.degree,
        "shape": space.shape,
        "curved": NODES in grid.data,
        "indices": list(record.indices),
        "distributions": [
            {
                "spec": d.spec,
                "support": d.support,
                "alpha": d.alpha.tolist(),
                "beta": d.beta.tolist(),
            }
            for d in distinct
        ],
        "names": record.names,
        "parameters": [distinct.index(law) for law in laws],
        "solution_parameters": len(record.distributions),
        "required_parameters": record.required,
        "tags": {kind: list(groups.items()) for kind, groups in grid.groups.items()},
        "expected_errors": record.expected_errors,
        "fingerprint": record.level.fingerprint(),
    }
    array_file.write(path, grid.comm, header, arrays)


def _field_name(position: int) -> str:
    return ("primal", "dual")[position] if position < 2 else f"dual_{position}"


def _entry(name: str, outcome: Outcome) -> dict[str, Any]:
    quantity = outcome.quantity()
    return {
        "name": name,
        **{key: getattr(outcome, key) for key in _OF_A_GOAL},
        "history": [asdict(row) for row in outcome.history],
        "quantity": quantity
        and {
            "factors": [factors(nu) for nu in quantity.indices],
            "coefficients": quantity.coefficients.tolist(),
            "error_estimate": quantity.error_estimate,
        },
    }


def read_record(path: Path, comm: MPI.Comm) -> Record:
    """The record in a file, on any number of ranks. Collective."""
    header, arrays = array_file.read(path, comm)
    try:
        return _record(_upgraded(header), arrays, comm)
    except KeyError as error:
        raise array_file.damaged(path, f"it lacks {error}") from None


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """The header in the present format."""
    if header["format_version"] < 2:
        count, quantity = len(header["parameters"]), header["quantity"]
        if quantity is not None:  # it was not corrected
            terms = [factors(nu) for nu in quantity["indices"]]
            quantity = {**quantity, "factors": terms, "error_estimate": None}
        added = {"safeguards": {}, "unseen_error": 0.0, "warnings": [], "quantity": quantity}
        header = {**header, **added, "solution_parameters": count, "required_parameters": count}
    if header["format_version"] < 3:
        goal = {key: header[key] for key in (*_OF_A_GOAL, "history", "quantity")}
        goal["name"] = "" if header["quantity"] is None else "goal"
        header = {**header, "goals": [goal], "names": [], "curved": False}
    return header


def _record(header: dict[str, Any], arrays: dict[str, Floats], comm: MPI.Comm) -> Record:
    cells, points = (arrays[name][share(comm, len(arrays[name]))] for name in ("cells", "points"))
    mesh = compat.create_mesh(comm, cells, points)
    rows = mesh.topology.original_cell_index
    stored = [values[rows] for name, values in arrays.items() if name.startswith("data_")]
    keys: list[Hashable] = [*CELL_DATA, *[NODES] * header["curved"]]
    keys += range(len(keys), len(stored))
    groups = {kind: {tag: tuple(v) for tag, v in pairs} for kind, pairs in header["tags"].items()}
    grid = Grid(mesh, comm, groups, dict(zip(keys, stored, strict=True)))
    space = Space(grid, simplex.basis(grid.dim, header["degree"]), tuple(header["shape"]))
    home_cells, positions = space.homes()
    nodes = arrays["cell_nodes"][rows[home_cells], positions]
    distinct = [
        Distribution(d["spec"], tuple(d["support"]), np.array(d["alpha"]), np.array(d["beta"]))
        for d in header["distributions"]
    ]
    laws, indices = [distinct[i] for i in header["parameters"]], IndexSet(header["indices"])
    required, names, outcomes = header["required_parameters"], header["names"], {}
    for goal in header["goals"]:
        quantity = None
        if (own := goal["quantity"]) is not None:
            terms = [from_factors(used) for used in own["factors"]]
            quantity = Expansion(
                terms, own["coefficients"], laws, required, own["error_estimate"], names
            ).without_rounding()
        outcomes[goal["name"]] = Outcome(
            **{key: goal[key] for key in _OF_A_GOAL},
            history=History([Level(**row) for row in goal["history"]], comm),
            quantity=lambda found=quantity: found,  # type: ignore[misc]
        )
    fields = [arrays[_field_name(i)][nodes] for i in range(1 + sum(map(bool, outcomes)))]
    return Record(
        **{key: header[key] for key in ("status", "message", "settings", "warnings")},
        outcomes=outcomes,
        level=KeptLevel(space, lambda: header["fingerprint"]),
        indices=indices,
        distributions=laws[: header["solution_parameters"]],
        names=names,
        required=required,
        fields=[np.ascontiguousarray(values.reshape(-1, len(indices)).T) for values in fields],
        cell_indicators=arrays["indicators"][rows],
        expected_errors=tuple(header["expected_errors"]),
    )
