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
from ...mesh.grid import CELL_DATA, Grid, mesh_arrays
from ...parallel import share
from ...stochastic.distributions import Distribution
from ...stochastic.expansion import Expansion
from ...stochastic.indices import IndexSet, factors, from_factors
from ...version import __version__
from ..history import History, Level
from ..record import Record
from . import array_file

CHECKPOINT_NAME = "checkpoint.sgfem"


def write_record(record: Record, path: Path) -> None:
    """Store the record in one file. Collective."""
    space = record.space
    grid, block, count = space.grid, space.block, len(record.indices)
    cells, points = mesh_arrays(grid.mesh, grid.comm)
    arrays = {
        "points": points,
        "cells": cells.astype(np.int64),
        "cell_nodes": (space.halo.numbers[::block] // block)[space.cell_nodes].astype(np.int64),
        "indicators": record.cell_indicators,
        **{f"data_{position}": values for position, values in enumerate(grid.data.values())},
    }
    for name, values in zip(("primal", "dual"), record.fields, strict=False):
        arrays[name] = values.T.reshape(-1, block, count)
    quantity = record.quantity()
    laws = record.distributions if quantity is None else quantity.distributions
    distinct = list(dict.fromkeys(laws))
    header = {
        "written_by": __version__,
        "status": record.status,
        "message": record.message,
        "settings": dict(record.settings),
        "safeguards": record.safeguards,
        "unseen_error": record.unseen_error,
        "warnings": record.warnings,
        "history": [asdict(row) for row in record.history],
        "degree": space.basis.degree,
        "shape": space.shape,
        "indices": list(record.indices),
        "distributions": [
            {**vars(d), "alpha": d.alpha.tolist(), "beta": d.beta.tolist()} for d in distinct
        ],
        "parameters": [distinct.index(law) for law in laws],
        "solution_parameters": len(record.distributions),
        "required_parameters": record.required,
        "quantity": quantity
        and {
            "factors": [factors(nu) for nu in quantity.indices],
            "coefficients": quantity.coefficients.tolist(),
            "error_estimate": quantity.error_estimate,
        },
        "tags": {kind: list(groups.items()) for kind, groups in grid.groups.items()},
        "expected_errors": record.expected_errors,
        "fingerprint": record.fingerprint(record.indices.num_parameters),
    }
    array_file.write(path, grid.comm, header, arrays)


def read_record(path: Path, comm: MPI.Comm) -> Record:
    """The record in a file, on any number of ranks. Collective."""
    header, arrays = array_file.read(path, comm)
    try:
        return _record(_upgraded(header), arrays, comm)
    except KeyError as error:
        raise array_file.damaged(path, f"it lacks {error}") from None


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """The header in the present format."""
    if header["format_version"] > 1:
        return header
    count, quantity = len(header["parameters"]), header["quantity"]
    if quantity is not None:  # it was not corrected
        terms = [factors(nu) for nu in quantity["indices"]]
        quantity = {**quantity, "factors": terms, "error_estimate": None}
    added = {"safeguards": {}, "unseen_error": 0.0, "warnings": [], "quantity": quantity}
    return {**header, **added, "solution_parameters": count, "required_parameters": count}


def _record(header: dict[str, Any], arrays: dict[str, Floats], comm: MPI.Comm) -> Record:
    cells, points = (arrays[name][share(comm, len(arrays[name]))] for name in ("cells", "points"))
    mesh = compat.create_mesh(comm, cells, points)
    rows = mesh.topology.original_cell_index
    stored = [values[rows] for name, values in arrays.items() if name.startswith("data_")]
    keys: list[Hashable] = [*CELL_DATA, *range(len(CELL_DATA), len(stored))]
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
    fields = [arrays[name][nodes] for name in ("primal", "dual") if name in arrays]
    required, quantity = header["required_parameters"], None
    if (stored := header["quantity"]) is not None:
        terms = [from_factors(used) for used in stored["factors"]]
        quantity = Expansion(
            terms, stored["coefficients"], laws, required, stored["error_estimate"]
        )
    plain = ("status", "message", "settings", "safeguards", "unseen_error", "warnings")
    return Record(
        **{key: header[key] for key in plain},
        history=History([Level(**row) for row in header["history"]], comm),
        space=space,
        indices=indices,
        distributions=laws[: header["solution_parameters"]],
        required=required,
        fields=[np.ascontiguousarray(values.reshape(-1, len(indices)).T) for values in fields],
        quantity=lambda: quantity,
        cell_indicators=arrays["indicators"][rows],
        expected_errors=tuple(header["expected_errors"]),
        fingerprint=lambda parameters: header["fingerprint"],
    )
