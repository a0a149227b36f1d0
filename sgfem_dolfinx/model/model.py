"""A problem's data, checked against its starting grid and compiled.

The words used here:

- The *parameters* y_1, y_2, ... are random variables, independent but for the `copula`. A series,
  such as a Karhunen-Loève expansion, can have infinitely many, so a level works with the first few:
  those *in view*. Functions of the named ones count as further, *derived* parameters.
- An *input* is a scalar function of space and parameters that forms can hold, such as the
  coefficient. Inputs are numbered by k = 0, 1, ..., and each form is affine in each of them.
- A *term* is a monomial in the centred parameters, written as the tuple of their numbers: (2, 5) is
  (y_2 - E y_2) (y_5 - E y_5), and () is 1.
- A *load* is a right-hand side: the source for the primal problem, or a goal for its dual problem.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import ufl

from ..assembly.affinity import Products
from ..assembly.form_reader import FormReader
from ..assembly.forms import Multiaffine
from ..assembly.loads import Load, NonlinearTerm
from ..assembly.principal_part import PrincipalPart
from ..assembly.scheme import Scheme
from ..data.boundary import BoundaryPart, FixedValues, monomials_of
from ..data.functional import Term, terms_of
from ..data.uncertain import Named
from ..errors import InputError, LimitError, not_affine
from ..fields.coefficient import Coefficient
from ..fields.kinds import coefficient_of
from ..fields.spectrum import Spectra
from ..mesh.corners import GAPS, gaps
from ..mesh.grid import Grid, starting_grid
from ..mesh.readings import Readings
from ..mesh.refinement import CellCache
from ..parallel import announce, largest
from ..stochastic.derived import Derivations
from ..stochastic.indices import MAX_PARAMETERS
from ..stochastic.monomials import Monomial, NotAffineError, last, multiplied_out
from .checks import (
    check_endless_series,
    check_moving_jumps,
    check_no_dirichlet_value,
    check_ranks,
    check_traces,
)
from .conditions import Conditions
from .implied import goals_of, named_of, parameters_of, robin_inputs
from .lognormal_checks import lognormal_obstacle
from .statement import Input, Statement
from .uncertainty import Uncertainty

#: The most terms that one form may have. Each term of the bilinear form costs a matrix.
_MAX_TERMS = 5_000


def _diffusion(a: ufl.core.expr.Expr, u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
    return a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


class Model(Uncertainty):
    """All that is the same on every level of a run. Making one is collective.

    Args:
        statement: The problem as the user gave it.
        readings: Keeps the values of the user's Constants and Functions as they are read.
    """

    # --- The space
    #: The starting grid.
    grid: Grid
    #: The degree of the Lagrange elements.
    degree: int
    #: The shape of the solution's values: () or (n,).
    shape: tuple[int, ...]
    #: Degree -> the `Scheme` for elements of that degree. Collective on first use.
    scheme: Callable[[int], Scheme]

    #: The parameters that the user named, which formulas and other data may hold.
    named: Named

    # --- The inputs. The attributes after the first hold positions k in that list.
    #: The statement's inputs, and then the coefficients of its Robin conditions.
    inputs: list[Coefficient]
    #: The input that the user gave as the coefficient; None for a script.
    coefficient: int | None
    #: The inputs that are log-normal fields.
    lognormal_inputs: list[int]
    #: The inputs that are one named or derived parameter each, and so are constant in space.
    numbers: set[int]
    #: The inputs that are coefficients of Robin conditions, each with its part of the boundary.
    robin: dict[int, BoundaryPart]
    #: The inputs that the form of some load holds.
    in_loads: set[int]
    #: The inputs that the form of some load holds in an integral over facets.
    on_facets: set[int]
    #: The random fields that the goals' nonlinear summands hold.
    fields_in_goals: list[int]
    #: The inputs that any form holds, in rising order. Assembly needs their values on each cell.
    sampled: list[int]

    # --- The equation
    #: The bilinear form, with the terms of the Robin conditions.
    form: Multiaffine
    is_symmetric: bool
    #: The part with both gradients of a form that the user wrote; None for diffusion.
    principal_part: PrincipalPart | None
    #: The Dirichlet conditions.
    fixed: list[FixedValues]
    #: The load of the primal problem, with what Neumann and Robin conditions add to it.
    source: Load
    #: The load of each goal's dual problem, in the order of `goals`.
    goal_loads: list[Load]
    #: The `source` and then the `goal_loads`, for code that treats all of them alike.
    loads: list[Load]

    def __init__(self, statement: Statement, readings: Readings) -> None:
        self.degree = statement.degree
        self.shape = statement.shape
        self.grid = starting_grid(statement.mesh)
        self.grid.readings = readings
        self.warnings = self.grid.warnings

        self.copula = statement.copula
        self.uncertain = {} if statement.uncertain is None else statement.uncertain
        derivations = Derivations(statement.parameters, self.copula)
        self._read(statement, derivations)
        while derivations.placed < len(derivations.laws):  # these were met only while reading
            derivations.placed = len(derivations.laws)
            self._read(statement.with_inputs_for(list(derivations.by_name)), derivations)
        self.derived = derivations.derived
        self.spectrum = Spectra(self.inputs, self.parameters, self.grid)
        self.distributions(0)  # a missing one is reported now
        self._find_inputs_in_forms()
        self._prepare_schemes(statement)
        self._check(statement)
        self.beyond_chaos = derivations.cause or self._other_obstacle_to_chaos()
        self._measure_gaps_to_curved_boundary()

    # --- The steps of `__init__`, in their order

    def _read(self, statement: Statement, derivations: Derivations) -> None:
        """Number the parameters, and read the inputs, the conditions and the forms."""
        stated_inputs = [*statement.inputs, *robin_inputs(statement)]
        self.numbers = {k for k, stated in enumerate(stated_inputs) if stated.is_number}
        input_names = [stated.name for stated in stated_inputs]
        reader = FormReader(
            self.grid,
            self.degree,
            self.shape,
            input_names,
            statement.uncertain,
            self.numbers,
            derivations,
        )
        stated_source = terms_of(statement.source)
        stated_goals = goals_of(statement.goal, reader)

        stated_loads = [stated_source, *stated_goals.values()]
        self.parameters = parameters_of(statement, derivations.by_name, stated_inputs, stated_loads)
        self.law = functools.cache(self.parameters.law)
        self.named = named_of(statement, self.law, self.grid.readings, derivations)
        self._read_inputs(statement, stated_inputs)
        conditions = Conditions(statement, self.grid, self.named, self.inputs)
        self.fixed = conditions.fixed
        self._read_loads(stated_source, stated_goals, conditions, reader)
        self._read_bilinear_form(statement, conditions, reader)

    def _read_inputs(self, statement: Statement, stated_inputs: Sequence[Input]) -> None:
        """Check each input's field against the grid."""
        readings = self.grid.readings
        self.inputs = []
        for k, stated in enumerate(stated_inputs):
            # The values of an uncertain Function mean nothing, except to the very field that it
            # stands for, which may use them as its mean.
            readings.uncertain = {symbol for symbol, j in self.uncertain.items() if j != k}
            coefficient = coefficient_of(
                stated.field,
                name=stated.name,
                grid=self.grid,
                parameters=self.parameters,
                number=k,
                named=self.named,
            )
            self.inputs.append(coefficient)
        readings.uncertain = set(self.uncertain)
        self.coefficient = None if statement.is_script else 0
        self.lognormal_inputs = [
            k for k, field in enumerate(self.inputs) if not field.is_polynomial
        ]

    def _read_loads(
        self,
        source: Sequence[Term],
        goals: Mapping[str, Sequence[Term]],
        conditions: Conditions,
        reader: FormReader,
    ) -> None:
        """Make the loads from the summands of the source and of each goal.

        A summand is a `Term` of a functional, which is no monomial. An outflow depends on the
        solution, and an offset on no function at all, so neither can stand in the source.
        """

        def parameter_of_mode(mode: int) -> int:
            # The modes of `Functional.affine` go with the modes of the coefficient, input 0.
            return self.parameters.number(0, mode)

        def load_of(summands: Sequence[Term], name: str, fixed: Sequence[FixedValues]) -> Load:
            return Load(summands, name, reader, self.named, parameter_of_mode, fixed)

        if any(summand.kind == "outflow" for summand in source):
            raise InputError("an outflow can be a goal, but no source")
        self.source = load_of([*source, *conditions.fluxes], "the source", self.fixed)
        if self.source.offset is not None or self.source.nonlinear:
            raise InputError("the source is not linear in its test function")

        self.goals = list(goals)
        self.goal_loads = []
        for name, summands in goals.items():
            label = "the goal" if len(goals) == 1 else f"the goal '{name}'"
            dual = conditions.dual_problem(summands, label)
            self.goal_loads.append(load_of(dual.summands, label, dual.fixed))

        self.loads = [self.source, *self.goal_loads]
        self._last_in_loads = max(part.last for load in self.loads for part in load.parts)

    def _read_bilinear_form(
        self, statement: Statement, conditions: Conditions, reader: FormReader
    ) -> None:
        robin_parts = [robin.part for robin in conditions.robin]
        self.robin = dict(enumerate(robin_parts, start=len(statement.inputs)))
        stated_form = _diffusion if statement.form is None else statement.form
        self.form = reader.bilinear(stated_form, list(self.robin.items()))

    def _find_inputs_in_forms(self) -> None:
        """Sets `in_loads`, `on_facets`, `fields_in_goals` and `sampled`."""
        self.in_loads = set()
        self.on_facets = set()
        for form in self.load_forms:
            self.in_loads.update(form.inputs)
            self.on_facets.update(k for k, _ in form.on_facets())
        in_goals = {k for term in self.nonlinear_terms for k in term.integrals.inputs}
        self.fields_in_goals = sorted(in_goals - self.numbers)
        self.sampled = sorted(self.in_loads.union(self.form.inputs, self.fields_in_goals))

    def _prepare_schemes(self, statement: Statement) -> None:
        """Decide what kind of `Scheme` the forms need; each is made when it is first asked for."""
        if statement.form is None:
            kind = "Robin" if self.robin else "diffusion"
            self.principal_part = None
        else:
            kind = "custom"
            self.principal_part = PrincipalPart(self.form, self.grid)
        # The paper's detail functions for P1 diffusion are no finite element space. These cases
        # need one.
        needs_elements = (
            self.lognormal_input is not None
            or len(self.load_forms) > 0
            or len(self.nonlinear_terms) > 0
            or self.grid.curvature is not None
        )

        def scheme(degree: int) -> Scheme:
            return Scheme(self.grid, degree, self.shape, self.form, kind, needs_elements)

        self.scheme = functools.cache(scheme)

    def _check(self, statement: Statement) -> None:
        """Refuse what the method cannot solve, and warn of likely mistakes."""
        scheme = self.scheme(self.degree)
        of_copies = {k: np.full((1, 1), self._mean_of_number(k)) for k in self.form.copies}
        self.is_symmetric = statement.form is None or scheme.is_symmetric(of_copies)
        self._check_coefficient_is_used()
        self._check_regions_of_maxima()
        check_no_dirichlet_value([self.inputs[k] for k in self.lognormal_inputs], self.fixed)
        check_endless_series(self.inputs, self.forms, self.fixed, self.spectrum)
        check_traces(self.inputs, self.forms, self.grid, self.parameters.listed)
        check_moving_jumps(self.form, self.grid)
        for form in self.forms:
            # This raises if a form is not affine in a listed parameter, or in the next one.
            self.expansions(form.products, range(self.parameters.listed + 2))
        for name in self.named.unused:
            announce(self.grid.comm, f"no formula uses the parameter {name}", self.grid.warnings)
        check_ranks(self.distributions(0), self.grid)

    def _mean_of_number(self, k: int) -> float:
        return self.law(int(self.inputs[k].field.mean)).mean()

    def _check_regions_of_maxima(self) -> None:
        """Cells that a region's edge cuts would hold a maximum that no estimate follows."""
        for term in self.nonlinear_terms:
            if term.is_maximum and term.weight is not None:
                projected = term.weight.on(self.grid, 1, CellCache(self.grid.num_cells))
                if largest(self.grid.comm, projected.missed_variance) > 0:
                    raise InputError("the region of a maximum must consist of whole cells")

    def _other_obstacle_to_chaos(self) -> str | None:
        if self.copula:
            return "some inputs are correlated"
        for m, law in enumerate(self.distributions(self.leading_parameters), start=1):
            if law.is_tabulated:
                name = self.parameters.name(m)
                return f"{name} has a law that is unbounded, and neither normal nor log-normal"
        if not self.is_symmetric:
            return "the form is not symmetric"
        for load in self.goal_loads:
            if load.nonlinear:
                return f"{load.name} is not linear in the solution"
        return lognormal_obstacle(self.inputs, self.forms)

    def _check_coefficient_is_used(self) -> None:
        """Refuse a form that ignores a random coefficient, which would give a certain result."""
        if self.coefficient is None or self.coefficient in self.form.inputs:
            return
        terms = self.inputs[self.coefficient].terms(MAX_PARAMETERS)
        if any(term != () for term in terms):
            raise InputError("the form does not use the random coefficient, its first argument")

    def _measure_gaps_to_curved_boundary(self) -> None:
        """If the boundary is a polygon that stands for a curve, keep the distance between them.

        A run warns of what that distance does to the goals.
        """
        if not self.goals:
            return
        distances = gaps(self.grid)
        if distances is not None:
            self.grid.data[GAPS] = distances

    # --- What follows from the attributes

    @property
    def lognormal_input(self) -> int | None:
        """The first log-normal input, or None. The paper's method takes no other."""
        return min(self.lognormal_inputs, default=None)

    @property
    def nonlinear_terms(self) -> list[NonlinearTerm]:
        """The summands of all goals that are not linear."""
        return [term for load in self.goal_loads for term in load.nonlinear]

    @property
    def load_forms(self) -> list[Multiaffine]:
        """The UFL forms in all loads and their offsets."""
        forms: list[Multiaffine] = []
        for load in self.loads:
            for part in load.parts:
                forms.extend(summand.form for summand in part.forms)
        return forms

    @property
    def forms(self) -> list[Multiaffine]:
        """The bilinear form, and then the `load_forms`."""
        return [self.form, *self.load_forms]

    @property
    def boundary_terms(self) -> list[Monomial]:
        """The terms of the Dirichlet values."""
        return monomials_of(self.fixed)

    @property
    def log_variance(self) -> float:
        """The largest variance of the log-normal field's logarithm; 0 without such a field."""
        if self.lognormal_input is None:
            return 0.0
        return self.inputs[self.lognormal_input].log_variance

    @functools.cached_property
    def wide_parameters(self) -> list[int]:
        """The listed parameters of the bilinear form that have a wide log-normal distribution."""
        terms = self.expansions(self.form.products, range(self.parameters.listed + 1))
        in_form = set(itertools.chain.from_iterable(terms))
        return [m for m in sorted(in_form) if self.law(m).is_wide]

    @functools.cached_property
    def has_independent_form(self) -> bool:
        """Whether the bilinear form is a polynomial in independent parameters."""
        terms = self.expansions(self.form.products, range(self.derived.named + 1))
        correlated = {m for term in terms for m in term if m - 1 in self.copula.members}
        return len(self.derived) == 0 and len(correlated) <= 1

    def width(self, k: int, scheme: Scheme) -> int:
        """How many values represent input k on each cell: its number of samples."""
        if k in self.numbers:
            return 1
        return scheme.projection.shape[1]

    def expansions(
        self, products: Products, parameters: range
    ) -> dict[Monomial, list[dict[int, Monomial]]]:
        """Multiply a form out into terms. Not collective.

        Input k is the sum of t(y) a_kt(x) over its terms t. The form is affine in each input, so
        its part with a term s is a sum of mixed derivatives at the inputs' means: one for each way
        to write s as a product of terms t_k of different inputs k, in the directions a_kt_k.

        Args:
            products: The sets of inputs that the form multiplies with each other.
            parameters: Only terms whose last parameter is in this range are wanted.

        Returns:
            For each such term s other than (), its derivatives, each as the dict {k: t_k}. The
            terms are sorted by their last parameter. A log-normal input stays at its mean.
        """
        derivatives: dict[Monomial, list[dict[int, Monomial]]] = {}
        for input_numbers in self._subsets_of(products):
            terms_by_input = [self._random_terms(k, parameters.stop - 1) for k in input_numbers]
            for term, factors in self._multiplied_out(terms_by_input):
                if last(term) in parameters:
                    directions = dict(zip(input_numbers, factors, strict=True))
                    derivatives.setdefault(term, []).append(directions)
                if len(derivatives) > _MAX_TERMS:
                    raise LimitError(f"a form has more than {_MAX_TERMS:,} products of parameters")
        return {term: derivatives[term] for term in sorted(derivatives, key=last)}

    def _subsets_of(self, products: Products) -> list[tuple[int, ...]]:
        """The sets of affine inputs in which a form has a mixed derivative that is not zero."""
        subsets: set[tuple[int, ...]] = set()
        for product in products:
            affine_inputs = sorted(product.difference(self.lognormal_inputs))
            for size in range(1, len(affine_inputs) + 1):
                subsets.update(itertools.combinations(affine_inputs, size))
        return sorted(subsets)

    def _random_terms(self, k: int, parameters: int) -> list[Monomial]:
        """The terms of input k in the first `parameters` parameters, without its mean."""
        return [term for term in self.inputs[k].terms(parameters) if term != ()]

    def _multiplied_out(
        self, polynomials: Sequence[Sequence[Monomial]]
    ) -> Iterator[tuple[Monomial, tuple[Monomial, ...]]]:
        """Each term of their product, with its factors; an `InputError` if one has a square."""
        try:
            yield from multiplied_out(*polynomials)
        except NotAffineError as error:
            raise InputError(not_affine("a form", self.parameters.name(error.variable))) from None

    def monomials(self, load: Load, parameters: int) -> list[Monomial]:
        """The terms of a load and its offset, each once.

        They are all terms of its data, and the terms of its forms in the first `parameters`
        parameters.
        """
        terms: list[Monomial] = []
        for part in load.parts:
            terms.extend(part.monomials)
        for part in load.parts:
            for summand in part.forms:
                terms.extend(self.expansions(summand.form.products, range(parameters + 1)))
        return list(dict.fromkeys(terms))
