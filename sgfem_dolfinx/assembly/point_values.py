"""Evaluates a scalar UFL expression at points of a mesh, in such a way that the mesh can be
dropped.

The expression may hold uncertain numbers, random fields, and the solution. It is split into a
`Program` of those, and the largest parts that are certain. DOLFINx evaluates these parts, the
fields, and the solution's *features*: its components and their derivatives.

An *entity* is a cell, or a pair of a cell and one of its facets. Only making a `PointValues` is
collective.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_type
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from .. import compat
from ..arrays import Floats, Ints
from .affinity import rebuilt
from .translation import program_of


class Piece(NamedTuple):
    """An integral, or an expression of which the maximum is taken."""

    expression: Expr
    #: This rank's: (entities,) for cells, and (entities, 2) for facets.
    entities: Ints
    #: That of the integral's measure.
    metadata: Mapping[str, object]

    @property
    def is_on_facets(self) -> bool:
        return self.entities.ndim == 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Holders:
    """The DOLFINx objects through which expressions get all that is uncertain."""

    mesh: Mesh
    #: A Constant for each named parameter, in their order.
    numbers: Sequence[fem.Constant]
    #: A Function for each random field, by the input's number.
    fields: Mapping[int, fem.Function] = field(default_factory=dict)
    #: The solution; None if no expression has it.
    state: fem.Function | None = None


def quadrature_points(mesh: Mesh, is_on_facets: bool, degree: int) -> Floats:
    """Those of a rule on the reference cell, or on its facets: (points, their dimension)."""
    cell = mesh.basix_cell()
    if is_on_facets:
        cell = basix.cell.subentity_types(cell)[-2][0]
    if cell == basix.CellType.point:
        return np.zeros((1, 0))
    return basix.make_quadrature(cell, degree)[0]


def lattice_points(mesh: Mesh, steps: int) -> Floats:
    """Equally spaced points of the reference cell, with so many steps along an edge."""
    return basix.create_lattice(mesh.basix_cell(), steps, basix.LatticeType.equispaced, True)


class PointValues:
    """One expression at the same reference `points` of any entities.

    Arrays run over the entities, and within each over its points.
    """

    def __init__(self, expression: Expr, holders: Holders, points: Floats) -> None:
        self._holders = holders
        self.num_points = len(points)
        self._parts: dict[str, list[Expr]] = {"data": [], "fields": [], "features": []}
        expression = _unrestricted(expression)
        program_of(expression, self._note)  # the leaves can be numbered once all are known
        leaves = [*holders.numbers, *(part for kind in self._parts.values() for part in kind)]
        position_of = {leaf: position for position, leaf in enumerate(leaves)}
        #: It takes the named parameters, and then the `data`, the `fields` and the `features`.
        self.program = program_of(expression, position_of.get)
        input_of = {function: k for k, function in holders.fields.items()}
        #: The inputs' numbers of the random fields that it holds.
        self.field_inputs = [input_of[function] for function in self._parts["fields"]]
        self._compiled = {
            kind: compat.PointEvaluator(holders.mesh, parts, points)
            for kind, parts in self._parts.items()
            if parts
        }

    def _note(self, node: Expr) -> int | None:
        """Record a scalar node if it is to be a leaf; it then gets any position."""
        holders = self._holders
        if node in holders.numbers:
            return 0
        symbols = extract_type(node, (classes.Coefficient, classes.Constant))
        if node in holders.fields.values():
            kind = "fields"
        elif _bare(node) is holders.state:
            kind = "features"
        elif symbols & {holders.state, *holders.numbers, *holders.fields.values()}:
            return None
        elif extract_type(node, (classes.Coefficient, classes.GeometricQuantity)):
            kind = "data"
        else:
            return None
        if node not in self._parts[kind]:
            self._parts[kind].append(node)
        return 0

    def _evaluated(self, kind: str, entities: Ints) -> Floats:
        if kind not in self._compiled:
            return np.zeros((0, len(entities) * self.num_points))
        return self._compiled[kind](entities).reshape(-1, len(self._parts[kind])).T

    def data(self, entities: Ints) -> Floats:
        """The certain parts, (any, points)."""
        return self._evaluated("data", entities)

    def fields(self, entities: Ints) -> Floats:
        """The random fields as their holders have them now, (fields, points)."""
        return self._evaluated("fields", entities)

    def features(self, entities: Ints) -> Floats:
        """Those of the present state, (any, points)."""
        return self._evaluated("features", entities)

    def features_of(self, functions: Floats, entities: Ints) -> Floats:
        """Those of each of some functions (any, local unknowns): (any, functions, points).

        This overwrites the state.
        """
        count, state = len(self._parts["features"]), self._holders.state
        features = np.zeros((count, len(functions), len(entities) * self.num_points))
        for position, function in enumerate(functions if count > 0 else []):
            assert state is not None
            state.x.array[:] = function
            features[:, position] = self.features(entities)
        return features

    def values(self, entities: Ints) -> Floats:
        """The whole expression for the holders' present values, (entities, points of each)."""
        numbers = [constant.value for constant in self._holders.numbers]
        leaves = [*numbers, *self.data(entities), *self.fields(entities), *self.features(entities)]
        values = np.broadcast_to(self.program(leaves), len(entities) * self.num_points)
        return values.reshape(len(entities), self.num_points)


def _bare(node: Expr) -> Expr:
    """What is left without components and derivatives."""
    while isinstance(node, classes.Indexed | classes.Grad):
        node = node.ufl_operands[0]
    return node


def _unrestricted(expression: Expr) -> Expr:
    """The expression as one side of an inner facet sees it."""

    def drop_restriction(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Restricted):
            return operands[0]
        return rebuilt(node, operands)

    return map_expr_dag(drop_restriction, ufl.as_ufl(expression), compress=False)


def scatter_of(mesh: Mesh, entities: Ints) -> Floats:
    """For each entity a number from 0 to 1 that looks random, and is the same on any ranks."""
    cells = entities if entities.ndim == 1 else entities[:, 0]
    centres = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]].mean(axis=1)
    size = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0), op=max)
    return (1e4 * (3 + centres @ [0.5377, 0.8622, 0.3188] / size) ** 2) % 1
