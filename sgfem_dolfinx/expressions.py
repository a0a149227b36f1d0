"""`field_of`: moves a user's UFL expression from the starting mesh to a result's last one."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from . import compat
from .arrays import Floats, Ints
from .assembly.affinity import rebuilt
from .assembly.form_reader import count_required_arguments
from .assembly.point_values import Holders
from .assembly.space import CellPolynomials, Space
from .data.functions import Points
from .errors import InputError
from .fields.log_coefficient import LogCoefficient
from .linalg.options import PetscOptions
from .mesh import simplex
from .methods import starting_system
from .problem import Problem, with_test_function
from .results.checkpoints.resuming import system_of_result
from .results.expression_field import ExpressionField
from .results.result import Result, record_of
from .results.solution_field import Summands, summands_of
from .results.stored_solutions import ReducedSolutions
from .surrogates.pointwise import FieldTable
from .system.parametric_system import ParametricSystem
from .system.provider import System


def field_of(
    problem: Problem, result: Result, expression: Expr | Callable[..., Expr], name: str = "field"
) -> ExpressionField:
    """An expression of the solution, such as a stress or a flux, with its statistics. Collective.

    The run's tolerances do not cover it. To control it somewhere, make its average there a goal.

    Args:
        problem: The problem that was solved.
        result: Its result, which may have been loaded.
        expression: A UFL expression of any shape, in a script's solution or test function. It may
            hold the problem's Constants and Functions, uncertain or not. Or a callable that makes
            one from `v` or, if the problem has a coefficient, from `(a, v)`.
        name: For the Functions that it gives, as in `stress_mean`.
    """
    if not isinstance(result, Result):
        raise InputError(f"field_of takes a problem and then its Result, not {result!r:.60}")
    record = record_of(result)
    system = system_of_result(starting_system(problem, PetscOptions.of(None, "sgfem_")), record)
    system.release()
    solution = summands_of(result.primal)
    translation = _Translation(system, solution)
    if isinstance(expression, Expr):
        expression = with_test_function(problem, expression, name)
    translated = translation.of(expression)

    def centred(y: Floats) -> Floats:
        if isinstance(record.solutions, ReducedSolutions):
            return record.solutions.system.factors.centred(y)
        return y - solution.laws.means

    width = len(solution.laws) + len(system.model.derived)
    return ExpressionField(
        name=str(name),
        expression=translated,
        holders=translation.holders,
        degree=translation.degree_for(translated),
        solution=solution,
        fields_at=functools.partial(_fields_at, system, width),
        centred=centred,
    )


class _Translation:
    """The symbols on the result's mesh that take the places of the user's. All is collective."""

    def __init__(self, system: System, solution: Summands) -> None:
        self._system = system
        self._space = solution.space
        self._mesh = mesh = solution.space.mesh
        self._state = fem.Function(solution.space.function_space)
        model = system.model
        fields = {}
        if isinstance(system, ParametricSystem):
            # They never get values. Their degree keeps UFL from dropping a derivative in silence.
            element = simplex.element(system.grid.dim, 2, broken=True)
            space = fem.functionspace(mesh, element)
            numbers = set(range(len(system.model.inputs))) - system.model.numbers
            fields = {k: fem.Function(space) for k in sorted(numbers)}
        self.holders = Holders(
            mesh=mesh,
            numbers=[fem.Constant(mesh, 0.0) for _ in range(model.derived.named)],
            fields=fields,
            state=self._state,
        )

    def of(self, given: object) -> Expr:
        """An expression in the test function, or a callable that makes one, in the `holders`."""
        if callable(given) and not isinstance(given, Expr | ufl.Form):
            given = self._called(given)
        if not isinstance(given, Expr) or given.ufl_free_indices:
            raise InputError(
                "field_of takes a UFL expression without a measure, or a callable that makes one"
            )
        symbols = [
            node
            for node in unique_pre_traversal(given)
            if isinstance(node, fem.Constant | fem.Function)
        ]
        replacements = {symbol: self._replacement(symbol) for symbol in symbols}

        def translate(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, ufl.classes.GeometricFacetQuantity):
                raise InputError(f"a field lives in the cells, so it has no {type(node).__name__}")
            if isinstance(node, ufl.classes.GeometricQuantity):
                return type(node)(self._mesh.ufl_domain())
            if isinstance(node, ufl.Argument):
                return self._state
            return rebuilt(node, operands) if operands else replacements.get(node, node)

        translated = remove_complex_nodes(expand_derivatives(map_expr_dag(translate, given)))
        for gradient in extract_type(translated, ufl.classes.Grad):
            if gradient.ufl_operands[0] in self.holders.fields.values():
                raise InputError("field_of cannot take the gradient of a random field")
        return translated

    def _called(self, make: Callable[..., Expr]) -> object:
        if count_required_arguments(make) != 2:
            return make(self._state)
        system = self._system
        if not isinstance(system, ParametricSystem) or system.model.coefficient is None:
            raise InputError("for a script, the expression must be a callable of v alone")
        return make(self.holders.fields[system.model.coefficient], self._state)

    def _replacement(self, symbol: fem.Constant | fem.Function) -> Expr:
        """A holder for what is uncertain, and for all else a copy on the result's mesh."""
        number = self._system.model.uncertain.get(symbol)
        if isinstance(number, list):  # a vector, of which some components may be certain
            entries = zip(number, symbol.value.tolist(), strict=True)
            return ufl.as_vector([v if k is None else self.holders.numbers[k] for k, v in entries])
        if number is not None:
            is_field = number in self.holders.fields
            return self.holders.fields[number] if is_field else self.holders.numbers[number]
        if isinstance(symbol, fem.Constant):
            return fem.Constant(self._mesh, np.real(symbol.value).astype(np.float64))
        if compat.same_mesh(symbol.function_space.mesh, self._mesh):
            return symbol
        return self._refined(symbol)

    def _refined(self, function: fem.Function) -> fem.Function:
        """A Function of the starting mesh, as the run has taken it along."""
        system, space = self._system, self._space
        if isinstance(system, ParametricSystem) and isinstance(space, Space):
            dim, shape = space.grid.dim, function.ufl_shape
            origin = system.model.grid.readings.origins.get(function)
            if origin is not None and origin.evaluate is not None:
                element = simplex.element(dim, origin.degree, shape, broken=True)
                copy = CellPolynomials(space.grid, element).function
                copy.interpolate(origin.evaluate)
                return copy
            if function in system.grid.data:
                values = system.grid.data[function]
                degree = simplex.basis_of_size(dim, values.shape[1]).degree
                element = simplex.element(dim, degree, shape, broken=True)
                return CellPolynomials(space.grid, element).set(values)
        raise InputError(
            f"the Function '{function.name}' has not come along to the result's mesh; make it "
            "anew on result.primal.mesh"
        )

    def degree_for(self, expression: Expr) -> int:
        """That of the solution; or one less if only its derivatives stand in the expression."""
        degree = self._state.ufl_element().embedded_superdegree
        has_values = expression is self._state or any(
            self._state in node.ufl_operands and not isinstance(node, ufl.classes.Grad)
            for node in unique_pre_traversal(expression)
        )
        return max(degree if has_values else degree - 1, 1)


def _fields_at(
    system: System, width: int, numbers: Sequence[int], cells: Ints, reference: Floats
) -> FieldTable:
    """The random fields with these inputs' numbers, in the first `width` parameters, at the
    `reference` points of some cells. Not collective."""
    if not numbers:
        return FieldTable.empty(len(cells) * len(reference))
    assert isinstance(system, ParametricSystem)
    grid = system.grid
    x = simplex.positions(grid.vertices[cells], simplex.barycentric(reference))
    points = Points(grid, cells, x)
    inputs = [system.model.inputs[k] for k in numbers]
    monomials = list(dict.fromkeys(term for field in inputs for term in field.terms(width)))
    coefficients = np.zeros((len(inputs), len(monomials), len(cells) * len(reference)))
    for of_field, field in zip(coefficients, inputs, strict=True):
        terms = field.terms(width)
        for term, values in zip(terms, field.values(points, terms), strict=True):
            of_field[monomials.index(term)] = values.T.ravel()
        if isinstance(field, LogCoefficient):
            of_field[0] = field.moments(points).mean.T.ravel()
    return FieldTable(coefficients, monomials, [not field.is_polynomial for field in inputs])
