"""Turns the forms, conditions and goals of a DOLFINx script into a model.

`Script` checks once what cannot change. The values of the script's Constants and Functions can, so
its `model` is made anew for a run that finds them changed. The steps are in script_*.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import ufl
from dolfinx import fem

from .. import compat
from ..data.functional import Functional, Term, sum_of, terms_of
from ..errors import InputError, OwnSpaceError
from ..mesh.grid import check_cells
from ..mesh.readings import Origin, Readings
from ..mesh.tags import TaggedMesh
from ..parallel import announce, lasting
from .boundary_terms import BoundaryTerm
from .model import Model
from .own_model import OwnModel, OwnScript
from .script_conditions import ScriptConditions
from .script_data import ScriptData, check_used
from .script_forms import ListedSubdomains, integrals_of, symbols_in, ufl_data_of, uncompiled
from .script_inputs import label_of, read_inputs
from .script_solution import SolutionFinder
from .script_tags import all_facet_tags, tagged_mesh
from .statement import Statement, Symbol

#: What scripts call the length of a time step, in lower case.
_NAMES_OF_STEPS = frozenset(["dt", "delta_t", "time_step", "timestep"])


class Script:
    """The arguments of `Problem.from_forms`, checked. All is collective.

    Args:
        a: The bilinear form, compiled or not.
        L: The linear form, compiled or not.
        bcs: A `dirichletbc`, a list of them, or None.
        goal: A goal, a list or a dict of them, or None.
        random: The distributions and random fields, by Constant or Function.
        names: The names of some keys of `random`.
        correlation: By pair of those keys, or of their names.
        mesh: Tags that no measure has, and names for tags.
        data: By Function, the callable of x that it interpolates.
        variables: The variables of the caller. They give names to Constants and Functions, and
            hold the UFL forms of compiled ones.
    """

    def __init__(
        self,
        *,
        a: object,
        L: object,
        bcs: object,
        goal: object,
        random: object,
        names: object,
        correlation: object,
        mesh: TaggedMesh | None,
        data: object,
        variables: Mapping[str, object],
    ) -> None:
        a = uncompiled(a, variables.values(), "a")
        self._space = _space_of(a)
        #: Why the script's space cannot be refined, as far as its forms tell; or None.
        self._obstacle = _obstacle_to_refinement(a, self._space)
        subdomains = ListedSubdomains(self._space.mesh, is_needed=self._obstacle is None)
        self._a: ufl.Form = subdomains.tagged(a, "a")
        self._source = _summands_of(L, "L", subdomains, variables)
        self._bcs = _as_list(bcs)

        if not isinstance(random, Mapping) or not isinstance(names, Mapping):
            raise InputError("random and names must be dicts by Constant or Function")
        self._random = read_inputs(random, names, correlation, variables)
        self._data = ScriptData(data, self._space, lambda function: label_of(function, variables))
        self._solution_finder = SolutionFinder(
            a=self._a,
            source=ufl_data_of(self._source),
            bcs=self._bcs,
            declared=[*random, *self._data.functions],
        )

        goals: dict[str, list[Term]] = {}
        summands = list(self._source)
        for name, given in _goals_by_name(goal).items():
            goals[name] = _summands_of(given, f"the goal '{name}'", subdomains, variables)
            summands += goals[name]
        #: All UFL forms and expressions, as the script wrote them.
        self._forms = [self._a, *ufl_data_of(summands)]

        self._has_time_step = not _NAMES_OF_STEPS.isdisjoint(name.lower() for name in variables)

        integrals = integrals_of(self._forms)
        self._mesh = tagged_mesh(self._space.mesh, mesh, integrals, summands)
        self._facet_tags = all_facet_tags(self._mesh, integrals)
        self._goals = {
            name: [self._solution_finder.with_test_function(summand, name) for summand in terms]
            for name, terms in goals.items()
        }
        self._labels = self._function_labels(summands, variables)
        self._check_random_is_used(summands)

    @property
    def has_fields(self) -> bool:
        """Whether some input is a random field."""
        return not all(stated.is_number for stated in self._random.inputs)

    def with_test_function(self, expression: ufl.core.expr.Expr, name: str) -> ufl.core.expr.Expr:
        """An expression with the test function in place of the solution, if it holds that."""
        if not self._solution_finder.has_candidate(expression):
            return expression
        return self._solution_finder.with_test_function(Term("maximum", expression), name).data

    def _on_facets(self, goal: Sequence[Term]) -> Functional:
        """A goal with facets in place of a `dirichletbc` as a place."""
        translated = []
        for summand in goal:
            if isinstance(summand.on, fem.DirichletBC):
                conditions = self._conditions().read([summand.on], {}, Readings())
                summand = replace(summand, on=[condition.on for condition in conditions])
            translated.append(summand)
        return sum_of(*translated)

    def _is_dirichlet_value(self, symbol: Symbol) -> bool:
        return any(compat.is_value_of(bc, symbol) for bc in self._bcs)

    def _function_labels(
        self, summands: Sequence[Term], variables: Mapping[str, object]
    ) -> dict[fem.Function, str]:
        """What messages call each Function of the forms, functionals and conditions."""
        used = list(symbols_in(self._forms))
        used += [summand.data for summand in summands]
        used += self._random.numbers.keys()
        for value in variables.values():
            if isinstance(value, fem.Function) and self._is_dirichlet_value(value):
                used.append(value)
        functions = [value for value in used if isinstance(value, fem.Function)]
        return {function: label_of(function, variables) for function in functions}

    def _check_random_is_used(self, summands: Sequence[Term]) -> None:
        """Refuse a key of `random` on which nothing depends."""
        for summand in summands:
            if summand.data is not None and not isinstance(summand.data, ufl.Form):
                return  # such data, a callable for one, may use a Constant without showing it
        in_forms = symbols_in(self._forms)
        for symbol in self._random.numbers:
            if symbol not in in_forms and not self._is_dirichlet_value(symbol):
                raise InputError(
                    f"{self._random.name_of(symbol)} is in random, but in none of the forms, "
                    "conditions and goals"
                )

    def _conditions(self) -> ScriptConditions:
        """A new reader of `dirichletbc`s, which knows where a and L have integrals over ds."""
        boundary_terms = [
            BoundaryTerm(integral, self._space, self._random.numbers, self._mesh)
            for integral in integrals_of([self._a, *ufl_data_of(self._source)])
            if integral.integral_type() == "exterior_facet"
        ]
        return ScriptConditions(self._space, boundary_terms, self._facet_tags)

    def _iteration_warnings(self) -> list[str]:
        """For Functions that look like the solution of an earlier iteration or time step."""
        warnings = [
            f"a holds {self._labels[function]}, a Function of the solution's space that is zero. "
            "If it stands for the solution, the form is nonlinear, and only the first step of a "
            "Picard iteration is solved"
            for function in self._solution_finder.zero_candidates_in_a()
        ]
        if self._has_time_step:
            warnings += [
                f"L holds {self._labels[function]}, and the script has a time step. If that is the "
                "last step's solution, only this one step is solved, from its present values"
                for function in self._solution_finder.earlier_steps()[:1]
            ]
        return warnings

    def model(self, readings: Readings) -> Model | OwnModel:
        """The problem with the values that the script has now, which go into `readings`."""
        if self._obstacle is not None:
            return self.own_model(self._obstacle)
        try:
            model = Model(self._statement(readings), readings)
        except OwnSpaceError as error:
            return self.own_model(str(error))
        check_used(readings)
        return model

    def own_model(self, reason: str) -> OwnModel:
        """The problem on the script's own space, which for this reason cannot be refined."""
        warnings = list(self._mesh.warnings)
        for warning in self._iteration_warnings():
            announce(self._space.mesh.comm, warning, warnings)
        script = OwnScript(
            a=self._a,
            source=self._source,
            bcs=self._bcs,
            goals=self._goals,
            random=self._random,
            mesh=self._mesh,
            warnings=warnings,
        )
        return OwnModel(script, reason)

    def _statement(self, readings: Readings) -> Statement:
        readings.origins = {function: Origin(name) for function, name in self._labels.items()}
        self._data.register(readings, self._forms, self._bcs)
        conditions = self._conditions()
        boundary = conditions.read(self._bcs, self._random.dirichlet_values(), readings)
        warnings = list(self._mesh.warnings)
        for warning in [*self._iteration_warnings(), *conditions.warnings()]:
            announce(self._space.mesh.comm, warning, warnings)
        return Statement(
            mesh=replace(self._mesh, warnings=warnings),
            degree=self._space.ufl_element().embedded_superdegree,
            shape=ufl.TestFunction(self._space).ufl_shape,
            parameters=self._random.parameters,
            copula=self._random.copula,
            inputs=self._random.inputs,
            form=self._a,
            source=sum_of(*self._source),
            goal={name: self._on_facets(goal) for name, goal in self._goals.items()} or None,
            boundary=boundary,
            uncertain=self._random.numbers,
        )


def _space_of(a: object) -> fem.FunctionSpace:
    """The space of a bilinear form."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError(
            "a must be a bilinear UFL form, with a trial and a test function; "
            "ufl.system splits a residual into a and L"
        )
    test, trial = a.arguments()
    space = test.ufl_function_space()
    if not isinstance(space, fem.FunctionSpace) or space.ufl_element() != trial.ufl_element():
        raise InputError("the trial and the test function must come from one DOLFINx space")
    return space


def _obstacle_to_refinement(a: ufl.Form, space: fem.FunctionSpace) -> str | None:
    """What the package cannot refine or estimate in a script, or None. Collective."""
    mesh, element = space.mesh, space.ufl_element()
    if mesh.topology.cell_name() not in ("triangle", "tetrahedron"):
        return f"the mesh has {mesh.topology.cell_name()} cells"
    if mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree > 2:
        return "the mesh has cells of an order above 2"
    is_lagrange = not element.is_mixed and element.family_name == "P" and not element.discontinuous
    if (
        not is_lagrange
        or element.embedded_superdegree > 2
        or len(ufl.TestFunction(space).ufl_shape) > 1
    ):
        return "the elements are not continuous Lagrange ones of degree 1 or 2"
    if a.integrals_by_type("interior_facet"):
        return "a has terms over dS"
    check_cells(mesh, lasting(mesh.comm))
    return None


def _summands_of(
    given: object, name: str, subdomains: ListedSubdomains, variables: Mapping[str, object]
) -> list[Term]:
    """The summands of L or a goal, not compiled and with MeshTags in their measures. Collective."""
    summands = terms_of(uncompiled(given, variables.values(), name))
    return [replace(summand, data=subdomains.tagged(summand.data, name)) for summand in summands]


def _as_list(bcs: object) -> list[fem.DirichletBC]:
    if bcs is None:
        return []
    return list(bcs) if isinstance(bcs, list | tuple) else [bcs]


def _goals_by_name(goal: object) -> Mapping[str, object]:
    """The argument `goal` as a dict. Two common slips are refused."""
    goals: Mapping[str, object]
    if goal is None:
        goals = {}
    elif isinstance(goal, Mapping):
        goals = goal
    elif isinstance(goal, list | tuple):
        goals = {f"goal{position}": given for position, given in enumerate(goal, 1)}
    else:
        goals = {"goal": goal}
    if any(isinstance(name, Symbol) for name in goals):
        raise InputError("the fourth argument is the goal; pass the uncertain inputs as random=")
    for name, given in goals.items():
        if isinstance(given, Real):
            raise InputError(f"the goal '{name}' must be the UFL form itself, not its value")
    return goals
