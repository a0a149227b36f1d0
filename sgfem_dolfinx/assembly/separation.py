"""Separates the uncertain numbers in an integrand from all that varies in space.

    integrand = sum_j theta_j(numbers) f_j(x, u, v) + the rest.

Each theta_j is a product of the largest parts that hold Constants alone. The *rest* has the terms
in which numbers and space cannot be separated, as in exp(-(x - x_0)^2) v. The integrand must be
real, with its algebra lowered and its derivatives expanded. Nothing here is collective.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from .affinity import linear_positions, rebuilt

_ONE = ufl.as_ufl(1)


class Separated(NamedTuple):
    """An integrand's terms."""

    #: theta_j -> f_j. The part without numbers is under the key 1.
    terms: dict[Expr, Expr]
    #: The rest, which is linear in each of the scalar `inseparable` functions of numbers and space.
    rest: Expr | None
    inseparable: list[Expr]


class NotSeparableError(Exception):
    """A number stands inside a nonlinear function of an argument, or of a random field."""


class _Key(NamedTuple):
    """What multiplies one term."""

    #: It has been taken out of the term.
    theta: Expr = _ONE
    #: It is still in the term, so that it stays on its own side of a facet.
    inseparable: Expr = _ONE


class _Part(NamedTuple):
    """One node of the integrand."""

    node: Expr
    terms: dict[_Key, Expr]
    has_numbers: bool = False
    #: Whether it holds anything that is no Constant; and an argument or a random field.
    varies: bool = False
    must_be_linear: bool = False


class _NeedsScalarsError(Exception):
    """A nonlinear function of numbers is taken of a tensor."""


def separated(integrand: Expr, numbers: Collection[Expr], fields: Collection[Expr]) -> Separated:
    """The terms of an integrand, given the symbols of the uncertain numbers and the random
    fields."""
    integrand = _without_gradients_of(numbers, integrand)
    try:
        parts = _terms_of(integrand, numbers, fields)
    except _NeedsScalarsError:
        parts = _terms_of(expand_indices(integrand), numbers, fields)
    terms = {key.theta: term for key, term in parts.items() if key.inseparable == _ONE}
    others = {key: term for key, term in parts.items() if key.inseparable != _ONE}
    return Separated(
        terms=terms,
        rest=sum(key.theta * term for key, term in others.items()) if others else None,
        inseparable=[key.theta * key.inseparable for key in others],
    )


def _without_gradients_of(numbers: Collection[Expr], integrand: Expr) -> Expr:
    """A number's symbol may be a UFL coefficient, whose gradient UFL has kept."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Grad) and operands[0] in numbers:
            return _zero_like(node)
        return rebuilt(node, operands)

    return map_expr_dag(visit, integrand, compress=False)


def _terms_of(
    integrand: Expr, numbers: Collection[Expr], fields: Collection[Expr]
) -> dict[_Key, Expr]:
    def visit(node: Expr, *operands: _Part) -> _Part:
        if not operands:
            return _terminal(node, is_number=node in numbers, is_field=node in fields)
        part = _Part(
            node,
            terms={_Key(): node},
            has_numbers=any(operand.has_numbers for operand in operands),
            varies=any(operand.varies for operand in operands),
            must_be_linear=any(operand.must_be_linear for operand in operands),
        )
        return part._replace(terms=_split(part, operands)) if part.has_numbers else part

    return map_expr_dag(visit, integrand, compress=False).terms


def _terminal(node: Expr, is_number: bool, is_field: bool) -> _Part:
    if is_number:
        return _Part(node, {_Key(theta=node): _ONE}, has_numbers=True)
    varies = isinstance(node, classes.FormArgument | classes.GeometricQuantity)
    must_be_linear = is_field or isinstance(node, classes.Argument)
    return _Part(node, {_Key(): node}, varies=varies, must_be_linear=must_be_linear)


def _split(part: _Part, operands: Sequence[_Part]) -> dict[_Key, Expr]:
    """The terms of a node that holds numbers, from those of its operands."""
    node = part.node
    if isinstance(node, classes.Condition):
        return part.terms
    is_scalar = not node.ufl_shape and not node.ufl_free_indices
    if is_scalar and not part.varies:
        return {_Key(theta=node): _ONE}
    if isinstance(node, classes.Product):
        left, right = operands
        return _product(left.terms, right.terms)
    if isinstance(node, classes.Division) and operands[1].has_numbers:
        numerator, denominator = operands
        return _product(numerator.terms, _reciprocal(denominator))
    if isinstance(node, classes.Conditional) and operands[0].has_numbers:
        condition, if_true, if_false = operands
        chosen = _product(_whole(condition, ufl.conditional(condition.node, 1, 0)), if_true.terms)
        other = _product(_whole(condition, ufl.conditional(condition.node, 0, 1)), if_false.terms)
        return _summed([*chosen.items(), *other.items()])
    linear = linear_positions(node)
    if not any(operand.has_numbers for i, operand in enumerate(operands) if i not in linear):
        return _term_by_term(node, operands, linear)
    if not is_scalar:
        raise _NeedsScalarsError
    return _whole(part, node)


def _whole(part: _Part, function: Expr) -> dict[_Key, Expr]:
    """A scalar nonlinear function of a part, as one term."""
    if part.must_be_linear:
        raise NotSeparableError
    if part.varies:
        return {_Key(inseparable=function): function}
    return {_Key(theta=function): _ONE}


def _reciprocal(part: _Part) -> dict[_Key, Expr]:
    (key, term), *others = part.terms.items()
    if not others and key.inseparable == _ONE and not part.must_be_linear:
        return {_Key(theta=1 / key.theta): 1 / term}
    return _whole(part, 1 / part.node)


def _product(left: dict[_Key, Expr], right: dict[_Key, Expr]) -> dict[_Key, Expr]:
    terms = []
    for (first, f), (second, g) in itertools.product(left.items(), right.items()):
        key = _Key(first.theta * second.theta, first.inseparable * second.inseparable)
        terms.append((key, classes.Product(f, g)))  # f * g would sum over a repeated index
    return _summed(terms)


def _summed(terms: Sequence[tuple[_Key, Expr]]) -> dict[_Key, Expr]:
    result: dict[_Key, Expr] = {}
    for key, term in terms:
        if not isinstance(term, classes.Zero):
            result[key] = result[key] + term if key in result else term
    return result


def _term_by_term(node: Expr, operands: Sequence[_Part], linear: Sequence[int]) -> dict[_Key, Expr]:
    """A node that is jointly linear in the operands at these positions."""
    terms = {}
    for key in dict.fromkeys(key for i in linear for key in operands[i].terms):
        arguments = [operand.node for operand in operands]
        for i in linear:
            arguments[i] = operands[i].terms.get(key, _zero_like(arguments[i]))
        terms[key] = rebuilt(node, arguments)
    return terms


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
