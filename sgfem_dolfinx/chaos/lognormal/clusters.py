"""Shortens a weighted sum of a log-normal field's values, by merging points that are alike.

The sum is that of w_p exp(t_p . y - |t_p|^2 / 2) over the quadrature points p of all ranks, where
t_p is the vector of the modes' values at p. Points with nearly the same t_p form a *cluster*, which
stands for them with the sum of their weights and with their mean t. Distances between the t_p are
judged by their *projections* on a few random directions, as all t_p at once may not fit in memory.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ... import fitted
from ...arrays import Floats
from ...parallel import collective, total
from ...system.halving import halves, sums_by_cluster


class Clusters(NamedTuple):
    """The shortened sum; the same on all ranks."""

    #: (clusters,), none of them zero.
    weights: Floats
    #: The mean t of each, weighted by |w|: (modes, clusters).
    modes: Floats


def clustered(
    comm: MPI.Comm, weights: Floats, mode_batches: Callable[[], Iterator[Floats]], num_modes: int
) -> Clusters:
    """Some thousand clusters, which do not depend on the partition. Collective.

    They start as two, the points of positive weight and the others, so that no weights cancel
    within one. Then each round halves each cluster.

    Args:
        comm: The ranks that have the points.
        weights: w at this rank's points, (points,).
        mode_batches: Yields t at those points in order, as arrays (modes, some points). It is
            called twice.
        num_modes: The length of t.
    """
    num_directions = min(num_modes, fitted.CLUSTER_DIRECTIONS)
    directions = np.random.default_rng(0).normal(size=(num_directions, num_modes))
    with collective(comm):
        projections = np.hstack([directions @ batch for batch in mode_batches()])

    masses = np.abs(weights)
    labels = np.where(weights > 0, 1, 0)  # each point's cluster
    num_clusters = 2
    for _ in range(fitted.CLUSTER_SPLITS):
        is_upper = halves(comm, projections, masses, labels, num_clusters).is_upper
        labels = np.where(is_upper, 2 * labels + 1, 2 * labels)
        num_clusters *= 2

    mode_sums = np.zeros((num_modes, num_clusters))
    start = 0
    with collective(comm):
        for batch in mode_batches():
            points = slice(start, start + batch.shape[1])
            mode_sums += sums_by_cluster(batch, masses[points], labels[points], num_clusters)
            start = points.stop
    cluster_weights = total(comm, np.bincount(labels, weights, num_clusters))
    is_used = cluster_weights != 0
    mean_modes = total(comm, mode_sums)[:, is_used] / np.abs(cluster_weights[is_used])
    return Clusters(weights=cluster_weights[is_used], modes=mean_modes)
