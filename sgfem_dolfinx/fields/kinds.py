"""The two kinds of random field, affine and log-normal, and the one place that tells them apart."""

from ..data.functions import Data
from ..data.uncertain import Named
from ..mesh.grid import Grid
from .base import AffineField, affine
from .coefficient import Coefficient
from .log_coefficient import LogCoefficient
from .lognormal import LogNormalField
from .parameters import Parameters

RandomField = AffineField | LogNormalField


def as_field(given: RandomField | Data) -> RandomField:
    """A random field as it is; a function of space as an affine field without modes."""
    if isinstance(given, RandomField):
        return given
    return affine(given, [])


def expansion_of(field: RandomField) -> AffineField:
    """The sum over modes that holds a field's parameters: the field itself, or its exponent."""
    if isinstance(field, LogNormalField):
        return field.exponent
    return field


def coefficient_of(
    field: RandomField, *, name: str, grid: Grid, parameters: Parameters, number: int, named: Named
) -> Coefficient:
    """Check a field against a grid, and make what evaluates it there. Collective.

    Args:
        field: The field as the user made it.
        name: What messages call it.
        grid: The starting grid.
        parameters: The numbering of all of the problem's parameters.
        number: The field's position among the fields of `parameters`.
        named: The named parameters that its mean and modes may hold.
    """
    if isinstance(field, LogNormalField):
        return LogCoefficient(field, name, grid, parameters, number, named)
    return Coefficient(field, name, grid, parameters, number, named)
