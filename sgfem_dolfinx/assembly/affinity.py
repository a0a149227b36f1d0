"""Finds how a UFL expression depends on some symbols, in each of which it must be affine.

It must be real, with its algebra lowered and its derivatives expanded.
"""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

#: For each term of a polynomial, the numbers of the symbols in it.
Products = frozenset[frozenset[int]]

_PASSING = (
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Variable,
    classes.Division,
)
_DIFFERENTIAL = (classes.Grad, classes.CellAvg, classes.FacetAvg)


class NotAffineError(Exception):
    """Its argument is the symbol's number."""


class Homogeneous(NamedTuple):
    """An expression in which each term has, of each pair (symbol, switch) in use, exactly one.

    With all switches 1 it is the original. With some of them 0, it is the original's mixed
    derivative in those symbols, in the directions of their values: no rounding cancels in it.
    """

    expression: Any
    products: Products

    @property
    def used(self) -> frozenset[int]:
        """The symbols that it depends on."""
        return frozenset().union(*self.products)

    def widened(self, used: frozenset[int], switches: Mapping[int, Any]) -> Any:
        """The expression, times the switches of those `used` that it lacks."""
        missing = [switches[k] for k in sorted(used - self.used)]
        return functools.reduce(operator.mul, missing, self.expression)


def rebuilt(node: Any, operands: Any) -> Any:
    """A node with other operands."""
    if all(old is new for old, new in zip(node.ufl_operands, operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def _linear_operands(node: Any) -> range:
    if isinstance(node, classes.Sum | classes.ListTensor):
        return range(len(node.ufl_operands))
    if isinstance(node, classes.Conditional):
        return range(1, 3)
    return range(isinstance(node, _PASSING + _DIFFERENTIAL))


def homogeneous(expression: Any, symbols: Mapping[int, Any], switches: Mapping[int, Any]) -> Any:
    """The `Homogeneous` form of an expression, or `NotAffineError`."""
    numbers = {symbol: k for k, symbol in symbols.items()}

    def visit(node: Any, *operands: Homogeneous) -> Homogeneous:
        if isinstance(node, classes.Zero):
            return Homogeneous(node, frozenset())
        if not any(each.used for each in operands):
            own = [numbers[node]] if not operands and node in numbers else []
            return Homogeneous(node, frozenset([frozenset(own)]))
        if isinstance(node, classes.Product):
            left, right = operands
            if shared := left.used & right.used:
                raise NotAffineError(min(shared))
            products = frozenset(s | t for s in left.products for t in right.products)
            return Homogeneous(rebuilt(node, [left.expression, right.expression]), products)
        linear = _linear_operands(node)
        if wrong := [k for i, each in enumerate(operands) if i not in linear for k in each.used]:
            raise NotAffineError(min(wrong))
        whole = Homogeneous(None, frozenset().union(*(operands[i].products for i in linear)))
        parts = [
            each.widened(whole.used, switches) if i in linear else each.expression
            for i, each in enumerate(operands)
        ]
        return whole._replace(expression=rebuilt(node, parts))

    return map_expr_dag(visit, expression, compress=False)


class _Scaling(NamedTuple):
    expression: Any
    #: How it scales with the symbol; NaN if it is not homogeneous.
    degree: float
    is_affine: bool = True


def cancelled(expression: Any, symbol: Any) -> Any:
    """The same with the symbol cancelled from fractions, as E is in mu lambda / (lambda + 2 mu)."""

    def visit(node: Any, *operands: _Scaling) -> _Scaling:
        degrees, plain = [each.degree for each in operands], all(o.is_affine for o in operands)
        node = rebuilt(node, [each.expression for each in operands])
        if not any(degrees):
            return _Scaling(node, float(not operands and node is symbol))
        if isinstance(node, classes.Product):
            degree, plain = sum(degrees), plain and not all(degrees)
        elif isinstance(node, classes.Division):
            degree, plain = degrees[0] - degrees[1], plain and not degrees[1]
        elif isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
            degree, plain = degrees[0] * int(node.ufl_operands[1]), False
        else:
            linear = range(0) if isinstance(node, _DIFFERENTIAL) else _linear_operands(node)
            own = {degrees[i] for i in linear if not isinstance(node.ufl_operands[i], classes.Zero)}
            others = [each for i, each in enumerate(degrees) if i not in linear]
            degree = own.pop() if len(own) == 1 and not any(others) else math.nan
        if plain or degree not in (0, 1):
            return _Scaling(node, degree, plain)
        rest = ufl.replace(node, {symbol: 1.0})
        return _Scaling(symbol * rest if degree else rest, degree)

    return map_expr_dag(visit, expression, compress=False).expression
