"""The one statement of a problem that arguments, scripts and files all become.

A `Statement` only collects what the user gave. `Model` checks it against the mesh.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import dolfinx
import ufl
from dolfinx import fem

from ..data.boundary import Dirichlet, Neumann, Robin
from ..data.formula import Parameter
from ..data.functional import Functional
from ..data.functions import Data
from ..errors import InputError, LimitError
from ..fields.base import affine
from ..fields.kinds import RandomField
from ..mesh.tags import TaggedMesh
from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS
from ..stochastic.laws import Copula

#: What stands for a value in a script's forms.
Symbol: TypeAlias = fem.Constant | fem.Function
#: For each uncertain Constant and Function of a script, the number of the input that it is. A
#: vector Constant has a list, with a number for each uncertain component and None for the rest.
InputNumbers = Mapping[Symbol, int | list[int | None]]
#: Makes the bilinear form from the coefficient a, the trial function u and the test function v.
FormOfCoefficient = Callable[[ufl.core.expr.Expr, ufl.Argument, ufl.Argument], ufl.Form]


class Input(NamedTuple):
    """A scalar function of space and parameters that forms can hold."""

    #: What messages call it.
    name: str
    field: RandomField
    #: The start of the names of the parameters of the field's modes: "y_" gives y_1, y_2, ...
    prefix: str = "y_"
    #: Whether it is one named parameter and nothing else, and so is constant in space.
    is_number: bool = False


def number_input(name: str, m: int) -> Input:
    """The input that is the parameter y_m."""
    return Input(name, affine(mean=Parameter(m), modes=[]), is_number=True)


class ValueOf(NamedTuple):
    """A Dirichlet value that is one of the inputs."""

    #: The input's position in `Statement.inputs`.
    input: int


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem as the user gave it, not yet checked against its mesh."""

    mesh: dolfinx.mesh.Mesh | TaggedMesh
    #: The degree of the Lagrange elements.
    degree: int
    #: The shape of the solution's values: () or (n,).
    shape: tuple[int, ...]
    #: The named parameters that are uncertain, with their distributions.
    parameters: Mapping[str, Distribution]
    #: For a script, one for each of the `parameters`, in their order, and then its random fields.
    #: For any other problem, the coefficient alone.
    inputs: Sequence[Input]
    #: The bilinear form; None for diffusion.
    form: ufl.Form | FormOfCoefficient | None
    source: Functional | Data
    #: One goal, a dict of goals by name, a list of goals, or None.
    goal: Functional | Mapping[str, Functional] | Data
    boundary: Sequence[Dirichlet | Neumann | Robin]
    #: Which of a script's Constants and Functions are inputs; None if the problem is no script's.
    uncertain: InputNumbers | None = None
    #: The named parameters that have one value.
    constants: Mapping[str, float] = field(default_factory=dict)
    #: What ties the `parameters`.
    copula: Copula = field(default_factory=Copula)

    def with_inputs_for(self, derived: Sequence[str]) -> "Statement":
        """The same, but a script has a last input for each of these derived parameters."""
        if not self.is_script:
            return self
        numbered = enumerate(derived, start=len(self.parameters) + 1)
        return replace(
            self, inputs=[*self.inputs, *(number_input(name, m) for m, name in numbered)]
        )

    @property
    def is_script(self) -> bool:
        """Whether it comes from `Problem.from_forms`."""
        return self.uncertain is not None


def check_listed(parameters: int) -> None:
    """Refuse too many listed parameters. Their laws take time to build, so count them first."""
    if parameters > MAX_PARAMETERS:
        raise LimitError(f"a problem may have at most {MAX_PARAMETERS:,} listed parameters")


def law_of(name: str, given: object) -> Distribution:
    """The distribution that the user gave for a named parameter; an error names the parameter."""
    try:
        return Distribution.of(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
