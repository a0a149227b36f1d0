"""Formulas in x, y and z, interpreted against a whitelist: they can never run code."""

import ast
import copy
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, not_affine, unknown
from ..mesh.tags import Tag
from ..stochastic.monomials import Monomial, merged

MAX_LENGTH = 20_000
MAX_DEPTH = 250
MAX_TERMS = 1_000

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
#: The operands in which a function is linear, all together.
_LINEAR: dict[Any, tuple[int, ...]] = {
    **dict.fromkeys([np.add, np.subtract], (0, 1)),
    **dict.fromkeys([np.positive, np.negative, np.divide], (0,)),
    np.where: (1, 2),
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")
_TYPED_SIGNS = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00a0": " ", "\n": " ", "\r": " "})

Node = Callable[[Mapping[str, Any]], Any]
Terms = dict[Monomial, Node]


class Parameter(int):
    """Data: the parameter of this number."""


class Formula:
    """A parsed formula.

    Args:
        text: The formula.
        parameters: By name, a `Parameter`, in which it must be affine; or a fixed value.
        constants: Further names that it may use.
    """

    def __init__(
        self, text: str, parameters: Mapping[str, float] | None = None, **constants: float
    ) -> None:
        self._text, self._constants = text, {"pi": np.pi, **constants}
        self._known = known = parameters or {}
        self._names = {int(m): name for name, m in known.items() if isinstance(m, Parameter)}
        #: The tags in `region(...)`.
        self.regions: list[Tag] = []
        #: Whether the value is the same everywhere.
        self.is_constant = True
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}")
        # Python's ^ binds too weakly for a power, and a parameter may be called lambda.
        marks = {name.lower(): f"({value!r})" for name, value in known.items()}
        marks |= {name.lower(): f"_{m}_" for m, name in self._names.items()}
        parts = re.split(r"""('[^']*'|"[^"]*")""", text)
        plain = [part.translate(_TYPED_SIGNS).lower() for part in parts[::2]]
        #: The names of the parameters in it.
        self.used = [name for name in known if name.lower() in _NAME.findall(" ".join(plain))]
        parts[::2] = [
            _NAME.sub(lambda found: marks.get(found[0], found[0]), part).replace("^", "**")
            for part in plain
        ]
        try:
            if any("#" in part for part in parts[::2]):
                raise InputError("'#' is not allowed")
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse("".join(parts).strip(), mode="eval")
            self._terms = self._compile(tree.body, 0)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", None) or str(error) or "it is nested too deeply"
            raise InputError(f"bad formula {text!r:.80}: {reason}") from None

    def __call__(self, x: Floats, region: Callable[[Tag], Floats] | None = None) -> Any:
        """The value at `x` of shape (3, ...); `region(tag)` must broadcast against x[0]."""
        with np.errstate(all="ignore"):
            return self._terms[()]({"x": x[0], "y": x[1], "z": x[2], "region": region})

    def split(self) -> dict[Monomial, "Formula"]:
        """For each raw monomial in the parameters, the formula that multiplies it."""
        result = {term: copy.copy(self) for term in self._terms}
        for term, part in result.items():
            part._terms = {(): self._terms[term]}  # noqa: SLF001
        return result

    def __repr__(self) -> str:
        return repr(self._text)

    def _compile(self, node: ast.AST, depth: int) -> Terms:
        if depth > MAX_DEPTH:
            raise InputError(f"it chains more than {MAX_DEPTH} operations; group them in brackets")

        def apply(function: Any, *operands: ast.AST) -> Terms:
            return self._applied(function, [self._compile(item, depth + 1) for item in operands])

        match node:
            case ast.Constant(value=int() | float() as literal):
                return {(): _number(float(literal))}
            case ast.Name(id=name) if name in self._constants:
                return {(): _number(float(self._constants[name]))}
            case ast.Name(id="x" | "y" | "z" as name):
                self.is_constant = False
                return {(): lambda names: names[name]}
            case ast.Name(id=name):
                if found := [m for m in self._names if name == f"_{m}_"]:
                    return {(found[0],): _number(1.0)}
                raise unknown("name", name, ["x", "y", "z", *self._constants, *self._known])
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
                return {(): self._region(args)}
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return apply(_function(name, len(args)), *args)
            case ast.Tuple():
                raise InputError("it has a stray comma; write decimals with a point, as in 0.5")
        raise InputError(f"{ast.unparse(node)!r:.40} is not allowed")

    def _applied(self, function: Any, operands: list[Terms]) -> Terms:
        uses = [{m for term in each for m in term} for each in operands]
        linear = _LINEAR.get(function, ())
        wrong = set().union(*(own for i, own in enumerate(uses) if i not in linear))
        if function is np.multiply:
            wrong = uses[0] & uses[1]
        if wrong:
            raise InputError(not_affine("it", self._names[min(wrong)]))
        if function is np.multiply:
            pairs = itertools.product(*(each.items() for each in operands))
            found = {merged([s, t]): _application(function, [a, b]) for (s, a), (t, b) in pairs}
            if len(found) > MAX_TERMS:
                raise InputError(f"multiplied out, it has more than {MAX_TERMS} terms")
            return found
        terms = dict.fromkeys(term for each in operands for term in each)
        zero = _number(0.0)
        return {
            term: _application(
                function,
                [
                    each.get(term, zero) if i in linear else each[()]
                    for i, each in enumerate(operands)
                ],
            )
            for term in terms
            if term or not linear or any(() in operands[i] for i in linear)
        }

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


def check_names(names: Iterable[object]) -> None:
    """Refuse names of parameters that formulas could not tell from something else."""
    taken = {"x", "y", "z", "pi", "and", "or", "not"}
    for name in names:
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)):
            raise InputError(
                f"formulas cannot use a parameter called {name!r:.40}: a name has letters, digits "
                "and _, and starts with a letter"
            )
        if name.lower() in taken:
            raise InputError(
                f"a parameter cannot be called '{name}': in formulas, which ignore the letter "
                "case, that name is taken"
            )
        taken.add(name.lower())


def _number(value: float) -> Node:
    return lambda names: value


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
