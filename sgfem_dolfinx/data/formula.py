"""Formulas in x, y and z, interpreted against a whitelist: they can never run code.

Python's parser makes the syntax tree, and each allowed node becomes a small NumPy function. A
formula may hold uncertain parameters by name. It is then kept multiplied out, as a polynomial in
the raw (not centred) parameters whose coefficients are such functions. Any other function of the
parameters alone becomes a derived parameter.
"""

import ast
import copy
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, not_affine, unknown
from ..mesh.tags import Tag
from ..stochastic.derived import Derivations
from ..stochastic.monomials import (
    Monomial,
    NotAffineError,
    merged,
    multiplied_out,
    require_constant,
)
from ..stochastic.programs import Program
from .operations import OPERATORS, Operation, chained, folded, function_called, program_of

# Limits of size, which keep a bad formula from exhausting the stack or the memory.
MAX_LENGTH = 20_000
MAX_DEPTH = 250
MAX_TERMS = 1_000

#: The positions of the operands in which an operation is jointly linear.
_LINEAR_POSITIONS: dict[Operation, tuple[int, ...]] = {
    np.add: (0, 1),
    np.subtract: (0, 1),
    np.positive: (0,),
    np.negative: (0,),
    np.divide: (0,),
    np.where: (1, 2),
}
#: A whole name that is no part of a number, as the e of 1e5 is, and is not called as a function.
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")""")
#: Typeset minus and times signs, and unusual spaces, as they come with pasted text.
_TYPED_SIGNS = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00a0": " ", "\n": " ", "\r": " "})


class _Where(NamedTuple):
    """Where a formula is evaluated."""

    #: (3, ...)
    x: Floats
    #: Takes a cell tag to 1 at the points in that region, and to 0 at the others.
    region: Callable[[Tag], Floats] | None


#: A compiled part of a formula that holds no parameter.
_Compiled = Callable[[_Where], Floats | float]
#: A compiled part of a formula: for each raw monomial, what multiplies it.
_Polynomial = dict[Monomial, _Compiled]


class Parameter(int):
    """The uncertain parameter y_m, by its number m, where data could also be a plain number."""


class Formula:
    """A parsed formula.

    Args:
        text: The formula. The letter case does not count, but within quotes.
        parameters: By name, a `Parameter` or a fixed value.
        derivations: Numbers the derived parameters. Without it, the formula must be affine.
        constants: Further names that it may use, such as the number m of a mode.
    """

    def __init__(
        self,
        text: str,
        parameters: Mapping[str, float] | None = None,
        derivations: Derivations | None = None,
        **constants: float,
    ) -> None:
        self._text = text
        self._derivations = derivations
        #: Why it needs derived parameters; None unless it has turned out to.
        self._cause: str | None = None
        self._constants = {"pi": np.pi, **constants}
        self._parameters = {} if parameters is None else parameters
        #: By number, the names of the parameters that are uncertain.
        self._name_of = {
            int(value): name
            for name, value in self._parameters.items()
            if isinstance(value, Parameter)
        }
        #: The tags in `region(...)`.
        self.regions: list[Tag] = []
        #: Whether the value is the same everywhere.
        self.is_constant = True
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}")

        # The pieces alternate between code and quoted tags, and begin and end with code.
        pieces = _QUOTED.split(text)
        code = [piece.translate(_TYPED_SIGNS).lower() for piece in pieces[::2]]
        names_in_code = _NAME.findall(" ".join(code))
        #: The names of the parameters in it.
        self.used = [name for name in self._parameters if name.lower() in names_in_code]
        pieces[::2] = [self._as_python(piece) for piece in code]
        try:
            if any("#" in piece for piece in code):
                raise InputError("'#' is not allowed")
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse("".join(pieces).strip(), mode="eval")
            self._polynomial = self._compile_whole(tree.body)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            raise InputError(f"bad formula {text!r:.80}: {_reason_for(error)}") from None

    def __call__(self, x: Floats, region: Callable[[Tag], Floats] | None = None) -> Floats | float:
        """The value at `x` of shape (3, ...); `region(tag)` must broadcast against x[0].

        A formula with uncertain parameters must be `split` first.
        """
        with np.errstate(all="ignore"):
            return self._polynomial[()](_Where(x, region))

    def split(self) -> dict[Monomial, "Formula"]:
        """For each raw monomial in the parameters, the formula that multiplies it."""
        formulas = {}
        for term, coefficient in self._polynomial.items():
            formulas[term] = copy.copy(self)
            formulas[term]._polynomial = {(): coefficient}  # noqa: SLF001
        return formulas

    def __repr__(self) -> str:
        return repr(self._text)

    def _as_python(self, code: str) -> str:
        """Code in lower case, as Python can parse it.

        Python's ^ binds too weakly for a power. And a parameter may be called lambda, so its name
        gives way to its fixed value, or to a placeholder.
        """
        replacements = {name.lower(): f"({value!r})" for name, value in self._parameters.items()}
        replacements |= {name.lower(): _placeholder(m) for m, name in self._name_of.items()}
        code = _NAME.sub(lambda match: replacements.get(match.group(), match.group()), code)
        return code.replace("^", "**")

    def _compile_whole(self, root: ast.AST) -> _Polynomial:
        """Compile the formula; if it is not affine, once more with derived parameters."""
        try:
            return self._compile(root, depth=0)
        except NotAffineError as error:
            name = self._name_of[error.variable]
        if self._derivations is None:
            raise InputError(not_affine("it", name))
        self._cause = f"the formula {self._text!r:.60} is not affine in {name}"
        try:
            return self._compile(root, depth=0)
        except NotAffineError:
            raise InputError(
                "a function in it takes both a parameter and a position. Formulas cannot do that, "
                "but the forms of Problem.from_forms can"
            ) from None

    def _compile(self, node: ast.AST, depth: int) -> _Polynomial:
        """Compile a node of the syntax tree."""
        if depth > MAX_DEPTH:
            raise InputError(f"it chains more than {MAX_DEPTH} operations; group them in brackets")
        if self._cause is not None:
            if (function := self._function_of_parameters(node)) is not None:
                return self._derived(function)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
                divisor = self._function_of_parameters(node.right)
                if divisor is not None:
                    reciprocal = Program.applying("divide", Program.number(1), divisor)
                    return self._times(
                        self._compile(node.left, depth + 1), self._derived(reciprocal)
                    )
        return self._compile_operation(node, depth)

    def _function_of_parameters(self, node: ast.AST) -> Program | None:
        """The node as a program, if it holds some parameters and no position."""
        leaves = {_placeholder(m): Program.leaf(m - 1) for m in self._name_of}
        leaves |= {name: Program.number(value) for name, value in self._constants.items()}
        program = program_of(node, leaves)
        return program if program is not None and program.leaves else None

    def _derived(self, function: Program) -> _Polynomial:
        """A function of the named parameters, as one parameter."""
        assert self._derivations is not None and self._cause is not None
        if function.is_leaf:
            return {(function.leaves[0] + 1,): _number(1.0)}
        m = self._derivations.number(function, self._cause, "it")
        if not self._derivations.is_placed(m):  # the problem will be read again
            return {(): _number(self._derivations.laws[function].mean())}
        return {(m,): _number(1.0)}

    def _times(self, left: _Polynomial, right: _Polynomial) -> _Polynomial:
        """Multiply out. If a parameter meets itself, that product is derived too."""
        if self._cause is None or self._derivations is None:
            return _product(left, right)
        product: _Polynomial = {}
        for (first, f), (second, g) in itertools.product(left.items(), right.items()):
            factor: _Polynomial = {merged([first, second]): _number(1.0)}
            if set(first) & set(second):
                programs = [self._derivations.program(m) for m in first + second]
                multiply = functools.partial(Program.applying, "multiply")
                factor = self._derived(functools.reduce(multiply, programs))
            summand = _product(factor, {(): _application(np.multiply, [f, g])})
            product = _term_by_term(np.add, [product, summand]) if product else summand
        return product

    def _compile_operation(self, node: ast.AST, depth: int) -> _Polynomial:
        """Compile a node by its own operation. This is the whitelist."""

        def apply(operation: Operation, *operands: ast.AST) -> _Polynomial:
            polynomials = [self._compile(operand, depth + 1) for operand in operands]
            if operation is np.multiply:
                return self._times(*polynomials)
            return _term_by_term(operation, polynomials)

        match node:
            case ast.Constant(value=int() | float() as literal):
                return {(): _number(float(literal))}
            case ast.Name(id=name):
                return self._compile_name(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], operand)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], left, right)
            case ast.BoolOp(op=op, values=operands):
                return apply(folded(OPERATORS[type(op)]), *operands)
            case ast.Compare(left=left, ops=ops, comparators=comparators) if all(
                type(op) in OPERATORS for op in ops
            ):
                return apply(chained([OPERATORS[type(op)] for op in ops]), left, *comparators)
            case ast.Call(func=ast.Name(id="region"), args=args, keywords=[]):
                return {(): self._compile_region(args)}
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return apply(function_called(name, len(args)), *args)
            case ast.Tuple():
                raise InputError("it has a stray comma; write decimals with a point, as in 0.5")
        raise InputError(f"{ast.unparse(node)!r:.40} is not allowed")

    def _compile_name(self, name: str) -> _Polynomial:
        """A constant, a coordinate, or the placeholder of a parameter."""
        coordinates = ["x", "y", "z"]
        if name in self._constants:
            return {(): _number(float(self._constants[name]))}
        if name in coordinates:
            self.is_constant = False
            axis = coordinates.index(name)
            return {(): lambda where: where.x[axis]}
        for m in self._name_of:
            if name == _placeholder(m):
                return {(m,): _number(1.0)}
        raise unknown("name", name, [*coordinates, *self._constants, *self._parameters])

    def _compile_region(self, args: list[ast.expr]) -> _Compiled:
        """`region(tag)`, whose tag is a name, a number, or the number m of a mode."""
        match args:
            case [ast.Constant(value=str() | int() as literal)]:
                tag = literal
            case [ast.Name(id="m")] if "m" in self._constants:
                tag = int(self._constants["m"])
            case _:
                raise InputError("region takes one tag, as in region('steel') or region(2)")
        self.regions.append(tag)
        self.is_constant = False

        def indicator(where: _Where) -> Floats:
            assert where.region is not None
            return where.region(tag)

        return indicator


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


def _placeholder(m: int) -> str:
    """What the parameter y_m is called in the code that Python parses."""
    return f"_{m}_"


def _reason_for(error: Exception) -> str:
    """What to tell the user of an error in parsing or compiling."""
    if isinstance(error, SyntaxError) and error.msg:
        return error.msg
    return str(error) if str(error) else "it is nested too deeply"


def _product(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    """Multiply out. Raises `NotAffineError` if both factors hold the same parameter."""
    product = {
        term: _application(np.multiply, [left[left_term], right[right_term]])
        for term, (left_term, right_term) in multiplied_out(left, right)
    }
    if len(product) > MAX_TERMS:
        raise InputError(f"multiplied out, it has more than {MAX_TERMS} terms")
    return product


def _term_by_term(operation: Operation, operands: Sequence[_Polynomial]) -> _Polynomial:
    """Apply an operation other than a product to each monomial of its linear operands.

    So where(c, f + y_1 g, h) becomes where(c, f, h) + y_1 where(c, g, 0). Raises `NotAffineError`
    if any other operand holds a parameter.
    """
    linear = _LINEAR_POSITIONS.get(operation, ())
    nonlinear = [operand for i, operand in enumerate(operands) if i not in linear]
    require_constant(itertools.chain.from_iterable(nonlinear))
    if not linear:
        return {(): _application(operation, [operand[()] for operand in operands])}

    zero = _number(0.0)
    result = {}
    for term in dict.fromkeys(itertools.chain.from_iterable(operands)):
        if any(term in operands[i] for i in linear):
            arguments = [
                operand.get(term, zero) if i in linear else operand[()]
                for i, operand in enumerate(operands)
            ]
            result[term] = _application(operation, arguments)
    return result


def _number(value: float) -> _Compiled:
    return lambda where: value


def _application(operation: Operation, operands: Sequence[_Compiled]) -> _Compiled:
    def evaluate(where: _Where) -> Floats:
        # Truth values become 0.0 and 1.0, so that they add and negate as numbers.
        return np.asarray(operation(*[operand(where) for operand in operands]), dtype=float)

    return evaluate
