"""Finds how a UFL expression depends on some scalar symbols, in each of which it must be affine.

The symbols stand for a form's inputs, and are known by number. The expression must be real, with
its algebra lowered and its derivatives expanded.

To assemble the part of a form that an input multiplies, each symbol a_k gets a *switch* s_k: a
Constant that multiplies all terms that lack a_k. So a_0 f + g becomes a_0 f + s_0 g. With s_0 = 1
this is the original, and with s_0 = 0 it is the derivative in a_0, in the direction of the value
that a_0 is given. No difference is taken, so no digits cancel.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from ..stochastic.monomials import NotAffineError, multiplied_out, require_constant

#: For each term of a polynomial, the numbers of the symbols in it. {{0, 1}, {}} is a_0 a_1 f + g.
Products = frozenset[frozenset[int]]

_DIFFERENTIAL = (classes.Grad, classes.CellAvg, classes.FacetAvg)
_LINEAR_IN_FIRST_OPERAND = (
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Variable,
    classes.Division,
    classes.Restricted,
    *_DIFFERENTIAL,
)


class Homogeneous(NamedTuple):
    """An expression in which each term has either a_k or its switch s_k, for each k in `used`.

    With all switches 1 it is the original. With some of them 0, it is the original's mixed
    derivative in those symbols, in the directions of their values.
    """

    expression: Expr
    products: Products

    @property
    def used(self) -> frozenset[int]:
        """The numbers of the symbols that the expression depends on."""
        return frozenset().union(*self.products)

    def homogeneous_in(self, used: frozenset[int], switches: Mapping[int, Expr]) -> Expr:
        """The expression, times the switches of the symbols in `used` that it lacks."""
        expression = self.expression
        for k in sorted(used - self.used):
            expression = expression * switches[k]
        return expression


def rebuilt(node: Expr, operands: Sequence[Expr]) -> Expr:
    """A node of the same type with other operands; the very same object if none has changed."""
    if all(old is new for old, new in zip(node.ufl_operands, operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def linear_positions(node: Expr) -> list[int]:
    """The positions of the operands in which a node, other than a product, is jointly linear."""
    if isinstance(node, classes.Sum | classes.ListTensor):
        return list(range(len(node.ufl_operands)))
    if isinstance(node, classes.Conditional):
        return [1, 2]  # its two values, but not its condition
    if isinstance(node, _LINEAR_IN_FIRST_OPERAND):
        return [0]
    return []


def homogeneous(
    expression: Expr, symbols: Mapping[int, Expr], switches: Mapping[int, Expr]
) -> Homogeneous:
    """Put switches into an expression. Raises `NotAffineError` unless it is affine in each symbol.

    `symbols` and `switches` are keyed by the same numbers.
    """
    number_of = {symbol: k for k, symbol in symbols.items()}

    def visit(node: Expr, *operands: Homogeneous) -> Homogeneous:
        if isinstance(node, classes.Zero):
            return Homogeneous(node, products=frozenset())
        if not operands and node in number_of:
            return Homogeneous(node, products=frozenset([frozenset([number_of[node]])]))
        if not any(operand.used for operand in operands):
            return Homogeneous(node, products=frozenset([frozenset()]))
        if isinstance(node, classes.Product):
            left, right = operands
            terms = multiplied_out(left.products, right.products)
            products = frozenset(frozenset(term) for term, _ in terms)
            return Homogeneous(rebuilt(node, [left.expression, right.expression]), products)
        return _linear_combination(node, operands, switches)

    return map_expr_dag(visit, expression, compress=False)


def is_affine_in(expression: Expr, symbol: Expr) -> bool:
    """Whether an expression is affine in one symbol, which may have any shape."""
    try:
        homogeneous(expression, symbols={0: symbol}, switches={0: 1})  # any switch will do
    except NotAffineError:
        return False
    return True


def _linear_combination(
    node: Expr, operands: Sequence[Homogeneous], switches: Mapping[int, Expr]
) -> Homogeneous:
    """A node other than a product. Each linear operand gets switches for the others' symbols."""
    linear = linear_positions(node)
    products: Products = frozenset()
    nonlinear_products: Products = frozenset()
    for position, operand in enumerate(operands):
        if position in linear:
            products |= operand.products
        else:
            nonlinear_products |= operand.products
    require_constant(nonlinear_products)

    used: frozenset[int] = frozenset().union(*products)
    expressions = [operand.expression for operand in operands]
    for position in linear:
        expressions[position] = operands[position].homogeneous_in(used, switches)
    return Homogeneous(rebuilt(node, expressions), products)


class _Scaling(NamedTuple):
    """An expression f, and how it depends on one symbol a."""

    expression: Expr
    #: The p with f(t a) = t^p f(a) for all t; NaN if there is none.
    degree: float
    #: Whether, as it is written, it neither divides by a nor takes a power of it.
    looks_affine: bool = True


def cancelled(expression: Expr, symbol: Expr) -> Expr:
    """The same expression, with `symbol` cancelled from its fractions.

    For example, mu lambda / (lambda + 2 mu) is linear in Young's modulus E, though it divides by
    it. Such a part f, of degree p = 0 or 1 in E, is rewritten as E^p f(1).
    """

    def visit(node: Expr, *operands: _Scaling) -> _Scaling:
        node = rebuilt(node, [operand.expression for operand in operands])
        if not operands and node is symbol:
            return _Scaling(node, degree=1.0)
        if all(operand.degree == 0 for operand in operands):
            return _Scaling(node, degree=0.0)
        scaling = _scaling_of(node, operands)
        if scaling.looks_affine or scaling.degree not in (0, 1):
            return scaling
        at_one = ufl.replace(node, {symbol: 1.0})
        if scaling.degree == 0:
            return _Scaling(at_one, degree=0.0)
        return _Scaling(symbol * at_one, degree=1.0)

    return map_expr_dag(visit, expression, compress=False).expression


def _scaling_of(node: Expr, operands: Sequence[_Scaling]) -> _Scaling:
    """How a node scales with the symbol, given how its operands do."""
    degrees = [operand.degree for operand in operands]
    looks_affine = all(operand.looks_affine for operand in operands)
    if isinstance(node, classes.Product):
        is_in_one_factor = 0 in degrees
        return _Scaling(node, sum(degrees), looks_affine and is_in_one_factor)
    if isinstance(node, classes.Division):
        of_numerator, of_denominator = degrees[:2]
        degree = of_numerator - of_denominator
        return _Scaling(node, degree, looks_affine and of_denominator == 0)
    if isinstance(node, classes.Power):
        of_base = degrees[0]
        _, exponent = node.ufl_operands
        if isinstance(exponent, classes.IntValue):
            return _Scaling(node, of_base * int(exponent), looks_affine=False)
    return _Scaling(node, _common_degree(node, operands), looks_affine)


def _common_degree(node: Expr, operands: Sequence[_Scaling]) -> float:
    """The degree that all linear operands share, if the other operands have degree 0; else NaN."""
    if isinstance(node, _DIFFERENTIAL):
        return math.nan  # the symbol may vary in space, so it cannot be taken out
    linear = linear_positions(node)
    degrees = set()
    for position, operand in enumerate(operands):
        if position not in linear:
            if operand.degree != 0:
                return math.nan
        elif not isinstance(node.ufl_operands[position], classes.Zero):
            degrees.add(operand.degree)
    return degrees.pop() if len(degrees) == 1 else math.nan
