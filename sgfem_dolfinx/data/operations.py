"""The whitelist of the operations that formulas may use."""

import ast
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..arrays import Floats
from ..errors import InputError, unknown
from ..stochastic.programs import Program

#: A NumPy function of one or more numbers or arrays.
Operation = Callable[..., Floats]

_NUMPY_NAMES = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil hypot where"
_FUNCTIONS: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "arcsin": np.arcsin,
    "arccos": np.arccos,
    "arctan": np.arctan,
    "arctan2": np.arctan2,
    "ln": np.log,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
}
OPERATORS: dict[type, Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def folded(operation: Operation) -> Operation:
    """An operation of two operands, extended to any number of them."""
    return lambda *values: functools.reduce(operation, values)


def chained(comparisons: Sequence[Operation]) -> Operation:
    """The operation of a chain such as a < b <= c, which holds where all its links do."""

    def all_hold(*values: Floats) -> Floats:
        links = zip(comparisons, itertools.pairwise(values), strict=True)
        return functools.reduce(np.logical_and, [compare(*pair) for compare, pair in links])

    return all_hold


def function_called(name: str, num_arguments: int) -> Operation:
    """The allowed function of this name, which must take that many arguments."""
    if name not in _FUNCTIONS:
        raise unknown("function", name, [*_FUNCTIONS, "region"])
    function = _FUNCTIONS[name]
    if name in ("min", "max") and num_arguments >= 2:
        return folded(function)
    expected = function.nin if isinstance(function, np.ufunc) else 3  # only `where` is no ufunc
    if num_arguments != expected:
        raise InputError(f"{name} takes {expected} argument(s), not {num_arguments}")
    return function


def program_of(node: ast.AST, names: Mapping[str, Program]) -> Program | None:
    """A node as a program of these names; None if it holds anything else."""

    def applying(operation: Operation, operands: Sequence[ast.AST]) -> Program | None:
        programs = [program for operand in operands if (program := program_of(operand, names))]
        if len(programs) < len(operands):
            return None
        if operation is np.where or len(programs) == 1:
            return Program.applying(operation.__name__, *programs)
        return functools.reduce(functools.partial(Program.applying, operation.__name__), programs)

    match node:
        case ast.Constant(value=int() | float() as literal):
            return Program.number(literal)
        case ast.Name(id=name):
            return names.get(name)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return applying(OPERATORS[type(op)], [operand])
        case ast.BinOp(op=op, left=left, right=right) if type(op) in OPERATORS:
            return applying(OPERATORS[type(op)], [left, right])
        case ast.BoolOp(op=op, values=operands):
            return applying(OPERATORS[type(op)], operands)
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in OPERATORS:
            return applying(OPERATORS[type(op)], [left, right])
        case ast.Compare(left=left, ops=[op, *ops], comparators=[middle, *others]) if ops:
            links = [ast.Compare(left, [op], [middle]), ast.Compare(middle, ops, others)]
            return applying(np.logical_and, links)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
            function_called(name, len(args))
            return applying(_FUNCTIONS[name], args)
    return None
