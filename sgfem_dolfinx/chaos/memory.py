"""A model of a level's memory, so that a run stops before the machine has none left."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ..errors import LimitError
from ..mesh.grid import Grid
from ..model import Model
from ..stochastic.indices import IndexSet
from .operator import Variant

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
#: Where launchers say how many ranks this node has.
_NEIGHBOURS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")


def _limit_files() -> list[Path]:
    """Those of this process's control group and of all above it, as a batch job's is one."""
    unified, separate = (_CGROUPS, "memory.max"), (_CGROUPS / "memory", "memory.limit_in_bytes")
    groups = [(unified, Path()), (separate, Path())]
    with suppress(OSError, ValueError):
        for _, kinds, name in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            if not kinds or "memory" in kinds.split(","):
                groups.append((separate if kinds else unified, Path(name.lstrip("/"))))
    return [root / each / file for (root, file), own in groups for each in (own, *own.parents)]


def machine_memory() -> float:
    """The bytes of this machine, or of its container or batch job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return float(min(limits))


def ranks_on_node(comm: MPI.Comm) -> int:
    """How many share this node's memory, also those outside `comm`. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    own = hosts.count(hosts[comm.rank])
    if comm.size == MPI.COMM_WORLD.size:
        return own
    told = (re.match(r"\d+", os.environ.get(name, "")) for name in _NEIGHBOURS)
    return max(own, next((int(found[0]) for found in told if found), 0))


def bytes_per_cell(model: Model, variant: Variant, degree: int, indices: IndexSet) -> float:
    """A generous estimate of the peak, from runs of each kind."""
    dim, block = model.grid.dim, model.shape[0] if model.shape else 1
    # For each cell: unknowns of X and of Y; bytes for the mesh and A_0's solver; for Y's solver.
    coarse, fine, base, enriched = {
        (2, 1): (0.5, 2, 3_000, 6_000),
        (2, 2): (2, 8, 16_000, 12_000),
        (3, 1): (0.2, 1.5, 4_000, 3_000),
        (3, 2): (1.5, 5, 20_000, 12_000),
    }[dim, degree]
    own = variant.operator.bytes_per_cell(model, indices, base, 12 * coarse * dim**2)
    matrices = base + own + enriched * model.scheme(degree).needs_solve
    return block**2 * matrices + block * len(indices) * max(len(model.loads), 2) * (
        50 * coarse + 15 * fine
    )


def check_memory(
    model: Model,
    variant: Variant,
    indices: IndexSet,
    grid: Grid,
    *,
    growth: float = 1,
    degree: int | None = None,
) -> None:
    """Raise `LimitError` if a level with `growth` times the cells would not fit. Collective."""
    comm = grid.comm
    available = 0.8 * machine_memory() / ranks_on_node(comm)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        available = min(available, 0.5 * address_space)
    available = comm.size * comm.allreduce(available, op=MPI.MIN)
    cells = growth * grid.global_cells
    if (
        needed := cells * bytes_per_cell(model, variant, degree or model.degree, indices)
    ) > available:
        raise LimitError(
            f"{cells:,.0f} cells with {len(indices)} indices would need about "
            f"{needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB may be used"
        )
