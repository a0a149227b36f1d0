"""A model of a level's memory, so that a run stops before the machine has none left."""

import os
import re
import resource
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from ..errors import LimitError
from ..mesh.grid import Grid
from ..model import Model

#: Where Linux keeps its control groups, by which containers and batch jobs limit memory.
_CGROUPS = Path("/sys/fs/cgroup")
#: The file that names this process's groups, in lines "number:controllers:path".
_MEMBERSHIP = Path("/proc/self/cgroup")
#: The environment variables in which launchers say how many ranks this node has.
_RANK_COUNTS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")

# The shares that a run may use: of the memory, which others need too; and of a limit on the address
# space (`ulimit -v`), much of which libraries reserve without using it.
_USABLE_MEMORY = 0.8
_USABLE_ADDRESS_SPACE = 0.5

_BYTES_PER_NONZERO = 12  # of a sparse matrix: a value and its column
# For each load and each column, the bytes of all vectors, per unknown of X and of the detail space.
_BYTES_PER_UNKNOWN = 50
_BYTES_PER_DETAIL_UNKNOWN = 15


class _CellCost(NamedTuple):
    """What one cell needs in a scalar problem, from runs of each kind."""

    #: The unknowns of the solutions' space X, and of the detail space.
    unknowns: float
    detail_unknowns: float
    #: The bytes of the mesh and the solver of A_0.
    mean_bytes: int
    #: The bytes of a solver on the detail space, which not all problems need.
    detail_bytes: int


#: By the mesh's dimension and the elements' degree.
_CELL_COSTS = {
    (2, 1): _CellCost(unknowns=0.5, detail_unknowns=2, mean_bytes=3_000, detail_bytes=6_000),
    (2, 2): _CellCost(unknowns=2, detail_unknowns=8, mean_bytes=16_000, detail_bytes=12_000),
    (3, 1): _CellCost(unknowns=0.2, detail_unknowns=1.5, mean_bytes=4_000, detail_bytes=3_000),
    (3, 2): _CellCost(unknowns=1.5, detail_unknowns=5, mean_bytes=20_000, detail_bytes=12_000),
}


def check_fits(grid: Grid, per_cell: float, basis: str, growth: float = 1) -> None:
    """Raises `LimitError` if a level would not fit in memory. Collective.

    Args:
        grid: The present mesh.
        per_cell: The level's `bytes_per_cell`.
        basis: How the message names the size of the level's basis.
        growth: How many times as many cells the level has.
    """
    available = _available_bytes(grid.comm)
    cells = growth * grid.global_cells
    needed = cells * per_cell
    if needed > available:
        raise LimitError(
            f"{cells:,.0f} cells with {basis} would need about "
            f"{needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB may be used"
        )


def bytes_per_cell(
    model: Model, degree: int, columns: int, of_method: Callable[[float, float], float]
) -> float:
    """A generous estimate of a level's peak memory, for each cell of its mesh.

    Args:
        model: The problem.
        degree: The degree of the level's elements.
        columns: The number of functions of space that each solution has.
        of_method: The method's own bytes for each cell, given those of the mesh with the solver of
            A_0, and those of one matrix.
    """
    dim = model.grid.dim
    cost = _CELL_COSTS[dim, degree]
    one_matrix = _BYTES_PER_NONZERO * cost.unknowns * dim**2  # with about dim^2 nonzeros a row
    matrices = cost.mean_bytes + of_method(cost.mean_bytes, one_matrix)
    if model.scheme(degree).may_need_solve:
        matrices += cost.detail_bytes
    vectors = _BYTES_PER_UNKNOWN * cost.unknowns + _BYTES_PER_DETAIL_UNKNOWN * cost.detail_unknowns
    loads = max(len(model.loads), 2)
    components = model.shape[0] if model.shape else 1
    return components**2 * matrices + components * columns * loads * vectors


def _available_bytes(comm: MPI.Comm) -> float:
    """What all ranks may use together, if each takes as much as the poorest can. Collective."""
    for_this_rank = _USABLE_MEMORY * machine_memory() / ranks_on_node(comm)
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space > 0:  # it is negative if there is no limit
        for_this_rank = min(for_this_rank, _USABLE_ADDRESS_SPACE * address_space)
    return comm.size * comm.allreduce(for_this_rank, op=MPI.MIN)


def ranks_on_node(comm: MPI.Comm) -> int:
    """How many ranks share this node's memory, also those outside `comm`. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    in_comm = hosts.count(hosts[comm.rank])
    if comm.size == MPI.COMM_WORLD.size:
        return in_comm
    # The other ranks cannot be asked, as they do not take part in this call.
    for variable in _RANK_COUNTS:
        if count := re.match(r"\d+", os.environ.get(variable, "")):
            return max(in_comm, int(count.group()))
    return in_comm


def machine_memory() -> float:
    """The bytes of this machine, or of its container or batch job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # it may be missing, or say "max"
            limits.append(int(path.read_text()))
    return float(min(limits))


def _limit_files() -> list[Path]:
    """The files that may limit this process's memory, under either version of control groups."""
    files = [*_limit_files_of(Path(), version=2), *_limit_files_of(Path(), version=1)]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            if not controllers:
                files += _limit_files_of(group, version=2)
            elif "memory" in controllers.split(","):
                files += _limit_files_of(group, version=1)
    return files


def _limit_files_of(group: Path, version: int) -> list[Path]:
    """The limits of a control group and of all above it, one of which may be a batch job's."""
    groups = [group, *group.parents]
    if version == 2:
        return [_CGROUPS / folder / "memory.max" for folder in groups]
    return [_CGROUPS / "memory" / folder / "memory.limit_in_bytes" for folder in groups]
