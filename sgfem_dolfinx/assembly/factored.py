"""Makes an integrand affine in the parameters, by deriving further ones. Nothing here is
collective."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import ufl
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from ..stochastic.derived import Derivations
from ..stochastic.programs import Program
from .separation import separated
from .translation import program_of


class Factored(NamedTuple):
    """integrand = `certain` + sum_m y_m f_m. A part that is zero is left out."""

    #: By the number m of a named or a derived parameter, f_m.
    terms: dict[int, Expr]
    #: Where numbers and space cannot be separated, it holds copies of the named parameters.
    certain: Expr | None
    #: The numbers m of those copies; and the functions that hold them, in the named parameters.
    copies: set[int]
    inseparable: list[Expr]


def factored(
    integrand: Expr,
    *,
    named: Mapping[int, Expr],
    fields: Collection[Expr],
    symbol_of: Callable[[int], Expr],
    derive: Callable[[Program], int],
) -> Factored:
    """The terms of an integrand. It raises as `separated` does.

    Args:
        integrand: As `separated` takes it.
        named: The symbols of the named parameters, by their positions from 0.
        fields: The symbols of the random fields.
        symbol_of: Gives the symbol of the derived parameter y_m.
        derive: Gives that m, for a function of the named parameters; see `Derivations.number`.
    """
    position_of = {symbol: position for position, symbol in named.items()}
    parts = separated(integrand, position_of, fields)
    terms: dict[int, Expr] = {}
    certain = []
    for theta, term in parts.terms.items():
        program = program_of(theta, position_of.get)
        if not program.leaves:
            certain.append(theta * term)
            continue
        m = program.leaves[0] + 1 if program.is_leaf else derive(program)
        terms[m] = terms[m] + term if m in terms else term
    copies = {}
    if parts.rest is not None:
        held = extract_type(parts.rest, (ufl.Coefficient, ufl.Constant))
        copies = {symbol: derive(Program.leaf(i)) for i, symbol in named.items() if symbol in held}
        certain.append(ufl.replace(parts.rest, {old: symbol_of(m) for old, m in copies.items()}))
    return Factored(
        terms=terms,
        certain=sum(certain) if certain else None,
        copies=set(copies.values()),
        inseparable=parts.inseparable,
    )


def deriver(derivations: Derivations, name: str, cause: str) -> Callable[[Program], int]:
    """The argument `derive` for a form that messages call `name`."""
    return lambda program: derivations.number(program, cause, name)
