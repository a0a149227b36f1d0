"""Sobol indices of *groups*: inputs that depend on each other, or the modes of one field.

With orthonormal polynomials in independent variables, a group causes alone the c_nu^2 of the nu
that use no other parameter, and it takes part in those of all nu that use it.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Mask
from .indices import Index, factors
from .laws import Copula


class SobolIndex(NamedTuple):
    """Two fractions of a quantity's variance."""

    #: What an input, or a group of them, causes alone.
    first: float
    #: That in which it takes part.
    total: float


def groups_of(names: Sequence[str], copula: Copula, named: int | None) -> dict[str, list[int]]:
    """By label, the positions of each group's parameters.

    The modes of a field follow the `named` parameters, and are called K_1, K_2, ... If that number
    is None, they count one by one.
    """
    labels = list(names)
    for group in copula.groups():
        for position in group:
            labels[position] = f"({', '.join(names[member] for member in group)})"
    for position in range(len(names) if named is None else named, len(names)):
        field = names[position].rpartition("_")[0]
        labels[position] = "the coefficient" if field == "y" else field
    groups: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        groups.setdefault(label, []).append(position)
    return groups


def dependent_on(position: int, copula: Copula) -> list[int]:
    """A parameter's position, with those of all that it depends on."""
    return next((group for group in copula.groups() if position in group), [position])


def members(indices: Sequence[Index], group: Collection[int], total: bool) -> Mask:
    """Which indices count toward the total or the first-order index of a group of positions."""
    in_group = [[m - 1 in group for m, _ in factors(nu)] for nu in indices]
    return np.array([any(used) and (total or all(used)) for used in in_group])
