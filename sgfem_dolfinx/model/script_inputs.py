"""The argument `random` of a script: which of its Constants and Functions are uncertain, and how.

Each becomes an *input*: a scalar function of space and parameters that forms hold. A Constant with
a distribution is one named parameter; a vector Constant is one for each uncertain component.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..data.formula import Parameter
from ..data.functions import Data
from ..errors import InputError
from ..fields.kinds import RandomField
from ..stochastic.distributions import Distribution
from ..stochastic.laws import Copula
from .statement import Input, InputNumbers, Symbol, ValueOf, check_listed, law_of, number_input

#: What DOLFINx calls every Function that the user has not named.
UNNAMED = "f"


class ScriptInputs(NamedTuple):
    """The uncertain inputs of a script."""

    #: The named parameters, with their distributions.
    parameters: dict[str, Distribution]
    #: One for each named parameter, so that input k is y_(k + 1); and then the random fields.
    inputs: list[Input]
    #: Which of the inputs each uncertain Constant and Function is.
    numbers: InputNumbers
    #: What ties the named parameters.
    copula: Copula

    def name_of(self, symbol: Symbol) -> str:
        """The name of a symbol's input; for a vector, that of its first uncertain component."""
        number = self.numbers[symbol]
        if isinstance(number, list):
            number = next(k for k in number if k is not None)
        return self.inputs[number].name

    def dirichlet_values(self) -> dict[Symbol, Data]:
        """What each uncertain Constant and Function stands for as the value of a condition."""

        def value_of(k: int | None) -> Parameter | ValueOf | None:
            if k is None:  # a certain component of a vector
                return None
            return Parameter(k + 1) if k < len(self.parameters) else ValueOf(k)

        values: dict[Symbol, Data] = {}
        for symbol, number in self.numbers.items():
            if isinstance(number, list):
                values[symbol] = [value_of(k) for k in number]
            else:
                values[symbol] = value_of(number)
        return values


def label_of(symbol: Symbol, variables: Mapping[str, object], default: str = UNNAMED) -> str:
    """The name that the user gave a Function; or else that of a variable that holds the symbol."""
    given_name = getattr(symbol, "name", UNNAMED)
    if isinstance(given_name, str) and given_name != UNNAMED:
        return given_name
    for name, value in variables.items():
        if value is symbol and not name.startswith("_"):
            return name
    return default


def read_inputs(
    random: Mapping[Symbol, object],
    names: Mapping[Symbol, str],
    correlation: object,
    variables: Mapping[str, object],
) -> ScriptInputs:
    """Check and number the uncertain inputs. Not collective.

    Args:
        random: For each uncertain symbol a distribution, a list of them, or a random field.
        names: The names that the user chose for some of the symbols.
        correlation: As the user gave it, by pairs of symbols or of names.
        variables: The script's variables, whose names serve for the other symbols.
    """
    named_laws: list[tuple[str, object]] = []
    field_inputs: dict[Symbol, Input] = {}
    numbers: dict[Symbol, int | list[int | None]] = {}

    within_vectors: dict[tuple[str, str], float] = {}

    def add_parameter(name: str, law: object) -> int:
        """Returns the number of the new parameter's input."""
        named_laws.append((name, law))
        return len(named_laws) - 1

    for position, (symbol, given) in enumerate(random.items(), 1):
        if not isinstance(symbol, Symbol):
            raise InputError(
                f"the keys of random must be the script's Constants and Functions, not "
                f"{symbol!r:.60}; make a plain number a fem.Constant"
            )
        if symbol in names:
            name = str(names[symbol])
        else:
            name = label_of(symbol, variables, default=f"input{position}")
        if hasattr(given, "cov_object"):
            given, pairs = _components(given, name)
            within_vectors |= pairs
        _check_shape(symbol, given, name)
        if isinstance(given, RandomField):
            field_inputs[symbol] = Input(name, given, prefix=f"{name}_")
        elif isinstance(symbol, fem.Function):
            raise InputError(
                f"{name} is a Function, so it takes a random field and no distribution"
            )
        elif isinstance(given, list | tuple):
            numbers[symbol] = [
                None if law is None else add_parameter(f"{name}_{component}", law)
                for component, law in enumerate(given)
            ]
        else:
            numbers[symbol] = add_parameter(name, given)
    check_listed(len(named_laws))

    inputs = [number_input(name, m) for m, (name, _) in enumerate(named_laws, 1)]
    for symbol, field_input in field_inputs.items():
        numbers[symbol] = len(inputs)
        inputs.append(field_input)
    _check_distinct([stated.name for stated in inputs])
    parameters = {name: law_of(name, law) for name, law in named_laws}
    pairs = _by_names(correlation, numbers, inputs)
    for first, second in within_vectors:
        if (first, second) in pairs or (second, first) in pairs:
            raise InputError(f"a multivariate_normal gives the correlation of {first} and {second}")
    copula = Copula.of(within_vectors | pairs, list(parameters))
    return ScriptInputs(parameters, inputs, numbers, copula)


def _components(law: Any, name: str) -> tuple[list[object], dict[tuple[str, str], float]]:
    """The normal laws of a `multivariate_normal`, and their correlations by pair of names."""
    from scipy import stats

    deviations = np.sqrt(np.diag(law.cov))
    if law.cov_object.rank < len(deviations):
        raise InputError(
            f"the covariance of {name} is singular; write {name} in fewer uncertain Constants"
        )
    matrix = np.clip(law.cov / np.outer(deviations, deviations), -1, 1)
    pairs = {
        (f"{name}_{i}", f"{name}_{j}"): matrix[i, j]
        for i, j in itertools.combinations(range(len(matrix)), 2)
    }
    return list(map(stats.norm, law.mean, deviations)), pairs


def _by_names(correlation: object, numbers: InputNumbers, inputs: list[Input]) -> dict[Any, Any]:
    """The user's correlations, with names in place of Constants and their components."""

    def name_of(given: object) -> object:
        if isinstance(given, str):
            return given
        symbol, component = given, None
        if isinstance(given, ufl.classes.Indexed):
            symbol, (component,) = given.ufl_operands
        if not isinstance(symbol, Symbol) or symbol not in numbers:
            raise InputError("correlation has something that is no key of random, and no name")
        of_symbol = numbers[symbol]
        if isinstance(of_symbol, list):
            k = None if component is None else of_symbol[int(component)]
        else:
            k = of_symbol
        if k is None:
            raise InputError("correlation takes a vector by its uncertain components, as in b[0]")
        if not inputs[k].is_number:
            raise InputError(f"{inputs[k].name} is a random field, which cannot be correlated")
        return inputs[k].name

    if not isinstance(correlation, Mapping):
        raise InputError("correlation must be a dict by pairs of inputs, like {(E, nu): 0.4}")
    return {
        tuple(map(name_of, key)) if isinstance(key, tuple) else key: value
        for key, value in correlation.items()
    }


def _check_shape(symbol: Symbol, given: object, name: str) -> None:
    """Refuse a symbol whose shape is not that of what `random` has for it."""
    if isinstance(given, list | tuple) and isinstance(symbol, fem.Constant):
        fits = symbol.ufl_shape == (len(given),) and any(given)
    else:
        fits = symbol.ufl_shape == ()
    if not fits:
        raise InputError(
            f"{name} has the shape {symbol.ufl_shape}. An uncertain input is a scalar, or a "
            "vector Constant with a list that has a distribution or None for each component, or "
            "with a multivariate_normal of its size"
        )


def _check_distinct(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two uncertain inputs are called {name}; give them other names")
