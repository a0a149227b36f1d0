"""What a `Statement` implies without saying it: its further inputs, goals and parameters."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import ufl

from ..assembly.form_reader import FormReader
from ..data.boundary import Robin
from ..data.formula import Parameter
from ..data.functional import Functional, Term, terms_of
from ..data.functions import Data
from ..data.uncertain import Named
from ..errors import InputError
from ..fields.kinds import as_field, expansion_of
from ..fields.parameters import Parameters, PrefixedField, is_cut, limit_of
from ..mesh.readings import Readings
from ..stochastic.derived import Derivations
from ..stochastic.distributions import Distribution
from .statement import Input, Statement, ValueOf, check_listed


def robin_inputs(statement: Statement) -> list[Input]:
    """An input for the coefficient of each Robin condition. They follow `statement.inputs`."""
    return [
        Input(f"the coefficient of boundary condition {position}", as_field(condition.coefficient))
        for position, condition in enumerate(statement.boundary, 1)
        if isinstance(condition, Robin)
    ]


def goals_of(given: Data, reader: FormReader) -> dict[str, tuple[Term, ...]]:
    """The summands of each goal, by the goal's name.

    A list or a dict means several goals only if it holds functionals or forms. With functions of
    space it is the density of one goal: a vector, or a density by region. A dict needs only one
    such value, as its keys can then only be names; a list needs all, or it is taken as a vector.
    """

    def is_goal(value: object) -> bool:
        if isinstance(value, Functional | ufl.Form):
            return True
        return callable(value) and not hasattr(value, "ufl_shape") and reader.makes_form(value)

    if given is None:
        return {}
    if isinstance(given, list | tuple) and given and all(map(is_goal, given)):
        given = {f"goal{position}": goal for position, goal in enumerate(given, 1)}
    has_named_goals = isinstance(given, Mapping) and any(map(is_goal, given.values()))
    if not has_named_goals:
        return {"goal": terms_of(given)}
    for name in given:
        if not (isinstance(name, str) and name):
            raise InputError(f"the name of a goal must be a string, not {name!r:.60}")
    return {name: terms_of(goal) for name, goal in given.items()}


def parameters_of(
    statement: Statement,
    derived: Mapping[str, Distribution],
    inputs: Sequence[Input],
    loads: Iterable[Sequence[Term]],
) -> Parameters:
    """Number the named parameters, and the parameters of the modes of all inputs.

    The *listed* ones, which every level has, come first; then the modes of the series take turns.

    Args:
        statement: The problem.
        derived: The derived parameters, which follow the named ones.
        inputs: The statement's inputs, and then the coefficients of its Robin conditions.
        loads: The summands of the source, and of each goal.
    """
    fields = [PrefixedField(stated.prefix, expansion_of(stated.field)) for stated in inputs]
    # The modes of `Functional.affine` are multiplied by the coefficient's parameters.
    last_load_mode = max((summand.parameter for load in loads for summand in load), default=0)
    if last_load_mode > 0 and statement.is_script:
        raise InputError(
            "Functional.affine needs a coefficient; write the uncertain inputs in forms"
        )
    parameters = Parameters(
        named={**statement.parameters, **derived},
        fields=fields,
        listed_series=_series_needed_whole(statement, fields),
        least_of_first_field=last_load_mode,
    )
    check_listed(parameters.listed)
    return parameters


def _series_needed_whole(statement: Statement, fields: Sequence[PrefixedField]) -> set[int]:
    """The inputs that `num_modes` cuts, and whose modes must all be there from the start.

    Dirichlet values need that, and so do fields that another random field may multiply: the
    estimate can count unseen modes only where they enter the forms one at a time.
    """
    values = [getattr(condition, "value", None) for condition in statement.boundary]
    dirichlet_inputs = {value.input for value in values if isinstance(value, ValueOf)}
    random_fields = [field for _, field in fields if field.num_modes != 0]
    needed = set()
    for k, (_, field) in enumerate(fields):
        has_cut_modes = is_cut(field) and bool(limit_of(field))
        if has_cut_modes and (k in dirichlet_inputs or len(random_fields) != 1):
            needed.add(k)
    return needed


def named_of(
    statement: Statement,
    law: Callable[[int], Distribution],
    readings: Readings,
    derivations: Derivations,
) -> Named:
    """The named parameters that data may hold: by name in formulas, or as a script's Constants.

    Args:
        statement: The problem.
        law: m -> the distribution of y_m.
        readings: Where the certain components of a partly uncertain vector Constant are read.
        derivations: Numbers the functions of them that formulas hold.
    """
    # A script's first inputs are its named parameters, so its input k is the parameter y_(k + 1).
    stand_ins: dict[Hashable, Data] = {}
    for symbol, number in (statement.uncertain or {}).items():
        if isinstance(number, list):
            values = readings.read(symbol, functools.partial(getattr, symbol, "value")).tolist()
            stand_ins[symbol] = [
                value if k is None else Parameter(k + 1)
                for k, value in zip(number, values, strict=True)
            ]
        elif number < len(statement.parameters):
            stand_ins[symbol] = Parameter(number + 1)
    uncertain_by_name = {name: Parameter(m) for m, name in enumerate(statement.parameters, 1)}
    return Named({**statement.constants, **uncertain_by_name}, stand_ins, law, derivations)
