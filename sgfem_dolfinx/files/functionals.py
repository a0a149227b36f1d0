"""The tables [source] and [goal] of a problem file.

A function's `label` is what its messages call the table, such as "[[goal]] number 2".
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from ..data.formula import Formula
from ..data.functional import Functional
from ..errors import InputError, number
from ..results.statistics import Requests
from .tables import Table, TomlValue, as_list, checked

TOLERANCES = ("tol", "rtol", "std_rtol")
_SOURCE_KEYS = ("density", "flux", "point", "radius", "tag", "where")
_GOAL_KEYS = (*_SOURCE_KEYS, "outflow", "maximum", "region", "flux_along")


class Goals(NamedTuple):
    """All that the tables [goal] say."""

    #: The goals by name.
    functionals: dict[str, Functional]
    #: By name, the statistics that are asked of each goal.
    requests: dict[str, Requests]
    #: By the key, such as "rtol", and then by the goal's name, the tolerances that goals have.
    tolerances: dict[str, Table]


def place(table: Table, label: str) -> Formula | TomlValue:
    """The part of the boundary that a table names: a formula, tags, or None for no choice."""
    if "tag" in table and "where" in table:
        raise InputError(f"{label} takes 'tag' or 'where', not both")
    if "where" in table:
        if not isinstance(table["where"], str):
            raise InputError(f"{label}: 'where' must be a formula, such as \"x < 1e-9\"")
        return Formula(table["where"])
    return _tags(table.get("tag"))


def _tags(tag: TomlValue) -> TomlValue:
    """A tag or a list of them, with whole floats such as 2.0 as ints."""
    if isinstance(tag, list):
        return list(map(_tags, tag))
    return int(tag) if isinstance(tag, float) and tag.is_integer() else tag


def source(given: object) -> Functional:
    """The functional that the table [source] describes."""
    table = checked(given, "[source]", [*_SOURCE_KEYS, "factor"])
    return _functional(table, "[source]", _SOURCE_KEYS)


def goals(given: object) -> Goals:
    """The goals of one table [goal], of several tables [[goal]], or of None."""
    entries = [] if given is None else as_list(given)
    are_several = len(entries) > 1
    keys = [*_GOAL_KEYS, "factor", "name", "quantiles", "thresholds", *TOLERANCES]
    read = Goals(functionals={}, requests={}, tolerances={})
    for position, entry in enumerate(entries, 1):
        label = f"[[goal]] number {position}" if are_several else "[goal]"
        table = checked(entry, label, keys)
        default_name = f"goal{position}" if are_several else "goal"
        name = str(table.get("name", default_name)).strip()
        if not name or name in read.functionals:
            raise InputError(f"{label} needs a name of its own, not {name!r}")
        read.functionals[name] = _functional(table, label, _GOAL_KEYS)
        read.requests[name] = requests_of(table, label)
        for key in table.keys() & TOLERANCES:
            read.tolerances.setdefault(key, {})[name] = table[key]
    return read


def requests_of(table: Table, label: str) -> Requests:
    """The statistics that a table asks for. Messages call it `label`."""
    return Requests(
        quantiles=_numbers(table.get("quantiles", []), f"each of {label} quantiles", 0, 1),
        thresholds=_numbers(table.get("thresholds", []), f"each of {label} thresholds"),
    )


def _numbers(
    given: object, name: str, low: float = -math.inf, high: float = math.inf
) -> list[float]:
    """One number or a list of them, each within [low, high]."""
    return [number(name, value, low, high) for value in as_list(given)]


def _functional(table: Table, label: str, keys: Sequence[str]) -> Functional:
    """The functional that these `keys` of the table describe, times the table's factor."""
    functional = _unscaled({key: table[key] for key in keys if key in table}, label)
    return number(f"{label} factor", table.get("factor", 1)) * functional


def _popped_flag(table: Table, key: str, label: str) -> bool:
    """Remove a key that is true or false, and by default false."""
    value = str(table.pop(key, False)).strip().lower()
    if value not in ("true", "false"):
        raise InputError(f"{label}: {key} must be true or false, not {value!r:.40}")
    return value == "true"


def _unscaled(table: Table, label: str) -> Functional:
    """The kind of functional follows from the keys that the table has."""
    is_outflow, is_maximum = (_popped_flag(table, key, label) for key in ("outflow", "maximum"))
    keys = table.keys()
    if is_maximum:
        if is_outflow or not keys <= {"region", "flux_along"}:
            raise InputError(f"{label} is a maximum, which takes only 'region' and 'flux_along'")
        expression = _averaged(table.get("flux_along"), label)
        return Functional.maximum(expression, over=_tags(table.get("region")))
    if is_outflow:
        if not keys <= {"tag", "where"}:
            raise InputError(f"{label} is an outflow, which takes only 'tag' or 'where'")
        return Functional.outflow(place(table, label))
    if keys == {"point", "radius"}:
        return Functional.point_value(table["point"], radius=table["radius"])
    if keys and keys <= {"density", "flux"}:
        return Functional(**table)
    if keys & {"tag", "where"} and keys <= {"tag", "where", "density"}:
        on = place(table, label)
        if "density" in table:
            return Functional.boundary(table["density"], on=on)
        return Functional.boundary_mean(on)
    # An average is over the whole domain, a region or a ball.
    if keys and keys - {"flux_along"} in (set(), {"region"}, {"point", "radius"}):
        return Functional.average(
            _averaged(table.get("flux_along"), label),
            over=_tags(table.get("region")),
            around=table.get("point"),
            radius=table.get("radius"),
        )
    present = ", ".join(keys) if keys else "no key"
    raise InputError(
        f"{label} needs 'density' or 'flux'; or 'point' and 'radius'; or 'tag' or 'where' for a "
        f"part of the boundary; a goal may also have 'region'. It has {present}"
    )


def _averaged(flux_along: object, label: str) -> Callable[..., Expr]:
    """What an average or a maximum is of: the solution, or its flux -a grad v along a direction."""
    if flux_along is None:
        return lambda v: v
    direction = _numbers(flux_along, f"each of {label} flux_along")

    def flux(a: Expr, v: Expr) -> Expr:
        if len(direction) != ufl.grad(v).ufl_shape[0]:
            raise InputError(f"{label}: flux_along must have a number for each axis of the mesh")
        return -a * ufl.dot(ufl.grad(v), ufl.as_vector(direction))

    return flux
