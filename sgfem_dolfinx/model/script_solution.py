"""Finds the Function in a script's goal that stands for the solution.

A script writes its goal in its solution, as `uh * dx`, and does not say which Function that is. It
is one of the solution's space that is no data: not in a or L, not in `random` or `data`, and not
the value of a Dirichlet condition. The package needs the goal with the test function in its place.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from .. import compat
from ..data.functional import Term
from ..errors import InputError
from .script_forms import UflData, symbols_in
from .statement import Symbol


class SolutionFinder:
    """Tells a script's solution from its data, and refuses scripts whose forms hold the solution.

    Args:
        a: The bilinear form.
        source: The UFL forms and expressions in L.
        bcs: The Dirichlet conditions.
        declared: The keys of the arguments `random` and `data`.
    """

    def __init__(
        self,
        a: ufl.Form,
        source: Sequence[UflData],
        bcs: Sequence[fem.DirichletBC],
        declared: Collection[Symbol],
    ) -> None:
        self._a = a
        self._source = source
        self._bcs = bcs
        self._declared = set(declared)
        self._test_function = a.arguments()[0]
        self._space = self._test_function.ufl_function_space()
        #: The Constants and Functions that cannot be the solution.
        self._data = self._symbols_in_equation() | self._declared

    def _symbols_in_equation(self) -> set[Symbol]:
        """The Constants and Functions that a and L depend on.

        If a is written as `derivative(F, uh)` with a linear F, it holds uh only in appearance.
        """
        forms = [self._a, *self._source]
        derivatives = ufl.algorithms.extract_type(self._a, ufl.classes.CoefficientDerivative)
        if not derivatives:
            return symbols_in(forms)
        # The operands of a derivative are its integrand, its variables and its directions.
        unknowns = symbols_in([derivative.ufl_operands[1] for derivative in derivatives])
        symbols = symbols_in([ufl.algorithms.expand_derivatives(form) for form in forms])
        if unknowns & symbols:
            raise InputError(
                "a is a derivative in the solution, which the forms still hold, so they state a "
                "step of Newton's method. For a linear residual F in uh, take "
                "a, L = ufl.system(ufl.replace(F, {uh: ufl.TrialFunction(V)}))"
            )
        return symbols

    def _may_be_solution(self, given: object, excluded: set[Symbol]) -> bool:
        """Whether it is a Function of the solution's space, not `excluded` and in no `bcs`."""
        return (
            isinstance(given, fem.Function)
            and given not in excluded
            and compat.contains(self._space, given.function_space)
            and not any(compat.is_value_of(bc, given) for bc in self._bcs)
        )

    def _candidates_in(self, forms: Sequence[UflData], excluded: set[Symbol]) -> list[fem.Function]:
        """The Functions of these forms that may be the solution."""
        functions = []
        for form in forms:
            functions += ufl.algorithms.extract_coefficients(form)
        return [function for function in functions if self._may_be_solution(function, excluded)]

    def has_candidate(self, given: UflData) -> bool:
        """Whether some Function in it may be the solution."""
        return len(self._candidates_in([given], excluded=self._data)) > 0

    def with_test_function(self, summand: Term, name: str) -> Term:
        """A summand of the goal `name`, with the test function in place of the solution."""
        given = summand.data
        if summand.kind not in ("form", "average", "maximum"):
            if self._may_be_solution(given, excluded=self._data):
                raise InputError(
                    f"the goal '{name}' would take a Function of the solution's space as a weight; "
                    "write it as a form, with dx or ds"
                )
            return summand
        if not isinstance(given, UflData) or ufl.algorithms.extract_arguments(given):
            return summand  # it is a callable of the test function, or holds that already

        v = self._test_function
        candidates = self._candidates_in([given], excluded=self._data)
        if not candidates:
            self._check_not_nonlinear(given, name)
        whole_solutions = [function for function in candidates if function.ufl_shape == v.ufl_shape]
        if not candidates or len(whole_solutions) > 1:
            count = len(candidates) if candidates else "none"
            raise InputError(
                f"the goal '{name}' must hold the test function v in place of the solution, as "
                f"{count} of its Functions could be that"
            )
        replacements = {}
        for function in candidates:
            if function.ufl_shape == v.ufl_shape:
                replacements[function] = v
            else:  # a component or a part of a mixed solution, `uh.sub(i)`
                replacements[function] = _part_of(v, function.function_space.component())
        return replace(summand, data=ufl.replace(given, replacements))

    def _check_not_nonlinear(self, goal: UflData, name: str) -> None:
        """Refuse a goal that seems to lack the solution only because a or L holds it too."""
        in_goal = set(self._candidates_in([goal], excluded=self._declared))
        for label, forms in (("a", [self._a]), ("L", self._source)):
            if in_goal.intersection(self._candidates_in(forms, excluded=self._declared)):
                raise InputError(
                    f"the form is nonlinear: {label} holds the Function that the goal '{name}' "
                    "takes for the solution, as in a Picard iteration or a time step. Only "
                    "linear, steady problems can be solved"
                )

    def earlier_steps(self) -> list[fem.Function]:
        """The Functions in L that may be the solution of an earlier time step."""
        return self._candidates_in(self._source, excluded=self._declared)

    def zero_candidates_in_a(self) -> list[fem.Function]:
        """The Functions in a that look like the first guess of a Picard iteration. Collective."""
        comm = self._space.mesh.comm
        return [
            function
            for function in self._candidates_in([self._a], excluded=self._declared)
            if comm.allreduce(np.count_nonzero(function.x.array)) == 0
        ]


def _part_of(v: ufl.Argument, path: Sequence[int]) -> ufl.core.expr.Expr:
    """The part of a test function in the subspace `space.sub(path[0]).sub(path[1])`, and so on."""
    element, first = v.ufl_element(), 0
    for position in path:
        first += sum(part.reference_value_size for part in element.sub_elements[:position])
        element = element.sub_elements[position]
    components = [v[index] for index in np.ndindex(v.ufl_shape)]
    shape = element.reference_value_shape
    entries = components[first : first + element.reference_value_size]
    for length in reversed(shape):  # group them into rows, and those into a tensor
        entries = [ufl.as_tensor(entries[i : i + length]) for i in range(0, len(entries), length)]
    return entries[0]
