"""The names of the parameters y_1, y_2, ..., and the values that a user gives for them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Floats
from ..errors import InputError, integer, numbers, unknown
from ..parallel import warn
from .distributions import Distribution

#: An array (..., parameters); or by name, a dict, a DataFrame, one of its rows or a structured
#: array.
GivenParameters: TypeAlias = Any

_ROUNDING_OF_ENDS = 1e-9  # a value may lie this fraction of its range outside that range


def all_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """The names of the first `count` parameters, given the `names` of the first few."""
    default_names = [f"y_{m}" for m in range(len(names) + 1, count + 1)]
    return (*names[:count], *default_names)


def number_of(parameter: int | str, names: Sequence[str]) -> int:
    """The number m = 1, 2, ... of a parameter that is given by its number or by its name."""
    if not isinstance(parameter, str):
        return integer("m", parameter, 1)
    if parameter not in names:
        raise unknown("parameter", parameter, names)
    return names.index(parameter) + 1


def checked_parameters(
    y: GivenParameters, laws: Sequence[Distribution], required: int, names: Sequence[str]
) -> Floats:
    """The user's `y` as an array (..., len(laws)) whose values lie within their supports.

    Args:
        y: The values. Missing parameters are set to their means, and surplus ones are dropped.
        laws: The distribution of each parameter.
        required: How many parameters an array must hold. By name, any may be missing.
        names: The name of each parameter.
    """
    values = as_array(y, laws, names)
    num_given = values.shape[-1]
    if num_given < required:
        raise InputError(
            f"the last axis of y must hold at least {required} parameters, "
            f"but y has shape {values.shape}"
        )
    for position, law in enumerate(laws[:num_given]):
        _check_in_support(values[..., position], law, names[position])
    missing_means = [law.mean() for law in laws[num_given:]]
    padding = np.tile(missing_means, (*values.shape[:-1], 1))
    return np.concatenate([values[..., : len(laws)], padding], axis=-1)


def as_array(
    y: GivenParameters,
    laws: Sequence[Distribution],
    names: Sequence[str],
    are_all_needed: bool = False,
) -> Floats:
    """The user's `y` as an unchecked array. By name, missing parameters get their means."""
    y = _as_dict_if_labelled(y, names)
    if isinstance(y, Mapping):
        missing = [name for name in names if name not in y]
        if missing and are_all_needed:
            raise InputError(f"y has no value for {', '.join(missing):.200}")
        y = _stacked(y, laws, names)
    return np.atleast_1d(numbers("y", y))


def _labels(y: GivenParameters) -> list[object]:
    """The labels of a DataFrame, a row, a dict or a structured array; none for anything else."""
    if hasattr(y, "columns"):
        return list(y.columns)
    if hasattr(y, "keys"):
        return list(y.keys())
    field_names = getattr(getattr(y, "dtype", None), "names", None)
    return [] if field_names is None else list(field_names)


def _as_dict_if_labelled(y: GivenParameters, names: Sequence[str]) -> GivenParameters:
    """A DataFrame, one of its rows or a structured array as a dict; anything else as it is."""
    labels = _labels(y)
    if not any(isinstance(label, str) for label in labels):  # pandas' default is 0, 1, ...
        return y
    if not isinstance(y, Mapping) and set(labels).isdisjoint(names):
        order = ", ".join(names)
        warn(f"no label of y names a parameter, so its values are taken in order: {order:.200}")
        return y
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"y has the parameter {repeated} twice")
    return {label: y[label] for label in labels}


def _stacked(
    y: Mapping[int | str, object], laws: Sequence[Distribution], names: Sequence[str]
) -> Floats:
    """Values by name as one array (..., parameters), with the means for those that are missing."""
    by_number = {number_of(name, names): numbers(str(name), value) for name, value in y.items()}
    if not laws:
        return np.zeros(0)
    columns = [by_number.get(m, law.mean()) for m, law in enumerate(laws, 1)]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _check_in_support(values: Floats, law: Distribution, name: str) -> None:
    low, high = law.support
    slack = _ROUNDING_OF_ENDS * (high - low) if law.is_bounded() else 0
    is_inside = (values >= low - slack) & (values <= high + slack) & np.isfinite(values)
    if not is_inside.all():
        first_outside = values[~is_inside][0]
        raise InputError(f"{name} = {first_outside:g} is outside its range [{low:g}, {high:g}]")
