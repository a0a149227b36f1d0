"""Translates a scalar UFL expression into a `Program`, which NumPy can evaluate without a mesh."""

from collections.abc import Callable

import numpy as np
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr

from ..errors import InputError
from ..stochastic.programs import Builder, Program

_OPERATIONS: dict[type, str] = {
    classes.Sum: "add",
    classes.Product: "multiply",
    classes.Division: "divide",
    classes.Power: "power",
    classes.Abs: "absolute",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Cos: "cos",
    classes.Sin: "sin",
    classes.Tan: "tan",
    classes.Cosh: "cosh",
    classes.Sinh: "sinh",
    classes.Tanh: "tanh",
    classes.Acos: "arccos",
    classes.Asin: "arcsin",
    classes.Atan: "arctan",
    classes.Atan2: "arctan2",
    classes.Erf: "erf",
    classes.BesselJ: "jv",
    classes.BesselY: "yv",
    classes.BesselI: "iv",
    classes.BesselK: "kv",
    classes.MinValue: "minimum",
    classes.MaxValue: "maximum",
    classes.Conditional: "where",
    classes.LT: "less",
    classes.LE: "less_equal",
    classes.GT: "greater",
    classes.GE: "greater_equal",
    classes.EQ: "equal",
    classes.NE: "not_equal",
    classes.AndCondition: "logical_and",
    classes.OrCondition: "logical_or",
    classes.NotCondition: "logical_not",
}


def program_of(expression: Expr, leaf_of: Callable[[Expr], int | None]) -> Program:
    """The program of a real expression whose algebra is lowered and whose derivatives are expanded.

    `leaf_of` gives the argument's position for each scalar part that is to be an argument, and None
    for the others. A Constant that is no argument stands for its present value.
    """
    builder = Builder()
    positions: dict[Expr, int] = {}

    def position_of(node: Expr) -> int:
        if node not in positions:
            positions[node] = builder.add(*step_of(node))
        return positions[node]

    def step_of(node: Expr) -> tuple[object, ...]:
        if isinstance(node, classes.Zero | classes.RealValue):
            return ("number", float(node))
        leaf = None if isinstance(node, classes.Condition) else leaf_of(node)
        if leaf is not None:
            return ("leaf", leaf)
        terminal = node
        component: tuple[int, ...] = ()
        if isinstance(node, classes.Indexed):
            terminal, indices = node.ufl_operands
            component = tuple(int(index) for index in indices)
        if isinstance(terminal, classes.Constant):
            return ("number", float(np.real(terminal.value[component])))
        if isinstance(node, classes.Restricted | classes.Variable):
            return ("positive", position_of(node.ufl_operands[0]))
        if type(node) not in _OPERATIONS:
            raise InputError(f"an uncertain input or the solution cannot stand in {node!s:.80}")
        return (_OPERATIONS[type(node)], *map(position_of, node.ufl_operands))

    return builder.program(position_of(expand_indices(expression)))
