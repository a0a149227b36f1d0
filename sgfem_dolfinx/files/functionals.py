"""The tables [source] and [goal] of a problem file."""

from collections.abc import Sequence
from typing import Any

import ufl

from ..data.formula import Formula
from ..data.functional import Functional
from ..errors import InputError, number
from ..results.statistics import Requests
from .tables import checked

TOLERANCES = ("tol", "rtol", "std_rtol")
_SOURCE_KEYS = ("density", "flux", "point", "radius", "tag", "where")
_GOAL_KEYS = (*_SOURCE_KEYS, "outflow", "region", "flux_along")


def place(table: dict[str, Any], name: str) -> Any:
    """The part of the boundary that a table names."""
    if "tag" in table and "where" in table:
        raise InputError(f"{name} takes 'tag' or 'where', not both")
    if "where" in table:
        if not isinstance(table["where"], str):
            raise InputError(f"{name}: 'where' must be a formula, such as \"x < 1e-9\"")
        return Formula(table["where"])
    return _tags(table.get("tag"))


def _tags(tag: Any) -> Any:
    if isinstance(tag, list):
        return list(map(_tags, tag))
    return int(tag) if isinstance(tag, float) and tag.is_integer() else tag


def source(given: Any) -> Functional:
    """That of [source]."""
    return _functional(
        checked(given, "[source]", [*_SOURCE_KEYS, "factor"]), "[source]", _SOURCE_KEYS
    )


def goals(given: Any) -> tuple[dict[str, Functional], dict[str, Requests], dict[str, dict]]:
    """By name, the goals and what is asked of them; and by kind, the tolerances that some have."""
    tables = given if isinstance(given, list) else [] if given is None else [given]
    functionals, requests, tolerances = {}, {}, dict[str, dict]()
    for position, entry in enumerate(tables, 1):
        label = f"[[goal]] number {position}" if len(tables) > 1 else "[goal]"
        keys = [*_GOAL_KEYS, "factor", "name", "quantiles", "thresholds", *TOLERANCES]
        table = checked(entry, label, keys)
        name = str(table.get("name", f"goal{position}" if len(tables) > 1 else "goal")).strip()
        if not name or name in functionals:
            raise InputError(f"{label} needs a name of its own, not {name!r}")
        functionals[name] = _functional(table, label, _GOAL_KEYS)
        levels = _numbers(table.get("quantiles", []), f"each of {label} quantiles", 0, 1)
        requests[name] = Requests(
            levels, _numbers(table.get("thresholds", []), f"each of {label} thresholds")
        )
        for key in table.keys() & TOLERANCES:
            tolerances.setdefault(key, {})[name] = table[key]
    return functionals, requests, tolerances


def _numbers(given: Any, name: str, *limits: float) -> list[float]:
    listed = given if isinstance(given, list) else [given]
    return [number(name, value, *limits) for value in listed]


def _functional(table: dict[str, Any], name: str, keys: Sequence[str]) -> Functional:
    functional = _unscaled({key: table[key] for key in keys if key in table}, name)
    return number(f"{name} factor", table.get("factor", 1)) * functional


def _unscaled(table: dict[str, Any], name: str) -> Functional:
    outflow = str(table.pop("outflow", False)).strip().lower()
    if outflow not in ("true", "false"):
        raise InputError(f"{name}: outflow must be true or false, not {outflow!r:.40}")
    keys = table.keys()
    if outflow == "true":
        if not keys <= {"tag", "where"}:
            raise InputError(f"{name} is an outflow, which takes only 'tag' or 'where'")
        return Functional.outflow(place(table, name))
    if keys == {"point", "radius"}:
        return Functional.point_value(table["point"], radius=table["radius"])
    if keys and keys <= {"density", "flux"}:
        return Functional(**table)
    if keys & {"tag", "where"} and keys <= {"tag", "where", "density"}:
        on = place(table, name)
        if "density" in table:
            return Functional.boundary(table["density"], on=on)
        return Functional.boundary_mean(on)
    if keys and keys - {"flux_along"} in (set(), {"region"}, {"point", "radius"}):
        where = {"over": _tags(table.get("region")), "around": table.get("point")}
        return Functional.average(
            _averaged(table.get("flux_along"), name), **where, radius=table.get("radius")
        )
    raise InputError(
        f"{name} needs 'density' or 'flux'; or 'point' and 'radius'; or 'tag' or 'where' for a "
        f"part of the boundary; a goal may also have 'region'. It has {', '.join(keys) or 'no key'}"
    )


def _averaged(along: Any, name: str) -> Any:
    if along is None:
        return lambda v: v
    direction = _numbers(along, f"each of {name} flux_along")

    def flux(a: Any, v: Any) -> Any:
        if len(direction) != ufl.grad(v).ufl_shape[0]:
            raise InputError(f"{name}: flux_along must have a number for each axis of the mesh")
        return -a * ufl.dot(ufl.grad(v), ufl.as_vector(direction))

    return flux
