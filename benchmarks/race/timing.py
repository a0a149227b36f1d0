"""A race's entries, and their times."""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Entry(NamedTuple):
    seconds: float
    #: The true error of each statistic that the race is for.
    error: Any
    how: str
    #: Runs it once more, and returns the seconds.
    repeat: Callable[[], float]


def timed(repeat: Callable[[], float], error: Any, how: str, repeats: int = 5) -> Entry:
    """An entry with a first time, which is good enough to choose among settings."""
    return Entry(statistics.median(repeat() for _ in range(repeats)), error, how, repeat)


def timed_in_turns(entries: dict[str, Entry], rounds: int = 21) -> dict[str, Entry]:
    """The medians of some rounds, so that a slow spell of the machine falls on all alike."""
    times = [[entry.repeat() for entry in entries.values()] for _ in range(rounds)]
    return {
        name: entry._replace(seconds=float(seconds))
        for (name, entry), seconds in zip(entries.items(), np.median(times, axis=0), strict=True)
    }
