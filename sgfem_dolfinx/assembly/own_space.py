"""A script's own function space, of any cells and elements. All is collective.

Its *leaves* are the spaces that a mixed one consists of, or else the space itself.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from ufl.finiteelement import AbstractFiniteElement

from .. import compat
from ..arrays import Floats, Ints
from ..mesh.tags import UNTAGGED
from ..parallel import Halo, lasting


class OwnSpace:
    """It has what results need of a `Space`."""

    def __init__(self, function_space: fem.FunctionSpace, cell_tags: Ints | None = None) -> None:
        self.function_space = function_space
        self.mesh = mesh = function_space.mesh
        self.comm = lasting(mesh.comm)
        dofmap = function_space.dofmap
        self.halo = Halo(self.comm, dofmap.index_map, dofmap.index_map_bs)
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        #: The cells that this rank owns, and those of all ranks.
        self.num_cells: int = cell_map.size_local
        self.global_cells: int = cell_map.size_global
        #: Those of the owned cells.
        self.cell_tags = np.full(self.num_cells, UNTAGGED) if cell_tags is None else cell_tags

    @property
    def element(self) -> AbstractFiniteElement:
        """That of the whole space."""
        return self.function_space.ufl_element()

    def function(self, owned: Floats, name: str) -> fem.Function:
        """The Function with these values of the owned unknowns."""
        function = fem.Function(self.function_space, name=name)
        function.x.array[:] = self.halo.spread(owned)
        return function

    def with_leaves(
        self, change: Callable[[AbstractFiniteElement], AbstractFiniteElement]
    ) -> "OwnSpace":
        """The space on the same mesh whose leaves have other elements."""
        element = mapped_leaves(self.element, change)
        if element == self.element:
            return self
        return OwnSpace(fem.functionspace(self.mesh, element))

    def interpolated(self, source: "OwnSpace", functions: Floats) -> Floats:
        """Functions of a space with the same leaves' shapes, in this one: (functions, owned)."""
        if source is self:
            return functions
        old, new = fem.Function(source.function_space), fem.Function(self.function_space)
        pairs = list(zip(leaves_of(old), leaves_of(new), strict=True))
        result = np.empty((len(functions), self.halo.owned))
        for row, values in zip(result, functions, strict=True):
            old.x.array[:] = source.halo.spread(values)
            for old_leaf, new_leaf in pairs:
                compat.interpolate(new_leaf, old_leaf)
            row[:] = new.x.array[: self.halo.owned]
        return result

    @cached_property
    def nodal(self) -> "OwnSpace":
        """One whose unknowns are values at points, so that they can be squared. It may be this."""
        return self.with_leaves(lambda leaf: leaf if _is_lagrange(leaf) else lagrange_for(leaf))


def leaves_of(function: fem.Function) -> Iterator[fem.Function]:
    """The parts of a Function in its space's leaves. They share its values."""
    if not function.ufl_element().is_mixed:
        yield function
        return
    for position in range(function.function_space.num_sub_spaces):
        yield from leaves_of(function.sub(position))


def leaf_elements(element: AbstractFiniteElement) -> list[AbstractFiniteElement]:
    """Those of its leaves."""
    if not element.is_mixed:
        return [element]
    return [leaf for part in element.sub_elements for leaf in leaf_elements(part)]


def mapped_leaves(
    element: AbstractFiniteElement, change: Callable[[AbstractFiniteElement], AbstractFiniteElement]
) -> AbstractFiniteElement:
    """The element with `change` applied to each leaf."""
    if not element.is_mixed:
        return change(element)
    return basix.ufl.mixed_element([mapped_leaves(part, change) for part in element.sub_elements])


def _is_lagrange(leaf: AbstractFiniteElement) -> bool:
    scalar = leaf.basix_element
    return scalar.family == basix.ElementFamily.P and scalar.interpolation_is_identity


def is_continuous_lagrange(leaf: AbstractFiniteElement) -> bool:
    """Whether a leaf's element is such, of any degree and shape."""
    return _is_lagrange(leaf) and not leaf.discontinuous


def lagrange_for(
    leaf: AbstractFiniteElement, degree: int | None = None, discontinuous: bool = True
) -> AbstractFiniteElement:
    """A Lagrange element for a leaf's values; by default, the least that holds its polynomials."""
    return basix.ufl.element(
        "Lagrange",
        leaf.cell_type,
        leaf.embedded_superdegree if degree is None else degree,
        shape=leaf.reference_value_shape or None,
        discontinuous=discontinuous,
    )
