"""Marking rules: pure functions `rule(indicators, theta, comm) -> mask`.

`indicators` holds this rank's squared indicators. A rule is collective on `comm`, gathers
nothing, and marks indicators that tie, to within `1e-7`, all together: neither numbering nor
rounding decides. theta = 0 marks nothing and theta = 1 everything.
"""

from mpi4py import MPI

import numpy as np

from .arrays import Floats, Mask
from .parallel import total

__all__ = ["doerfler", "largest", "maximum"]

_TIE = 1e-7


def doerfler(indicators: Floats, theta: float, comm: MPI.Comm = MPI.COMM_SELF) -> Mask:
    """The fewest largest indicators that hold the share `theta` of their sum."""
    if theta in (0, 1):
        return np.full(len(indicators), theta == 1)
    values = np.sort(indicators)
    bulk = theta * comm.allreduce(values.sum()) * (1 - _TIE)
    return _at_least(indicators, _threshold(values, values, bulk, comm))


def maximum(indicators: Floats, theta: float, comm: MPI.Comm = MPI.COMM_SELF) -> Mask:
    """The indicators whose root is at least `1 - theta` times the largest root."""
    if theta in (0, 1):
        return np.full(len(indicators), theta == 1)
    peak = comm.allreduce(indicators.max(initial=0), op=MPI.MAX)
    return _at_least(indicators, (1 - theta) ** 2 * peak)


def largest(indicators: Floats, count: int, comm: MPI.Comm = MPI.COMM_SELF) -> Mask:
    """The `count` largest indicators that are not zero."""
    values = np.sort(indicators)
    return _at_least(indicators, _threshold(values, np.ones(len(values)), count, comm))


def _at_least(indicators: Floats, threshold: float) -> Mask:
    return (indicators >= threshold * (1 - _TIE)) & (indicators > 0)


def _threshold(values: Floats, weights: Floats, target: float, comm: MPI.Comm) -> float:
    """The largest t at which the weights of the sorted `values` >= t still reach `target`.

    Positive floats are ordered like their bits, so eight reductions find t byte by byte.
    """
    if target <= 0:
        return np.inf
    above = np.append(np.cumsum(weights[::-1])[::-1], 0)
    bits, found = np.abs(values, dtype=np.float64).view(np.uint64), np.uint64(0)
    for shift in range(56, -8, -8):
        trials = found + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        reached = total(comm, above[np.searchsorted(bits, trials)]) >= target
        found = trials[max(int(reached.sum()) - 1, 0)]
    return float(found.view(np.float64))
