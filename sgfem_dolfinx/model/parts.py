"""The inputs, goals and parameters that a statement implies."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import ufl

from ..assembly.form_reader import FormReader
from ..data.boundary import Robin
from ..data.formula import Parameter
from ..data.functional import Functional, Term, terms_of
from ..data.uncertain import Named
from ..errors import InputError
from ..fields.parameters import Parameters, limit_of
from ..mesh.readings import Readings
from .statement import Input, Statement, ValueOf, as_field, check_listed


def robin_inputs(statement: Statement) -> list[Input]:
    """Those of its Robin conditions, which follow its own."""
    found = [(n, own) for n, own in enumerate(statement.boundary, 1) if isinstance(own, Robin)]
    return [
        Input(f"the coefficient of boundary condition {n}", as_field(own.coefficient))
        for n, own in found
    ]


def goals_of(given: Any, reader: FormReader) -> dict[str, tuple[Term, ...]]:
    """By name. A dict of functions of space is one goal: a density by region."""

    def is_goal(value: Any) -> bool:
        if isinstance(value, Functional | ufl.Form):
            return True
        return callable(value) and not hasattr(value, "ufl_shape") and reader.makes_form(value)

    if isinstance(given, list | tuple) and given and all(map(is_goal, given)):
        given = {f"goal{n}": goal for n, goal in enumerate(given, 1)}
    if not (isinstance(given, Mapping) and any(map(is_goal, given.values()))):
        return {} if given is None else {"goal": terms_of(given)}
    if wrong := [name for name in given if not (isinstance(name, str) and name)]:
        raise InputError(f"the name of a goal must be a string, not {wrong[0]!r:.60}")
    return {name: terms_of(goal) for name, goal in given.items()}


def parameters_of(statement: Statement, inputs: list[Input], loads: Iterable[Any]) -> Parameters:
    """Their numbering, given all inputs and the terms of each load."""
    fields = [(own.prefix, own.expansion) for own in inputs]
    least = max((term.parameter for terms in loads for term in terms), default=0)
    if least and statement.uncertain is not None:
        raise InputError(
            "Functional.affine needs a coefficient; write the uncertain inputs in forms"
        )
    values = [getattr(condition, "value", None) for condition in statement.boundary]
    fixing = {value.input for value in values if isinstance(value, ValueOf)}
    is_alone = sum(field.num_modes != 0 for _, field in fields) == 1
    # Dirichlet values and products of fields need all their modes from the start.
    whole = {
        k
        for k, (_, field) in enumerate(fields)
        if (k in fixing or not is_alone) and getattr(field, "is_cut", False) and limit_of(field)
    }
    parameters = Parameters(statement.parameters, fields, whole, least)
    check_listed(parameters.listed)
    return parameters


def named_of(statement: Statement, law: Any, readings: Readings) -> Named:
    """What its data may hold."""
    count, stand_ins = len(statement.parameters), dict[Any, Any]()
    for key, own in (statement.uncertain or {}).items():
        if isinstance(own, list):
            values = readings.read(key, functools.partial(getattr, key, "value")).tolist()
            stand_ins[key] = [
                v if k is None else Parameter(k + 1) for k, v in zip(own, values, strict=True)
            ]
        elif own < count:
            stand_ins[key] = Parameter(own + 1)
    numbers = {name: Parameter(m) for m, name in enumerate(statement.parameters, 1)}
    return Named({**statement.constants, **numbers}, stand_ins, law)
