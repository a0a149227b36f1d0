"""Saving and loading results. `docs/formats.md` describes the contents."""

import os
from collections.abc import Hashable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import compat
from ..adaptivity.history import History, Level
from ..adaptivity.result import Result
from ..arrays import Floats
from ..errors import InputError
from ..galerkin.solution_field import SolutionField
from ..parallel import on_root, share
from ..spatial import simplex
from ..spatial.grid import Grid, lasting, mesh_arrays
from ..spatial.space import Space
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import Expansion
from ..stochastic.indices import IndexSet
from ..version import __version__
from . import array_file

CHECKPOINT_NAME = "checkpoint.sgfem"


def save(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """See `Result.save`."""
    space, path = result.primal._space, Path(path)
    grid, block, count = space.grid, space.block, len(result.indices)
    if not overwrite and on_root(grid.comm, path.exists):
        raise InputError(f"{path} exists already; pass overwrite=True to replace it")
    cells, points = mesh_arrays(grid.mesh, grid.comm)
    arrays = {
        "points": points,
        "cells": cells.astype(np.int64),
        "cell_nodes": (space.halo.numbers[::block] // block)[space.cell_nodes].astype(np.int64),
        "indicators": result._cell_indicators,
        **{f"data_{position}": values for position, values in enumerate(grid.data.values())},
    }
    for name, field in (("primal", result.primal), ("dual", result.dual)):
        if field is not None:
            arrays[name] = field._values.T.reshape(-1, block, count)
    laws, quantity = result.primal.distributions, result.quantity
    distinct = list(dict.fromkeys(laws))
    header = {
        "written_by": __version__,
        "status": result.status,
        "message": result.message,
        "settings": dict(result.settings),
        "history": [asdict(row) for row in result.history],
        "degree": space.basis.degree,
        "shape": space.shape,
        "indices": list(result.indices),
        "distributions": [
            {
                "spec": d._spec,
                "support": d.support,
                "alpha": d._alpha.tolist(),
                "beta": d._beta.tolist(),
            }
            for d in distinct
        ],
        "parameters": [distinct.index(law) for law in laws],
        "quantity": quantity
        and {"indices": quantity.indices, "coefficients": quantity.coefficients.tolist()},
        "tags": {kind: list(groups.items()) for kind, groups in grid.groups.items()},
        "expected_errors": result._expected_errors,
        "fingerprint": result._fingerprint(result.indices.num_parameters),
    }
    array_file.write(path, grid.comm, header, arrays)


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a saved result, or the checkpoint in an output folder, on any number of ranks.

    Collective. It needs no `Problem`, and runs no code from the file.
    """
    path, comm = Path(path), lasting(comm)
    if on_root(comm, path.is_dir):
        path /= CHECKPOINT_NAME
    header, arrays = array_file.read(path, comm)
    try:
        return _result(header, arrays, comm)
    except KeyError as error:
        raise array_file.damaged(path, f"it lacks {error}") from None


def _result(header: dict[str, Any], arrays: dict[str, Floats], comm: MPI.Comm) -> Result:
    cells, points = (arrays[name][share(comm, len(arrays[name]))] for name in ("cells", "points"))
    mesh = compat.create_mesh(comm, cells, points)
    rows = mesh.topology.original_cell_index
    stored = [values[rows] for name, values in arrays.items() if name.startswith("data_")]
    keys: list[Hashable] = ["cell_tag", "facet_tag", "exterior", "stretch", *range(4, len(stored))]
    groups = {
        kind: {tag: tuple(values) for tag, values in pairs}
        for kind, pairs in header["tags"].items()
    }
    grid = Grid(mesh, comm, groups, dict(zip(keys, stored, strict=True)))
    space = Space(grid, simplex.basis(grid.dim, header["degree"]), tuple(header["shape"]))
    home_cells, positions = space.homes()
    nodes = arrays["cell_nodes"][rows[home_cells], positions]
    distinct = [
        Distribution(
            law["spec"], tuple(law["support"]), np.array(law["alpha"]), np.array(law["beta"])
        )
        for law in header["distributions"]
    ]
    laws, indices = [distinct[i] for i in header["parameters"]], IndexSet(header["indices"])

    def field(name: str) -> SolutionField:
        values = np.ascontiguousarray(arrays[name][nodes].reshape(-1, len(indices)).T)
        return SolutionField(space, indices, laws, values)

    quantity = header["quantity"]
    return Result(
        header["status"],
        header["message"],
        History([Level(**row) for row in header["history"]], comm),
        field("primal"),
        field("dual") if "dual" in arrays else None,
        quantity
        and Expansion(list(map(tuple, quantity["indices"])), quantity["coefficients"], laws),
        header["settings"],
        arrays["indicators"][rows],
        tuple(header["expected_errors"]),
        lambda parameters: header["fingerprint"],
    )
