"""Checkpoints during a run, and the signals that end one early."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from mpi4py import MPI

from ..record import Record
from .contents import write_record

_TIME_FRACTION = 0.05  # the fraction of a run's time that its checkpoints may take
_SMALL_WRITE_DOFS = 10_000  # a write of fewer unknowns is taken to cost as much as one of these


class Autosave:
    """Saves the first level, and later ones as often as 5% of the run's time allows."""

    def __init__(self, path: Path | None, comm: MPI.Comm) -> None:
        self._path = path  # None saves nothing
        self.comm = comm
        self._start = time.perf_counter()
        self._seconds_spent = 0.0
        self._last_write_seconds = 0.0
        self._last_write_dofs = 1

    def offer(self, record: Record) -> None:
        """Save the record if there is time for it. Collective."""
        growth = record.history[-1].dofs / self._last_write_dofs
        # Small writes cost the same whatever their size, so growth counts by its root only.
        expected = self._last_write_seconds * growth**0.5
        budget = _TIME_FRACTION * (time.perf_counter() - self._start)
        if self.comm.bcast(self._seconds_spent + expected <= budget):
            self.save(record)

    def save(self, record: Record) -> None:
        """Save the record now. Collective."""
        if self._path is None:
            return
        record.level.fingerprint()  # costs once, so it must not be timed
        start = time.perf_counter()
        write_record(record, self._path)
        self._last_write_seconds = time.perf_counter() - start
        self._last_write_dofs = max(record.history[-1].dofs, _SMALL_WRITE_DOFS)
        self._seconds_spent += self._last_write_seconds


@contextmanager
def deferred_signals(comm: MPI.Comm) -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in a list, so that all ranks can stop together after a level.

    On a single rank, a second Ctrl-C interrupts at once.
    """
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if received and number == signal.SIGINT and comm.size == 1:
            raise KeyboardInterrupt
        received.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
