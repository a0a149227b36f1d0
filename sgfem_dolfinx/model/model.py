"""A problem's data, checked against its starting grid and compiled."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import ufl

from ..assembly.affinity import Products
from ..assembly.form_reader import FormReader
from ..assembly.forms import Multiaffine
from ..assembly.loads import Load
from ..assembly.principal_part import PrincipalPart
from ..assembly.scheme import Scheme
from ..data.boundary import monomials_of
from ..data.functional import Term, terms_of
from ..errors import InputError, LimitError, not_affine
from ..fields.coefficient import Coefficient
from ..fields.log_coefficient import LogCoefficient
from ..fields.lognormal import LogNormalField
from ..fields.spectrum import Spectra
from ..mesh.corners import GAPS, gaps
from ..mesh.grid import starting_grid
from ..mesh.readings import Readings
from ..parallel import announce
from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS
from ..stochastic.monomials import Monomial, last, merged
from .checks import check_inputs, check_lognormal_use, check_ranks, check_traces
from .conditions import Conditions
from .parts import goals_of, named_of, parameters_of, robin_inputs
from .statement import Statement

_MAX_TERMS = 5_000


def _diffusion(a: Any, u: Any, v: Any) -> ufl.Form:
    return a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


class Model:
    """All that is the same on every level. Making one is collective."""

    def __init__(self, statement: Statement, readings: Readings) -> None:
        self.degree, self.shape = statement.degree, statement.shape
        self.grid = grid = starting_grid(statement.mesh)
        grid.readings = readings
        stated = [*statement.inputs, *robin_inputs(statement)]
        names = [each.name for each in stated]
        #: The inputs that are mere numbers.
        self.numbers = {k for k, own in enumerate(stated) if own.is_number}
        reader = FormReader(grid, self.degree, self.shape, names, statement.uncertain, self.numbers)
        source, goals = terms_of(statement.source), goals_of(statement.goal, reader)
        self.parameters = parameters_of(statement, stated, [source, *goals.values()])
        #: m -> the distribution of y_m.
        self.law = functools.cache(self.parameters.law)
        self.named = named = named_of(statement, self.law, readings)
        #: The scalar functions of space and parameters that the forms hold.
        self.inputs: list[Coefficient] = []
        for k, own in enumerate(stated):
            # A field may use the values of the very Function that it stands for, as its mean.
            readings.uncertain = {key for key, j in (statement.uncertain or {}).items() if j != k}
            shared = (own.name, grid, self.parameters, k, named)
            is_log = isinstance(field := own.field, LogNormalField)
            self.inputs.append((LogCoefficient if is_log else Coefficient)(field, *shared))  # type: ignore[arg-type]
        readings.uncertain = set(statement.uncertain or ())
        #: The one that is log-normal, and the one that the user called the coefficient; or None.
        self.lognormal_input = next((k for k, a in enumerate(self.inputs) if a.is_relative), None)
        self.coefficient = 0 if statement.uncertain is None else None
        conditions = Conditions(statement, grid, named, self.inputs)
        self.fixed = conditions.fixed
        #: The goals' names.
        self.goals = list(goals)
        #: The source, and then the goals.
        self.loads = self._loads([*source, *conditions.fluxes], goals, conditions, reader)
        robin = list(enumerate((part for _, part in conditions.robin), len(statement.inputs)))
        #: For the coefficient of each Robin condition, where that holds.
        self.robin = dict(robin)
        self.form = reader.bilinear(_diffusion if statement.form is None else statement.form, robin)
        self._last_in_loads = max(part.last for load in self.loads for part in load.parts)
        self.spectrum = Spectra(self.inputs, self.parameters, grid)
        self.distributions(0)  # a missing one is reported now
        #: The inputs that some load's form holds.
        self.in_loads = {k for form in self.forms[1:] for k in form.inputs}
        #: Those of the former that a load has on facets.
        self.on_facets = {k for form in self.forms[1:] for k, _ in form.on_facets()}
        #: The inputs that any form holds.
        self.sampled = sorted({k for form in self.forms for k in form.inputs})
        kind = "custom" if statement.form is not None else "Robin" if robin else "diffusion"
        #: That of a user's form; None for diffusion.
        self.principal_part = None if statement.form is None else PrincipalPart(self.form, grid)
        needs_elements = (
            self.lognormal_input is not None or len(self.forms) > 1 or bool(grid.curvature)
        )
        #: Degree -> its `Scheme`. Collective on first use.
        self.scheme = functools.cache(
            lambda degree: Scheme(grid, degree, self.shape, self.form, kind, needs_elements)
        )
        self._check(statement)
        if self.goals and (found := gaps(grid)) is not None:
            grid.data[GAPS] = found

    def _loads(
        self,
        source: list[Term],
        goals: Mapping[str, Any],
        conditions: Conditions,
        reader: FormReader,
    ) -> list[Load]:
        def number(mode: int) -> int:
            return self.parameters.number(0, mode)

        if any(term.kind == "outflow" for term in source):
            raise InputError("an outflow can be a goal, but no source")
        loads = [Load(source, "the source", reader, self.named, number, self.fixed)]
        if loads[0].offset is not None:
            raise InputError("the source is not linear in its test function")
        for name, terms in goals.items():
            label = "the goal" if len(goals) == 1 else f"the goal '{name}'"
            terms, fixed = conditions.resolved(terms, label)
            loads.append(Load(terms, label, reader, self.named, number, fixed))
        return loads

    def _check(self, statement: Statement) -> None:
        scheme, a = self.scheme(self.degree), self.coefficient
        if statement.form is not None:
            scheme.check_form()
        if a is not None and a not in self.form.inputs and self.inputs[a].terms(MAX_PARAMETERS)[1:]:
            raise InputError("the form does not use the random coefficient, its first argument")
        check_inputs(self.inputs, self.forms, self.fixed, self.spectrum)
        check_traces(self.inputs, self.forms, self.grid, self.parameters.listed)
        if self.lognormal_input in self.form.inputs:
            check_lognormal_use(self.form, self.lognormal_input)
        for form in self.forms:
            self.expansions(form.products, range(self.parameters.listed + 2))
        for name in self.named.unused:
            announce(self.grid.comm, f"no formula uses the parameter {name}", self.grid.warnings)
        check_ranks(self.distributions(0), self.grid)

    @property
    def forms(self) -> list[Multiaffine]:
        """The bilinear one, and those of the loads."""
        terms = (term for load in self.loads for part in load.parts for term in part.forms)
        return [self.form, *(term.form for term in terms)]

    @property
    def log_variance(self) -> float:
        """The largest variance of the log-normal field's logarithm, or 0."""
        return (
            0.0 if self.lognormal_input is None else self.inputs[self.lognormal_input].log_variance
        )

    @functools.cached_property
    def wide_parameters(self) -> list[int]:
        """Those of the bilinear form whose laws are wide."""
        terms = self.expansions(self.form.products, range(self.parameters.listed + 1))
        return sorted({m for term in terms for m in term if self.law(m).is_wide})

    def width(self, k: int, scheme: Scheme) -> int:
        """The number of samples of an input on each cell."""
        return 1 if k in self.numbers else scheme.projection.shape[1]

    def in_view(self, parameters: int) -> int:
        """`parameters`, widened to all that come in a list and cut to those that exist."""
        own = self.parameters
        return max(
            min(parameters, own.last) if own.is_finite else parameters,
            own.listed,
            self._last_in_loads,
        )

    def distributions(self, parameters: int) -> list[Distribution]:
        """Those of the parameters `in_view`."""
        return [self.law(m) for m in range(1, self.in_view(parameters) + 1)]

    def names(self, parameters: int) -> list[str]:
        """Those of the parameters `in_view`."""
        return [self.parameters.name(m) for m in range(1, self.in_view(parameters) + 1)]

    def expansions(
        self, products: Products, parameters: range
    ) -> dict[Monomial, list[dict[int, Monomial]]]:
        """A form's monomials other than `()` whose last parameter is among these, in its order.

        Each is the sum of some derivatives of the form: for each, the inputs' terms that are its
        directions. A log-normal input stays at its mean.
        """
        subsets = {
            subset
            for product in products
            for size in range(1, len(product) + 1)
            for subset in itertools.combinations(sorted(product - {self.lognormal_input}), size)
        }
        found: dict[Monomial, list[dict[int, Monomial]]] = {}
        for subset in sorted(subsets):
            terms = [self.inputs[k].terms(parameters.stop - 1)[1:] for k in subset]
            for picks in itertools.product(*terms):
                term = merged(picks)
                if twice := [m for m, n in itertools.pairwise(term) if m == n]:
                    raise InputError(not_affine("a form", self.parameters.name(twice[0])))
                if last(term) in parameters:
                    found.setdefault(term, []).append(dict(zip(subset, picks, strict=True)))
                if len(found) > _MAX_TERMS:
                    raise LimitError(f"a form has more than {_MAX_TERMS:,} products of parameters")
        return dict(sorted(found.items(), key=lambda item: last(item[0])))

    def monomials(self, load: Load, parameters: int) -> list[Monomial]:
        """All that a load and its offset have in the first `parameters` parameters."""
        found = [term for part in load.parts for term in part.monomials]
        for term in (term for part in load.parts for term in part.forms):
            found += self.expansions(term.form.products, range(parameters + 1))
        return list(dict.fromkeys(found))

    @property
    def boundary_terms(self) -> list[Monomial]:
        """The monomials of the Dirichlet values."""
        return monomials_of(self.fixed)
