"""Formulas in x, y and z, interpreted against a whitelist: they can never run code."""

import ast
import functools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, unknown
from ..mesh.tags import Tag

MAX_LENGTH = 20_000
MAX_DEPTH = 250

_NUMPY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil hypot where"
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{a + f: getattr(np, "arc" + f) for a in ("a", "arc") for f in ("sin", "cos", "tan", "tan2")},
    **{"ln": np.log, "pow": np.power, "min": np.minimum, "max": np.maximum},
}
_OPERATORS: dict[type, Any] = {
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
_TYPED_SIGNS = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00a0": " ", "\n": " ", "\r": " "})

Node = Callable[[Mapping[str, Any]], Any]


class Formula:
    """A parsed formula. `constants` are further names that it may use."""

    def __init__(self, text: str, **constants: float) -> None:
        self._text, self._constants = text, {"pi": np.pi, **constants}
        #: The tags in `region(...)`.
        self.regions: list[Tag] = []
        #: Whether the value is the same everywhere.
        self.is_constant = True
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}")
        # Python's ^ binds too weakly for a power, so it is replaced before parsing.
        parts = re.split(r"""('[^']*'|"[^"]*")""", text)
        parts[::2] = [p.translate(_TYPED_SIGNS).lower().replace("^", "**") for p in parts[::2]]
        try:
            if any("#" in part for part in parts[::2]):
                raise InputError("'#' is not allowed")
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse("".join(parts).strip(), mode="eval")
            self._root = self._compile(tree.body, 0)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", None) or str(error) or "it is nested too deeply"
            raise InputError(f"bad formula {text!r:.80}: {reason}") from None

    def __call__(self, x: Floats, region: Callable[[Tag], Floats] | None = None) -> Any:
        """The value at `x` of shape (3, ...); `region(tag)` must broadcast against x[0]."""
        with np.errstate(all="ignore"):
            return self._root({"x": x[0], "y": x[1], "z": x[2], "region": region})

    def __repr__(self) -> str:
        return repr(self._text)

    def _compile(self, node: ast.AST, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(f"it chains more than {MAX_DEPTH} operations; group them in brackets")

        def apply(function: Any, *operands: ast.AST) -> Node:
            return _application(function, [self._compile(item, depth + 1) for item in operands])

        match node:
            case ast.Constant(value=int() | float() as literal):
                value = float(literal)
                return lambda names: value
            case ast.Name(id=name) if name in self._constants:
                value = float(self._constants[name])
                return lambda names: value
            case ast.Name(id="x" | "y" | "z" as name):
                self.is_constant = False
                return lambda names: names[name]
            case ast.Name(id=name):
                raise unknown("name", name, ["x", "y", "z", *self._constants])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op=op, values=operands):
                return apply(_folded(_OPERATORS[type(op)]), *operands)
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in _OPERATORS for op in ops
            ):
                return apply(_chain([_OPERATORS[type(op)] for op in ops]), left, *others)
            case ast.Call(func=ast.Name(id="region"), args=args, keywords=[]):
                return self._region(args)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return apply(_function(name, len(args)), *args)
            case ast.Tuple():
                raise InputError("it has a stray comma; write decimals with a point, as in 0.5")
        raise InputError(f"{ast.unparse(node)!r:.40} is not allowed")

    def _region(self, args: list[ast.expr]) -> Node:
        match args:
            case [ast.Constant(value=str() | int() as tag)]:
                pass
            case [ast.Name(id="m")] if "m" in self._constants:
                tag = int(self._constants["m"])
            case _:
                raise InputError("region takes one tag, as in region('steel') or region(2)")
        self.regions.append(tag)
        self.is_constant = False
        return lambda names: names["region"](tag)


def _application(function: Any, operands: list[Node]) -> Node:
    # Truth values become 0.0 and 1.0, so that they add and negate as numbers.
    return lambda names: np.asarray(function(*[item(names) for item in operands]), dtype=float)


def _folded(function: Any) -> Any:
    return lambda *values: functools.reduce(function, values)


def _chain(comparisons: list[Any]) -> Any:
    return lambda *values: functools.reduce(
        np.logical_and, [test(*values[i : i + 2]) for i, test in enumerate(comparisons)]
    )


def _function(name: str, arguments: int) -> Any:
    if name not in _FUNCTIONS:
        raise unknown("function", name, [*_FUNCTIONS, "region"])
    if name in ("min", "max") and arguments >= 2:
        return _folded(_FUNCTIONS[name])
    if arguments != (expected := getattr(_FUNCTIONS[name], "nin", 3)):
        raise InputError(f"{name} takes {expected} argument(s), not {arguments}")
    return _FUNCTIONS[name]
