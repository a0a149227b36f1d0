"""Halves clusters of points that are spread over the ranks, whatever the partition."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..parallel import total

_TINY = 1e-300  # keeps an empty cluster from dividing by zero
_ROUNDING = 1e-9  # so that rounding does not split a cluster of equal points


class Halves(NamedTuple):
    """Where each cluster would be cut."""

    #: Which of this rank's points lie past their cluster's mean, along its widest coordinate.
    is_upper: Mask
    #: For each cluster, its mass times the sum of its coordinates' variances.
    spreads: Floats


def halves(
    comm: MPI.Comm, coordinates: Floats, masses: Floats, labels: Ints, num_clusters: int
) -> Halves:
    """`coordinates` is (axes, points), and `labels` has each point's cluster. Collective."""
    cluster_masses = total(comm, np.bincount(labels, masses, num_clusters)) + _TINY

    def cluster_means(values: Floats) -> Floats:
        return total(comm, sums_by_cluster(values, masses, labels, num_clusters)) / cluster_masses

    means = cluster_means(coordinates)
    offsets = coordinates - means[:, labels]
    variances = cluster_means(offsets**2)
    widest = variances.argmax(axis=0)
    is_upper = offsets[widest[labels], np.arange(len(labels))] > _ROUNDING
    can_be_cut = total(comm, np.bincount(labels, is_upper, num_clusters)) > 0
    return Halves(is_upper, np.where(can_be_cut, cluster_masses * variances.sum(axis=0), 0.0))


def sums_by_cluster(values: Floats, masses: Floats, labels: Ints, num_clusters: int) -> Floats:
    """For values (rows, points), the sums of mass times value on this rank: (rows, clusters)."""
    sums = [np.bincount(labels, masses * row, num_clusters) for row in values]
    return np.array(sums, dtype=float).reshape(len(values), num_clusters)
