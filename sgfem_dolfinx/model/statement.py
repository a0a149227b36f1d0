"""The one statement of a problem that arguments, scripts and files all become."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import InputError, LimitError
from ..fields.base import AffineField, affine
from ..fields.lognormal import LogNormalField
from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS


class Input(NamedTuple):
    """A scalar function of space and parameters that forms can hold."""

    #: What messages call it.
    name: str
    field: AffineField | LogNormalField
    #: The start of the names of the field's own parameters.
    prefix: str = "y_"
    #: Whether it is one parameter and nothing else.
    is_number: bool = False

    @property
    def expansion(self) -> AffineField:
        """The field, or its logarithm."""
        return self.field.exponent if isinstance(self.field, LogNormalField) else self.field


class ValueOf(NamedTuple):
    """A Dirichlet value: the input of this number."""

    input: int


def as_field(given: Any) -> AffineField | LogNormalField:
    """A field, or a function of space as one without modes."""
    return given if isinstance(given, AffineField | LogNormalField) else affine(given, [])


def check_listed(parameters: int) -> None:
    """Refuse too many listed parameters. Their laws take time to build, so count them first."""
    if parameters > MAX_PARAMETERS:
        raise LimitError(f"a problem may have at most {MAX_PARAMETERS:,} listed parameters")


def law_of(name: str, given: Any) -> Distribution:
    """The distribution of a named parameter."""
    try:
        return Distribution.of(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@dataclass(frozen=True, eq=False)
class Statement:
    """`Problem` explains what it does not."""

    mesh: Any
    degree: int
    shape: tuple[int, ...]
    parameters: Mapping[str, Distribution]
    inputs: Sequence[Input]
    #: A bilinear UFL form, a callable of (a, u, v), or None for diffusion.
    form: Any
    source: Any
    goal: Any
    boundary: Sequence[Any]
    #: For a script, see `FormReader`; its first inputs are then the `parameters`, in their order.
    #: None if input 0 is the coefficient.
    uncertain: Mapping[Any, Any] | None = None
    #: The named parameters that have one value.
    constants: Mapping[str, float] = field(default_factory=dict)
