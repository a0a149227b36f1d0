"""The statement of a DOLFINx script's problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from .. import compat
from ..data.formula import Parameter
from ..data.functional import Functional, Term, sum_of, terms_of
from ..errors import InputError
from ..fields.base import AffineField, affine
from ..fields.lognormal import LogNormalField
from ..mesh.grid import check_cells
from ..mesh.readings import Origin, Readings
from ..mesh.tags import TaggedMesh
from ..parallel import announce, lasting
from ..stochastic.distributions import Distribution
from .boundary_terms import BoundaryTerm
from .script_conditions import ScriptConditions
from .script_data import ScriptData
from .script_forms import ListedSubdomains, uncompiled
from .statement import Input, Statement, ValueOf, check_listed, law_of


class Script:
    """The arguments of `Problem.from_forms`, checked. `variables` are those of its caller."""

    def __init__(
        self,
        forms: tuple[Any, Any],
        bcs: Any,
        goal: Any,
        random: Any,
        names: Mapping[Any, str],
        mesh: TaggedMesh | None,
        data: object,
        variables: Mapping[str, Any],
    ) -> None:
        a = uncompiled(forms[0], variables.values(), "a")
        self._space = _space_of(a)
        subdomains = ListedSubdomains(self._space.mesh)

        def plain(given: Any, name: str) -> Functional:
            terms = terms_of(uncompiled(given, variables.values(), name))
            return sum_of(*(replace(t, data=subdomains.tagged(t.data, name)) for t in terms))

        self._a: ufl.Form = subdomains.tagged(a, "a")
        self._source = plain(forms[1], "L")
        self._bcs = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
        if not isinstance(random, Mapping) or not isinstance(names, Mapping):
            raise InputError("random and names must be dicts by Constant or Function")
        self._parameters, self._inputs, self._uncertain = _inputs(random, names, variables)
        self._data = ScriptData(data, self._space, lambda function: _label(function, variables))
        known = self._known(random) | set(self._data.functions)
        if isinstance(goal, list | tuple):
            goal = {f"goal{n}": own for n, own in enumerate(goal, 1)}
        goals = goal if isinstance(goal, Mapping) else {} if goal is None else {"goal": goal}
        if any(isinstance(name, fem.Constant | fem.Function) for name in goals):
            raise InputError(
                "the fourth argument is the goal; pass the uncertain inputs as random="
            )
        if numbers := [name for name, given in goals.items() if isinstance(given, Real)]:
            raise InputError(f"the goal '{numbers[0]}' must be the UFL form itself, not its value")
        goals = {name: plain(given, f"the goal '{name}'") for name, given in goals.items()}
        terms = [term for load in (self._source, *goals.values()) for term in terms_of(load)]
        every = [self._a, *_expressions(sum_of(*terms))]
        self._mesh = _tagged(self._space.mesh, mesh, every, terms)
        self._facet_tags = _facet_tags(self._mesh, every)
        self._goals = {name: self._goal(given, name, known) for name, given in goals.items()}
        self._forms, self._labels = every, self._function_labels(every, terms, variables)
        is_hidden = any(not isinstance(t.data, ufl.Form) and t.data is not None for t in terms)
        for key, own in self._uncertain.items():
            is_fixing = any(compat.is_value_of(bc, key) for bc in self._bcs)
            if not (key in _held(every) or is_fixing or is_hidden):
                first = next(k for k in own if k is not None) if isinstance(own, list) else own
                raise InputError(
                    f"{self._inputs[first].name} is in random, but in none of the forms, "
                    "conditions and goals"
                )

    def _function_labels(
        self, forms: Sequence[Any], terms: Sequence[Term], variables: Mapping[str, Any]
    ) -> dict[fem.Function, str]:
        """The names of the Functions that the forms, functionals and conditions have."""
        held = [*_held(forms), *(term.data for term in terms), *self._uncertain]
        held += [
            value
            for value in variables.values()
            if isinstance(value, fem.Function)
            and any(compat.is_value_of(bc, value) for bc in self._bcs)
        ]
        return {f: _label(f, variables) for f in held if isinstance(f, fem.Function)}

    def _known(self, random: Mapping[Any, Any]) -> set[Any]:
        """The Constants and Functions that are data, and so cannot be the solution."""
        forms, kind = [self._a, *_expressions(self._source)], ufl.classes.CoefficientDerivative
        derivatives = ufl.algorithms.extract_type(self._a, kind)
        unknowns = _held([node.ufl_operands[1] for node in derivatives])
        if derivatives:
            forms = [ufl.algorithms.expand_derivatives(form) for form in forms]
        if unknowns & (held := _held(forms)):
            raise InputError(
                "a is a derivative in the solution, which the forms still hold, so they state a "
                "step of Newton's method. For a linear residual F in uh, take "
                "a, L = ufl.system(ufl.replace(F, {uh: ufl.TrialFunction(V)}))"
            )
        return held | set(random)

    def _may_be_solution(self, given: Any, known: set[Any]) -> bool:
        return (
            isinstance(given, fem.Function)
            and given not in known
            and compat.contains(self._space, given.function_space)
            and not any(compat.is_value_of(bc, given) for bc in self._bcs)
        )

    def _goal(self, goal: Any, name: str, known: set[Any]) -> Functional:
        """With the test function in place of the script's solution."""

        def tested(term: Term) -> Term:
            given, algorithms, v = term.data, ufl.algorithms, self._a.arguments()[0]
            if isinstance(term.on, fem.DirichletBC):
                conditions = self._conditions().read([term.on], {}, Readings())
                return replace(term, on=[condition.on for condition in conditions])
            if term.kind not in ("form", "average") and self._may_be_solution(given, known):
                raise InputError(
                    f"the goal '{name}' would take a Function of the solution's space as a weight; "
                    "write it as a form, with dx or ds"
                )
            is_written = term.kind in ("form", "average") and _expressions(sum_of(term))
            if not is_written or algorithms.extract_arguments(given):
                return term
            functions = algorithms.extract_coefficients(given)
            solutions = [f for f in functions if self._may_be_solution(f, known)]
            components = [f for f in solutions if f.ufl_shape != v.ufl_shape]
            parts = {f: v[tuple(f.function_space.component())] for f in components}
            if not solutions:
                self._check_linear(given, name)
            if not solutions or len(solutions) - len(parts) > 1:
                raise InputError(
                    f"the goal '{name}' must hold the test function v in place of the solution, as "
                    f"{len(solutions) or 'none'} of its Functions could be that"
                )
            return replace(term, data=ufl.replace(given, dict.fromkeys(solutions, v) | parts))

        return sum_of(*map(tested, terms_of(goal)))

    def _unknowns_in(self, forms: Sequence[ufl.Form]) -> list[fem.Function]:
        """The Functions in these forms that would pass for the solution in a goal."""
        known = {*self._uncertain, *self._data.functions}
        functions = [f for form in forms for f in ufl.algorithms.extract_coefficients(form)]
        return [f for f in functions if self._may_be_solution(f, known)]

    def _check_linear(self, goal: ufl.Form, name: str) -> None:
        """For a goal without a solution of its own: refuse forms that hold its Function."""
        in_goal = set(self._unknowns_in([goal]))
        for label, forms in (("a", [self._a]), ("L", _expressions(self._source))):
            if in_goal.intersection(self._unknowns_in(forms)):
                raise InputError(
                    f"the form is nonlinear: {label} holds the Function that the goal '{name}' "
                    "takes for the solution, as in a Picard iteration. Only linear problems can "
                    "be solved"
                )

    def _frozen_unknowns(self) -> list[str]:
        """Warnings of Functions in `a` that look like the start of a Picard iteration."""
        comm = self._space.mesh.comm
        return [
            f"a holds {self._labels[function]}, a Function of the solution's space that is zero. "
            "If it stands for the solution, the form is nonlinear, and only the first step of a "
            "Picard iteration is solved"
            for function in self._unknowns_in([self._a])
            if not comm.allreduce(np.count_nonzero(function.x.array))
        ]

    def _conditions(self) -> ScriptConditions:
        forms = [self._a, *_expressions(self._source)]
        terms = [
            BoundaryTerm(integral, self._space, self._uncertain, self._mesh)
            for form in forms
            if isinstance(form, ufl.Form)
            for integral in form.integrals_by_type("exterior_facet")
        ]
        return ScriptConditions(self._space, terms, self._facet_tags)

    def _uncertain_values(self) -> dict[Any, Any]:
        """What each uncertain Constant and Function is as a Dirichlet value."""

        def value(k: int) -> Any:
            return Parameter(k + 1) if k < len(self._parameters) else ValueOf(k)

        return {
            key: [None if k is None else value(k) for k in own]
            if isinstance(own, list)
            else value(own)
            for key, own in self._uncertain.items()
        }

    def statement(self, readings: Readings) -> Statement:
        """With the values that the script has now. Collective."""
        readings.origins = {function: Origin(name) for function, name in self._labels.items()}
        self._data.register(readings, self._forms, self._bcs)
        conditions = self._conditions()
        boundary = conditions.read(self._bcs, self._uncertain_values(), readings)
        warnings = list(self._mesh.warnings)
        for warning in [*self._frozen_unknowns(), *conditions.warnings()]:
            announce(self._space.mesh.comm, warning, warnings)
        return Statement(
            mesh=replace(self._mesh, warnings=warnings),
            degree=self._space.ufl_element().embedded_superdegree,
            shape=self._a.arguments()[0].ufl_shape,
            parameters=self._parameters,
            inputs=self._inputs,
            form=self._a,
            source=self._source,
            goal=self._goals or None,
            boundary=boundary,
            uncertain=self._uncertain,
        )


def _space_of(a: Any) -> fem.FunctionSpace:
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError(
            "a must be a bilinear UFL form, with a trial and a test function; "
            "ufl.system splits a residual into a and L"
        )
    space, trial = (argument.ufl_function_space() for argument in a.arguments())
    if not isinstance(space, fem.FunctionSpace) or space.ufl_element() != trial.ufl_element():
        raise InputError("the trial and the test function must come from one DOLFINx space")
    check_cells(space.mesh, lasting(space.mesh.comm))
    own = space.ufl_element()
    is_lagrange = not own.is_mixed and own.family_name == "P" and not own.discontinuous
    if not is_lagrange or own.embedded_superdegree > 2 or len(a.arguments()[0].ufl_shape) > 1:
        raise InputError(
            "the space must be a continuous Lagrange space of degree 1 or 2, of scalars or of "
            f"vectors, not {own!r:.100}"
        )
    return space


def _expressions(functional: Any) -> list[Any]:
    """The UFL forms and expressions in a source or a goal."""
    kinds = ufl.Form | ufl.core.expr.Expr
    return [term.data for term in terms_of(functional) if isinstance(term.data, kinds)]


def _held(expressions: Sequence[Any]) -> set[Any]:
    kinds = (ufl.Constant, ufl.Coefficient)
    return {own for each in expressions for own in ufl.algorithms.extract_type(each, kinds)}


def _tagged(mesh: Any, given: Any, forms: Sequence[Any], terms: Sequence[Term]) -> TaggedMesh:
    """The mesh, with the measures' tags for the `terms` that name places by tags."""
    is_same = isinstance(given, TaggedMesh) and compat.same_mesh(given.mesh, mesh)
    if given is not None and not is_same:
        raise InputError("mesh must be a TaggedMesh of the forms' own mesh")
    result = given or TaggedMesh(mesh)
    integrals = [i for form in forms if isinstance(form, ufl.Form) for i in form.integrals()]
    for key, is_cell in (("cell_tags", True), ("facet_tags", False)):
        data = (i.subdomain_data() for i in integrals if (i.integral_type() == "cell") == is_cell)
        found = list(dict.fromkeys(own for own in data if isinstance(own, MeshTags)))
        if getattr(result, key) is not None or not found:
            continue
        places = (term.on for term in terms if (term.kind == "average") == is_cell)
        if len(found) > 1 and any(map(_has_number, places)):
            raise InputError(
                f"the measures have several {key}, so a tag's number is ambiguous; choose with "
                f"mesh=TaggedMesh(mesh, {key}=...)"
            )
        result = replace(result, **{key: found[0]})
    return result


def _facet_tags(mesh: TaggedMesh, forms: Sequence[Any]) -> list[MeshTags]:
    """Those of the mesh, and of all measures."""
    integrals = [i for form in forms if isinstance(form, ufl.Form) for i in form.integrals()]
    of_measures = [i.subdomain_data() for i in integrals if i.integral_type() == "exterior_facet"]
    given = [tags for tags in (mesh.facet_tags, *of_measures) if isinstance(tags, MeshTags)]
    return list(dict.fromkeys(given))


def _has_number(place: Any) -> bool:
    is_many = isinstance(place, list | tuple | set)
    return any(map(_has_number, place)) if is_many else isinstance(place, Integral)


def _name(key: Any, position: int, names: Mapping[Any, str], variables: Mapping[str, Any]) -> str:
    return str(names[key]) if key in names else _label(key, variables, f"input{position}")


def _label(key: Any, variables: Mapping[str, Any], default: str = "f") -> str:
    """A Function's own name, or else that of the variable that holds it or a Constant."""
    name = getattr(key, "name", "f")
    if isinstance(name, str) and name != "f":  # DOLFINx calls every Function so
        return name
    holders = (name for name, value in variables.items() if value is key and name[0] != "_")
    return next(holders, default)


def _inputs(
    random: Mapping[Any, Any], names: Mapping[Any, str], variables: Mapping[str, Any]
) -> tuple[dict[str, Distribution], list[Input], dict[Any, Any]]:
    """The named parameters, the inputs, and which of those each Constant and Function is."""
    laws: list[tuple[str, Any]] = []
    fields: dict[Any, Input] = {}
    numbers: dict[Any, Any] = {}

    def parameter(name: str, given: Any) -> int:
        laws.append((name, given))
        return len(laws) - 1

    for position, (key, given) in enumerate(random.items(), 1):
        if not isinstance(key, fem.Constant | fem.Function):
            raise InputError(
                f"the keys of random must be the script's Constants and Functions, not "
                f"{key!r:.60}; make a plain number a fem.Constant"
            )
        name, is_field = (
            _name(key, position, names, variables),
            isinstance(given, AffineField | LogNormalField),
        )
        is_list = isinstance(given, list | tuple) and isinstance(key, fem.Constant)
        if key.ufl_shape != ((len(given),) if is_list else ()) or (is_list and not any(given)):
            raise InputError(
                f"{name} has the shape {key.ufl_shape}. An uncertain input is a scalar, or a "
                "vector Constant with a list that has a distribution or None for each component"
            )
        if is_field:
            fields[key] = Input(name, given, f"{name}_")
        elif isinstance(key, fem.Function):
            raise InputError(
                f"{name} is a Function, so it takes a random field and no distribution"
            )
        elif is_list:
            numbers[key] = [
                None if law is None else parameter(f"{name}_{i}", law)
                for i, law in enumerate(given)
            ]
        else:
            numbers[key] = parameter(name, given)
    check_listed(len(laws))
    inputs = [
        Input(name, affine(Parameter(m), []), is_number=True) for m, (name, _) in enumerate(laws, 1)
    ]
    numbers |= {key: k for k, key in enumerate(fields, len(inputs))}
    inputs += fields.values()
    every = [own.name for own in inputs]
    if twice := [name for name in every if every.count(name) > 1]:
        raise InputError(f"two uncertain inputs are called {twice[0]}; give them other names")
    return {name: law_of(name, given) for name, given in laws}, inputs, numbers
