"""Scalar functions as plain data, which can be pickled or stored and can never run code.

A `Program` is a list of *steps*. Each is `("leaf", i)` for the i-th argument, `("number", value)`,
or the name of an operation with the positions of the earlier steps that it takes. The last step is
the result.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats

Step = tuple[Any, ...]

_NUMPY_NAMES = """
    add subtract multiply divide floor_divide remainder power positive negative absolute sign floor
    ceil sqrt exp log log10 sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 hypot minimum
    maximum less less_equal greater greater_equal equal not_equal logical_and logical_or
    logical_not where
"""
_SCIPY_NAMES = "erf jv yv iv kv"
_OPERATIONS = frozenset([*_NUMPY_NAMES.split(), *_SCIPY_NAMES.split()])


def _function(name: str) -> Callable[..., Floats]:
    if name not in _OPERATIONS:
        raise KeyError(f"the operation {name!r}")
    if name in _SCIPY_NAMES.split():
        from scipy import special

        return getattr(special, name)
    return getattr(np, name)


@dataclass(frozen=True)
class Program:
    """Two that have the same steps are equal."""

    steps: tuple[Step, ...]

    @staticmethod
    def of(steps: Iterable[Sequence[Any]]) -> "Program":
        """The program with these steps, as JSON gives them back."""
        return Program(tuple(tuple(step) for step in steps))

    @staticmethod
    def leaf(position: int) -> "Program":
        """The function that gives one of its arguments."""
        return Program((("leaf", position),))

    @staticmethod
    def number(value: float) -> "Program":
        """A constant function."""
        return Program((("number", float(value)),))

    @staticmethod
    def applying(operation: str, *operands: "Program") -> "Program":
        """An operation on the results of other programs."""
        builder = Builder()
        return builder.program(builder.add(operation, *map(builder.add_program, operands)))

    @property
    def is_leaf(self) -> bool:
        """Whether it only gives one of its arguments."""
        return self.steps[-1][0] == "leaf"

    @cached_property
    def leaves(self) -> list[int]:
        """The positions of the arguments that it uses, rising."""
        return sorted({step[1] for step in self.steps if step[0] == "leaf"})

    @cached_property
    def _last_uses(self) -> dict[int, int]:
        """For each step that another takes, the last one that does."""
        return {
            operand: position
            for position, step in enumerate(self.steps)
            for operand in _operands_of(step)
        }

    def __call__(self, leaves: Sequence[Floats] | Mapping[int, Floats] | Floats) -> Floats:
        """The result, for arguments that broadcast against each other. It may not be finite."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for position, step in enumerate(self.steps):
                if step[0] == "leaf":
                    values[position] = leaves[step[1]]
                elif step[0] == "number":
                    values[position] = step[1]
                else:
                    result = _function(step[0])(*(values[operand] for operand in step[1:]))
                    values[position] = np.asarray(result, dtype=float)  # truth is 0.0 or 1.0
                for operand in set(_operands_of(step)):
                    if self._last_uses[operand] == position:
                        del values[operand]
        return np.asarray(values[len(self.steps) - 1], dtype=float)

    def divisors(self) -> list["Program"]:
        """The parts that it divides by."""
        positions = []
        for step in self.steps:
            if step[0] == "divide":
                positions.append(step[2])
            elif step[0] == "power":
                kind, exponent, *_ = self.steps[step[2]]
                if kind == "number" and exponent < 0:
                    positions.append(step[1])
        return [Program(self.steps[: position + 1]) for position in positions]


def _operands_of(step: Step) -> Step:
    return () if step[0] in ("leaf", "number") else step[1:]


class Builder:
    """Collects steps, each only once."""

    def __init__(self) -> None:
        self._positions: dict[Hashable, int] = {}

    def add(self, *step: Any) -> int:
        """The position of a step, which is added if it is new."""
        return self._positions.setdefault(step, len(self._positions))

    def add_program(self, program: Program) -> int:
        """The position of a whole program's result."""
        positions: list[int] = []
        for step in program.steps:
            if _operands_of(step):
                step = (step[0], *(positions[operand] for operand in step[1:]))
            positions.append(self.add(*step))
        return positions[-1]

    def program(self, result: int) -> Program:
        """The program whose result is the step at this position."""
        return Program.of(list(self._positions)[: result + 1])  # type: ignore[arg-type]
