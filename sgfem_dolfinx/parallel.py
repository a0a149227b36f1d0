"""What the package needs from MPI beyond DOLFINx: shared errors, warnings and row exchanges."""

import functools
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from .arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from dolfinx.common import IndexMap
    from tqdm import tqdm

T = TypeVar("T")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    no_rank = comm.size
    first_failed = comm.allreduce(no_rank if failure is None else comm.rank, op=MPI.MIN)
    if first_failed == no_rank:
        return
    if failure is not None and comm.rank == first_failed:
        comm.bcast(_portable(failure), root=first_failed)
        raise failure  # the original, with its traceback
    raise comm.bcast(None, root=first_failed)


def _portable(error: Exception) -> Exception:
    """A copy of the error that can be sent to other ranks, or else one with its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give every rank its value or its error. Collective."""
    with collective(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value)


_LASTING = [MPI.COMM_SELF, MPI.COMM_WORLD]


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that does not die with a mesh; one for each group of ranks.

    Collective.
    """
    for known in _LASTING:
        if MPI.Comm.Compare(comm, known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    duplicate = comm.Dup()
    _LASTING.append(duplicate)
    return duplicate


def warn(message: str, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Issue a Python warning, from the first rank of `comm` only. Not collective.

    All of the package's warnings are issued here. They point at the caller's caller.
    """
    if comm.rank == 0:
        warnings.warn(message, stacklevel=3)


def announce(comm: MPI.Comm, message: str, kept: list[str]) -> None:
    """`warn` where all ranks take part, and add the message to `kept` if it is new. Collective."""
    with collective(comm):  # a filter may make the warning an error, which all ranks must raise
        warn(message, comm)
    if message not in kept:
        kept.append(message)


def progress_bar(comm: MPI.Comm, solves: int, task: str) -> "tqdm":
    """A bar for so many solves. The first rank shows it, on a terminal or in a notebook."""
    from tqdm import tqdm

    is_in_notebook = "ipykernel" in sys.modules
    is_watched = is_in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=solves,
        desc=task,
        unit="solve",
        leave=False,
        file=sys.stdout if is_in_notebook else sys.stderr,  # which a notebook shows as an error
        disable=not (comm.rank == 0 and is_watched),
    )


def total(comm: MPI.Comm, values: ArrayLike | Sequence[ArrayLike], op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce an array entry by entry over the ranks. Collective."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def largest(comm: MPI.Comm, values: Floats) -> float:
    """The largest absolute value on any rank, or 0. Collective."""
    return comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)


def distinct_values(comm: MPI.Comm, values: np.ndarray) -> set:
    """The values that any rank has. Collective."""
    return set(comm.allreduce(np.unique(values).tolist()))


def first_row(comm: MPI.Comm, rows: int) -> int:
    """The global number of this rank's first row, given its number of rows. Collective."""
    rows_before = comm.exscan(rows)  # None on rank 0
    return 0 if rows_before is None else rows_before


def share(comm: MPI.Comm, count: int) -> Ints:
    """This rank's numbers, when `count` rows are dealt out in equal ranges."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


class Exchange:
    """Access to rows of an array that is spread over the ranks in consecutive ranges.

    It makes no communicator, of which MPICH has only 2,048. All methods are collective.

    Args:
        comm: The ranks.
        owned: The number of rows that this rank holds.
        wanted: The global numbers of the rows that this rank asks for.
    """

    def __init__(self, comm: MPI.Comm, owned: int, wanted: Ints) -> None:
        ends = np.cumsum(comm.allgather(owned))
        owners = np.searchsorted(ends, wanted, side="right")
        self._comm = comm
        # The order that sorts the wanted rows by their owners.
        self._order = np.argsort(owners, kind="stable")
        # By rank, how many rows we ask of it, and how many it asks of us.
        self._asked = np.bincount(owners, minlength=comm.size)
        self._served = np.array(comm.alltoall(self._asked.tolist()))
        self._all_local = comm.allreduce(bool(np.all(owners == comm.rank)), op=MPI.LAND)
        requests = np.asarray(wanted, dtype=np.int64)[self._order]
        first_owned = ends[comm.rank] - owned
        #: The local rows that are asked for, once for each request.
        self.rows = self._swap(requests, self._asked, self._served) - first_owned

    def _swap(self, rows: Floats, sent: Ints, received: Ints) -> Floats:
        """Send the next `sent[r]` of the `rows` to each rank r, and return those that arrive."""
        if self._all_local:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result

    def pull(self, owned: Floats) -> Floats:
        """The wanted rows, in the order in which they were asked for."""
        if self._all_local:
            return np.take(owned, self.rows, axis=0)
        answers = self._swap(owned[self.rows], self._served, self._asked)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def push(self, contributions: Floats, owned: Floats) -> None:
        """Add one contribution for each wanted row to its owner's array."""
        arrivals = self._swap(contributions[self._order], self._asked, self._served)
        np.add.at(owned, self.rows, arrivals)


class Halo:
    """The owned and ghost entries of a DOLFINx index map, along the last axis of arrays.

    Local arrays list the `owned` entries first and have `size` entries. All is collective.

    Args:
        comm: The ranks.
        index_map: The map of the nodes.
        block: The number of consecutive entries for each node.
    """

    def __init__(self, comm: MPI.Comm, index_map: "IndexMap", block: int = 1) -> None:
        ghosts = (block * index_map.ghosts[:, None] + np.arange(block)).ravel()
        self.comm = comm
        self.owned: int = block * index_map.size_local
        self.size: int = self.owned + len(ghosts)
        first_node, _ = index_map.local_range
        #: The global number of each local entry.
        self.numbers = np.append(block * first_node + np.arange(self.owned), ghosts)
        self._exchange = Exchange(comm, self.owned, ghosts)

    def shared(self) -> Mask:
        """Which local entries another rank has too. Not collective."""
        mask = np.arange(self.size) >= self.owned
        mask[self._exchange.rows] = True
        return mask

    def spread(self, owned: Floats) -> Floats:
        """Extend owned values by the values of the ghosts."""
        if self.comm.size == 1:
            return owned
        return np.concatenate([owned, self._exchange.pull(owned.T).T], axis=-1)

    def collect(self, local: Floats) -> Floats:
        """Add the ghosts' values to their owners', in place, and return the owned part."""
        owned = local[..., : self.owned]
        if self.comm.size > 1:
            self._exchange.push(local[..., self.owned :].T, owned.T)
        return owned

    def summed(self, local: Floats) -> Floats:
        """For each local entry, the sum over all ranks that have it."""
        return self.spread(self.collect(local.astype(np.float64)))


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread_per_rank() -> Iterator[None]:
    """Keep ranks from fighting over cores, unless the user has set a thread count."""
    user_settings = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    if user_settings or MPI.COMM_WORLD.size == 1:
        yield
    else:
        with _thread_pools().limit(limits=1):
            yield
