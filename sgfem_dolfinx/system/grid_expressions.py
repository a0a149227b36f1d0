"""A problem's `Expressions` on a space of any of its grids. All is collective."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import Floats, Mask
from ..assembly.affinity import rebuilt
from ..assembly.form_parts import EVERYWHERE
from ..assembly.forms import Integrals
from ..assembly.loads import NonlinearTerm
from ..assembly.nonlinear_goals import Integral, Maximum, Summand
from ..assembly.point_values import Holders, Piece
from ..assembly.space import CellPolynomials, Space
from ..assembly.symbols import WEIGHT, data_functions
from ..mesh import simplex
from ..mesh.refinement import CellCache
from ..model import Model
from .provider import Expressions


class GridExpressions(Expressions):
    """Those whose solution lies in `space`: X, or its detail space."""

    def __init__(self, model: Model, space: Space, degree: int, cache: CellCache) -> None:
        super().__init__(model)
        self._model = model
        self._grid = grid = space.grid
        self._weight_degree = degree + 1
        self._cache = cache
        width = model.scheme(degree).projection.shape[1]
        element = simplex.element(
            grid.dim, simplex.basis_of_size(grid.dim, width).degree, broken=True
        )
        self._fields = {k: CellPolynomials(grid, element) for k in model.fields_in_goals}
        self.holders = Holders(
            mesh=grid.mesh,
            numbers=[fem.Constant(grid.mesh, 0.0) for _ in range(model.derived.named)],
            fields={k: field.function for k, field in self._fields.items()},
            state=fem.Function(space.function_space),
        )
        self.inseparable = [
            piece for form in model.forms for piece in self._pieces(form.inseparable)
        ]
        self.nonlinear = {
            number: [self.summand(term) for term in load.nonlinear]
            for number, load in enumerate(model.goal_loads)
            if load.nonlinear
        }

    def hold_fields(self, values: Mapping[int, Floats]) -> None:
        for k, field in self._fields.items():
            if k in values:
                field.set(values[k])

    def summand(self, term: NonlinearTerm) -> Summand:
        """One of a goal's, on this space."""
        weight = None
        if term.weight is not None:
            weight = term.weight.on(self._grid, self._weight_degree, self._cache).nodal_values
        pieces = self._pieces(term.integrals, weight)
        if term.is_maximum:
            return Maximum(pieces[0], self.holders, term.factor)
        return Integral(pieces, self.holders, term.factor)

    def _pieces(self, stated: Integrals, weight: Floats | None = None) -> list[Piece]:
        """The integrals on this grid. With an average's `weight`, only where that is not zero."""
        if not stated.integrals:
            return []
        grid, holders = self._grid, self.holders
        replacements: dict[Expr, Expr] = {}
        replacements |= data_functions(ufl.Form(stated.integrals), stated.data, grid)
        replacements |= {stated.symbols[k]: function for k, function in holders.fields.items()}
        for k, constant in enumerate(holders.numbers):
            if k in self._model.numbers:  # a script's first inputs are its named parameters
                replacements[stated.symbols[k]] = constant
        if weight is not None:
            element = simplex.element(grid.dim, self._weight_degree, broken=True)
            replacements[stated.symbols[WEIGHT]] = CellPolynomials(grid, element).set(weight)

        def on_grid(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, ufl.classes.GeometricQuantity):
                return type(node)(grid.mesh.ufl_domain())
            if isinstance(node, ufl.Argument):
                return holders.state
            if isinstance(node, fem.Constant) and node not in replacements:
                replacements[node] = fem.Constant(grid.mesh, node.value)
            return rebuilt(node, operands) if operands else replacements.get(node, node)

        pieces = []
        for integral in stated.integrals:
            place = self._place(stated, integral)
            if weight is not None:
                place = place & weight.any(axis=1)
            entities = np.argwhere(place) if place.ndim == 2 else np.flatnonzero(place)
            expression = map_expr_dag(on_grid, integral.integrand())
            pieces.append(Piece(expression, entities, integral.metadata()))
        return pieces

    def _place(self, stated: Integrals, integral: ufl.Integral) -> Mask:
        """An integral's cells, or its facets as (cells, dim + 1)."""
        if integral.subdomain_id() != EVERYWHERE:
            return stated.places[integral.subdomain_id()](self._grid)
        if integral.integral_type() == "cell":
            return np.ones(self._grid.num_cells, dtype=bool)
        return self._grid.data["exterior"]
