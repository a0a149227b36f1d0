"""Lets a sweep keep any number of results, although MPICH has only 2,048 communicators.

A mesh and its spaces take about ten, and so does a problem. Only the latest levels keep theirs.
Older ones are *packed*: their space becomes plain arrays, and their problem its fingerprint.
"""

import gc
import weakref
from collections import defaultdict
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..assembly.own_space import OwnSpace
from ..assembly.space import Space
from ..errors import InputError
from ..parallel import total
from .packed_space import PackedSpace

#: A fingerprint: for each part of a problem, groups of numbers. A group is compared relative to its
#: largest number.
Prints = dict[str, list[list[float]]]
#: Gives a problem's, for a solution in so many parameters.
Fingerprinter = Callable[[int], Prints]

#: When more levels than this hold communicators, the older half is packed.
MOST_UNPACKED = 32

#: The levels that hold communicators, oldest first, by the handle of their lasting communicator.
_unpacked: defaultdict[int, list[weakref.ref["KeptLevel"]]] = defaultdict(list)


class KeptLevel:
    """The parts of a `Record` that hold communicators. Making one is collective.

    Args:
        space: The space of the solutions.
        fingerprint: Computes the numbers that tell the problem from others. That takes time, and
            few runs need it.
    """

    def __init__(self, space: Space | OwnSpace, fingerprint: Callable[[], Prints]) -> None:
        self.cells = space.global_cells
        self.is_own = isinstance(space, OwnSpace)
        self._space: Space | OwnSpace | PackedSpace = space
        #: The way to compute it; once packed, the numbers or the reason why there are none.
        self._fingerprint: Callable[[], Prints] | Prints | str = fingerprint
        if isinstance(space, Space):  # a script's own space is the script's to keep or to drop
            _admit(self, space.comm)

    def space(self) -> Space | OwnSpace:
        """The space. Collective if it is packed, which it is on all ranks or on none."""
        if not isinstance(self._space, PackedSpace):
            return self._space
        space = self._space.unpacked()
        self._space = space
        _admit(self, space.grid.comm)
        return space

    def fingerprint(self) -> Prints:
        """The problem's fingerprint; `InputError` if packing could not keep it. Collective."""
        if isinstance(self._fingerprint, str):
            raise InputError(self._fingerprint)
        return self._fingerprint() if callable(self._fingerprint) else self._fingerprint

    def pack(self, is_on_all_ranks: bool) -> None:
        """Let go of the mesh and of the problem. Collective if all ranks still have this level."""
        assert isinstance(self._space, Space)
        self._space = PackedSpace(self._space)
        if not is_on_all_ranks:
            self._fingerprint = "some ranks no longer have this result"
        elif callable(self._fingerprint):
            try:
                self._fingerprint = self._fingerprint()
            except Exception as error:  # an old problem's callables must not stop another run
                self._fingerprint = f"this result's problem could no longer be evaluated: {error}"


def _admit(newest: KeptLevel, comm: MPI.Comm) -> None:
    """Note a level that holds communicators, and pack old ones if need be. Collective.

    Ranks may drop a result at different times, so they first agree on which are left.
    """
    references = _unpacked[comm.py2f()]
    references.append(weakref.ref(newest))
    if len(references) <= MOST_UNPACKED:
        return
    levels = [reference() for reference in references]
    ranks_holding = total(comm, [level is not None for level in levels])
    in_use = np.flatnonzero(ranks_holding).tolist()
    num_to_pack = 0
    if len(in_use) > MOST_UNPACKED:
        num_to_pack = len(in_use) - MOST_UNPACKED // 2
    references[:] = [references[position] for position in in_use[num_to_pack:]]
    for position in in_use[:num_to_pack]:
        level = levels[position]
        if level is not None:
            level.pack(is_on_all_ranks=ranks_holding[position] == comm.size)
    if num_to_pack > 0:
        gc.collect()  # a problem refers to itself, and Python may not look for hundreds of runs
