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

_TIE = 1e-7  # indicators that differ by less than this fraction are equal but for rounding


def doerfler(indicators: Floats, theta: float, comm: MPI.Comm = MPI.COMM_SELF) -> Mask:
    """Mark the fewest largest indicators that hold a given fraction of their sum. Collective.

    Args:
        indicators: This rank's squared indicators.
        theta: The fraction, from 0 to 1.
        comm: The ranks over which the indicators are spread.
    """
    if theta in (0, 1):
        return np.full(len(indicators), theta == 1)
    values = np.sort(indicators)
    bulk = theta * comm.allreduce(values.sum()) * (1 - _TIE)
    return _at_least(indicators, _threshold(values, weights=values, target=bulk, comm=comm))


def maximum(indicators: Floats, theta: float, comm: MPI.Comm = MPI.COMM_SELF) -> Mask:
    """Mark the indicators whose root is at least `1 - theta` times the largest root. Collective.

    Args:
        indicators: This rank's squared indicators.
        theta: From 0 to 1; a larger value marks more.
        comm: The ranks over which the indicators are spread.
    """
    if theta in (0, 1):
        return np.full(len(indicators), theta == 1)
    peak = comm.allreduce(indicators.max(initial=0), op=MPI.MAX)
    return _at_least(indicators, (1 - theta) ** 2 * peak)


def largest(indicators: Floats, count: int, comm: MPI.Comm = MPI.COMM_SELF) -> Mask:
    """Mark a given number of the largest indicators that are not zero. Collective.

    Args:
        indicators: This rank's squared indicators.
        count: How many to mark on all ranks together. Ties may add to it.
        comm: The ranks over which the indicators are spread.
    """
    values = np.sort(indicators)
    threshold = _threshold(values, weights=np.ones(len(values)), target=count, comm=comm)
    return _at_least(indicators, threshold)


def _at_least(indicators: Floats, threshold: float) -> Mask:
    return (indicators >= threshold * (1 - _TIE)) & (indicators > 0)


def _threshold(values: Floats, weights: Floats, target: float, comm: MPI.Comm) -> float:
    """The largest t at which the weights of the sorted `values` >= t still reach `target`.

    Positive floats are ordered like their bits, so eight reductions find t byte by byte.
    """
    if target <= 0:
        return np.inf
    weight_from = np.append(np.cumsum(weights[::-1])[::-1], 0)  # [i] is the sum of weights[i:]
    value_bits = np.abs(values, dtype=np.float64).view(np.uint64)
    threshold_bits = np.uint64(0)
    for shift in range(56, -8, -8):  # the highest byte first
        trials = threshold_bits + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        weight_by_trial = total(comm, weight_from[np.searchsorted(value_bits, trials)])
        num_reaching = int(np.count_nonzero(weight_by_trial >= target))
        threshold_bits = trials[max(num_reaching - 1, 0)]
    return float(threshold_bits.view(np.float64))
