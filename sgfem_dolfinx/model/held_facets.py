"""Which boundary facets a `dirichletbc` means, given only the nodes that it fixes.

A facet whose nodes are all fixed is *covered*. It need not be meant: with degree 1 its neighbours
may hold all its nodes. So the boundary is cut into *sides*, at sharp ridges and wherever the tags
or the forms' boundary terms change, and the covered facets of a side that hang together are a
*patch*.

| A patch | is |
|---|---|
| with a fixed node that no other has | held |
| else, if its side goes on with free facets | free |
| else, if a boundary term is written for it | free |
| else | held, but in doubt |
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import fitted
from ..arrays import Floats, Ints, Mask
from .boundary_terms import BoundaryTerm


class Facets(NamedTuple):
    """Boundary facets, along the first axis of each array."""

    #: The global numbers of their nodes, the vertices first.
    nodes: Ints
    #: Which of those nodes the condition fixes.
    is_fixed: Mask
    #: Outward, of length 1: (facets, dim).
    normals: Floats
    #: Their tags and the like, (facets, labels). Facets of one side have equal rows.
    labels: Ints


class Decision(NamedTuple):
    """Masks over the facets."""

    is_held: Mask
    #: The held facets that may as well be meant to be free.
    is_doubtful: Mask


def decide(
    comm: MPI.Comm, facets: Facets, held_inside: Ints, terms: Sequence[BoundaryTerm], component: int
) -> Decision:
    """The rule above for this rank's boundary facets, whatever the partition. Collective.

    Args:
        comm: The mesh's communicator.
        facets: This rank's boundary facets.
        held_inside: The nodes of the facets inside the domain that the condition holds.
        terms: The forms' integrals over ds.
        component: The component of the solution that the condition fixes.
    """
    # Every rank decides for all facets of the mesh that have a fixed node: the *near* ones.
    is_near = facets.is_fixed.any(axis=1)
    near_by_rank = comm.allgather(Facets(*(array[is_near] for array in facets)))
    near = Facets(*map(np.concatenate, zip(*near_by_rank, strict=True)))
    owners = np.repeat(np.arange(comm.size), [len(of_rank.nodes) for of_rank in near_by_rank])
    held_inside = np.concatenate(comm.allgather(held_inside))

    is_covered = near.is_fixed.all(axis=1)
    neighbours = _neighbours_on_a_side(near)
    patches = _patches(neighbours, is_covered)

    def whole_patches(mask: Mask) -> Mask:
        return is_covered & np.isin(patches, patches[mask])

    is_needed = whole_patches(_has_unshared_node(near.nodes, patches, is_covered, held_inside))
    is_spare = is_covered & ~is_needed
    is_free = is_spare & whole_patches(neighbours @ ~is_covered)
    deciding_terms = terms if (is_spare & ~is_free).any() else ()  # asking one may compile it
    for term in deciding_terms:
        acts_here = term.acts(component)
        acts = np.concatenate(comm.allgather(acts_here[is_near]))
        # A term that is a formula may have reached the patch on its way to some free facets.
        acts_on_free = comm.allreduce(np.any(acts_here & ~facets.is_fixed.all(axis=1)), op=MPI.LOR)
        if not (acts & is_needed).any() and (term.is_tagged or not acts_on_free):
            is_free |= is_spare & acts
    # Patches that share their nodes only with each other cannot all be free.
    held_nodes = np.append(near.nodes[is_covered & ~is_free], held_inside)
    is_free &= ~whole_patches(~np.isin(near.nodes, held_nodes).all(axis=1))

    def on_this_rank(mask: Mask) -> Mask:
        result = np.zeros(len(is_near), dtype=bool)
        result[is_near] = mask[owners == comm.rank]
        return result

    return Decision(on_this_rank(is_covered & ~is_free), on_this_rank(is_spare & ~is_free))


def _neighbours_on_a_side(facets: Facets) -> sparse.csr_array:
    """Which pairs of facets share a ridge and a side: (facets, facets)."""
    count, dim = facets.normals.shape
    corners = list(itertools.combinations(range(dim), dim - 1))
    ridges = np.sort(facets.nodes[:, corners], axis=2).reshape(-1, dim - 1)
    order = np.lexsort(ridges.T)
    is_repeated = (ridges[order[1:]] == ridges[order[:-1]]).all(axis=1)
    first, second = order[:-1][is_repeated] // dim, order[1:][is_repeated] // dim
    cosines = np.sum(facets.normals[first] * facets.normals[second], axis=1)
    is_smooth = cosines > np.cos(fitted.SHARP_ANGLE)
    is_alike = (facets.labels[first] == facets.labels[second]).all(axis=1)
    first, second = first[is_smooth & is_alike], second[is_smooth & is_alike]
    pairs = (np.append(first, second), np.append(second, first))
    return sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs), (count, count))


def _patches(neighbours: sparse.csr_array, is_covered: Mask) -> Ints:
    """The number of each facet's patch; -1 if it is not covered."""
    covered = np.flatnonzero(is_covered)
    patches = np.full(len(is_covered), -1)
    patches[covered] = connected_components(neighbours[covered][:, covered])[1]
    return patches


def _has_unshared_node(nodes: Ints, patches: Ints, is_covered: Mask, held_inside: Ints) -> Mask:
    """Which facets have a node that lies in one patch alone."""
    pairs = np.stack(np.broadcast_arrays(nodes, patches[:, None]), axis=2)[is_covered]
    distinct_pairs = np.unique(pairs.reshape(-1, 2), axis=0)
    covered_nodes, patch_counts = np.unique(distinct_pairs[:, 0], return_counts=True)
    unshared = np.setdiff1d(covered_nodes[patch_counts == 1], held_inside)
    return np.isin(nodes, unshared).any(axis=1)
