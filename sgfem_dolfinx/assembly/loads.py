"""A *load*: a source or a goal, ready for assembly on a grid and all its refinements.

A load may depend on the parameters y_m in two ways. Its data may hold them by name, which makes it
a polynomial in them; that is dealt with here. And its UFL forms may hold *inputs*, the problem's
uncertain scalars; here those stand at their means.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from ..arrays import Floats
from ..data.boundary import BoundaryPart, FixedValues
from ..data.functional import Term
from ..data.uncertain import Named
from ..errors import InputError
from ..mesh.refinement import CellCache
from ..parallel import announce, collective
from ..stochastic.monomials import Monomial, added, centring, last, merged
from .assemblers import InputValues
from .averages import Weight
from .detail import Detail, Subdivision
from .form_reader import FormReader
from .form_terms import BoundTerm, FormTerm
from .forms import Integrals, Multiaffine
from .load_errors import LoadErrors
from .load_terms import AssemblyContext, LoadTerm
from .space import Space
from .terms import DataTerm

#: The kinds of term that DOLFINx assembles.
_FORM_KINDS = ("form", "average", "maximum")
_NO_INPUTS = InputValues({})


@dataclass(kw_only=True)
class LoadVectors:
    """A load on one grid, L_y(v) = sum_t t(y) L_t(v), with its forms' inputs at their means.

    The t are monomials in the centred parameters, and `()` is always among them. A vector is this
    rank's contribution, over its owned and ghost unknowns.
    """

    #: By monomial t, L_t(v) for the basis functions v of the space X.
    on_space: dict[Monomial, Floats]
    #: The same for the detail functions; None without a detail space.
    on_detail: dict[Monomial, Floats] | None
    #: What these vectors miss of the data, for parameters of typical size.
    errors: LoadErrors
    #: The load's UFL forms on this grid, which can be assembled at other inputs too.
    forms: list[BoundTerm]

    @property
    def vectors(self) -> list[dict[Monomial, Floats]]:
        """`on_space`, and then `on_detail` if there is a detail space."""
        if self.on_detail is None:
            return [self.on_space]
        return [self.on_space, self.on_detail]

    def all_vectors(self) -> list[Floats]:
        """The vectors of all monomials, on both spaces."""
        return [vector for by_monomial in self.vectors for vector in by_monomial.values()]


class NonlinearTerm(NamedTuple):
    """A summand of a goal that is not linear in the solution, for which the test function
    stands."""

    integrals: Integrals
    factor: float
    #: That of an average, or the region of a maximum; None for a form.
    weight: Weight | None
    is_maximum: bool


class Load:
    """A functional checked against a grid, ready for it and its refinements. Collective.

    Args:
        terms: The functional's terms, of which none is an outflow.
        name: What messages call it.
        reader: The reader of the problem's forms, which knows the starting grid.
        named: The parameters that the data may hold.
        number: Takes a `Term.parameter` to the number m of the y_m that it stands for.
        fixed: The boundary values of the solution that goes with the load, if they are not zero.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        name: str,
        reader: FormReader,
        named: Named,
        number: Callable[[int], int],
        fixed: Sequence[FixedValues] = (),
    ) -> None:
        self.name = name
        self.fixed = fixed
        self._reader = reader
        self._named = named
        self._number = number
        #: The terms that are given as data. Stored fingerprints depend on their order.
        self.integrals: list[DataTerm] = []
        #: The terms that are UFL forms or averages. Stored fingerprints depend on their order.
        self.forms: list[FormTerm] = []
        #: The summands that are not linear. They are no part of the load's vectors.
        self.nonlinear: list[NonlinearTerm] = []
        #: The part that does not depend on the solution, as a functional to apply to v = 1.
        self.offset: Load | None = None
        #: The highest m of the y_m that multiply whole terms, as in `Functional.affine`; or 0.
        self.last = 0

        terms = [replace(term, kind="form") if self._makes_form(term) else term for term in terms]
        for term in terms:
            if term.kind not in _FORM_KINDS:
                self._add_data(term)
        for term in terms:
            if term.kind in _FORM_KINDS:
                self._add_form(term)

    def _makes_form(self, term: Term) -> bool:
        """Whether what was taken for a density is really a callable of v that returns a form."""
        is_function = callable(term.data) and not isinstance(term.data, ufl.core.expr.Expr)
        return term.kind == "density" and is_function and self._reader.makes_form(term.data)

    def _register_parameter(self, term: Term) -> Monomial:
        """The y_m that multiplies a whole term, or `()`. It is noted in `last`."""
        monomial = (self._number(term.parameter),) if term.parameter else ()
        self.last = max(self.last, last(monomial))
        return monomial

    def _offset_load(self) -> "Load":
        """The `offset`, which is made empty if there is none yet."""
        if self.offset is None:
            self.offset = Load(
                [], self.name, reader=self._reader, named=self._named, number=self._number
            )
        return self.offset

    def _add_data(self, term: Term) -> None:
        """Add a `DataTerm` for each monomial in a term's data whose coefficient is not zero."""
        parameter = self._register_parameter(term)
        load = self._offset_load() if term.is_offset else self
        grid = self._reader.grid
        name = term.name if term.name else self.name
        if term.kind.startswith("boundary") and not isinstance(term.on, BoundaryPart):
            term = replace(term, on=BoundaryPart(term.on, name, grid))
        for monomial, data in self._named.split(term.data, name).items():
            data_term = DataTerm(
                replace(term, data=data),
                monomial=merged([monomial, parameter]),
                name=name,
                grid=grid,
                shape=self._reader.shape,
            )
            if not data_term.integrand.function.is_zero:
                load.integrals.append(data_term)

    def _add_form(self, term: Term) -> None:
        """Add a form's linear part to this load, and its part without v to the offset."""
        parameter = self._register_parameter(term)
        weight = None if term.kind == "form" else Weight(term, self.name, self._reader.grid)

        def form_term(form: Multiaffine) -> FormTerm:
            if form.inputs and parameter:
                raise InputError("a mode of an affine functional cannot hold the coefficient")
            return FormTerm(form, factor=term.weight, monomial=parameter, weight=weight)

        functional = self._reader.linear(term.data, self.name, term.kind)
        if functional.nonlinear is not None:
            if parameter:
                raise InputError("a mode of an affine functional must be linear")
            is_maximum = term.kind == "maximum"
            self.nonlinear.append(
                NonlinearTerm(functional.nonlinear, term.weight, weight, is_maximum)
            )
        if functional.linear is not None:
            self.forms.append(form_term(functional.linear))
        if functional.offset is not None:
            self._offset_load().forms.append(form_term(functional.offset))

    @property
    def terms(self) -> list[LoadTerm]:
        """All terms, without those of the offset."""
        return [*self.integrals, *self.forms]

    @property
    def parts(self) -> list["Load"]:
        """The load itself and, if it has one, its offset."""
        return [self] if self.offset is None else [self, self.offset]

    @cached_property
    def monomials(self) -> dict[Monomial, dict[Monomial, float]]:
        """For each centred monomial, the factor with which each term's raw monomial adds to it.

        The monomials that come from the forms' inputs are not among them.
        """
        return centring([term.monomial for term in self.terms], self._named.mean)

    def assemble(
        self,
        space: Space,
        detail: Detail | None,
        subdivision: Subdivision,
        cache: CellCache,
        mean_inputs: InputValues = _NO_INPUTS,
        typical_inputs: InputValues = _NO_INPUTS,
    ) -> LoadVectors:
        """The load's vectors on one grid, without its offset. Collective.

        Args:
            space: The finite element space X.
            detail: Its detail space, or None if only the vectors on X are wanted.
            subdivision: The functions of both spaces on the reference cell.
            cache: Integrals over the cells that earlier grids had too.
            mean_inputs: The means of the forms' inputs, at which the vectors are assembled.
            typical_inputs: Values of the inputs' typical size, at which errors are estimated.
        """
        context = AssemblyContext(
            space=space,
            detail=detail,
            subdivision=subdivision,
            cache=cache,
            mean_inputs=mean_inputs,
            typical_inputs=typical_inputs,
        )
        raw_on_space = []
        raw_on_detail = []
        errors = LoadErrors.zeros(space.grid.num_cells)
        forms = []
        for term in self.terms:
            bound_term = term.bind(space, cache)
            assembled = bound_term.assemble(context)
            raw_on_space.append({term.monomial: assembled.on_space})
            raw_on_detail.append({term.monomial: assembled.on_detail})
            errors += assembled.errors.scaled(self._named.size(term.monomial))
            if isinstance(bound_term, BoundTerm):
                forms.append(bound_term)

        on_space = self._centred(added(raw_on_space), size=space.halo.size)
        on_detail = None
        if detail is not None:
            on_detail = self._centred(added(raw_on_detail), size=detail.layout.halo.size)
        result = LoadVectors(on_space=on_space, on_detail=on_detail, errors=errors, forms=forms)
        with collective(space.grid.comm):
            if not all(np.isfinite(vector).all() for vector in result.all_vectors()):
                raise InputError(f"{self.name} is not finite")
        return result

    def _centred(self, raw_vectors: Mapping[Monomial, Floats], size: int) -> dict[Monomial, Floats]:
        """Rewrite a polynomial in the y_m, with vectors of this size, as one in the y_m - E y_m."""
        vectors = {}
        for monomial, factors in self.monomials.items():
            vectors[monomial] = np.zeros(size)
            for raw_monomial, factor in factors.items():
                vectors[monomial] += factor * raw_vectors[raw_monomial]
        return vectors

    def check_seen(self, assembled: LoadVectors, *, required: bool) -> None:
        """Complain of a load that vanishes at every quadrature point. Collective.

        That is an error if the load is `required`, as a goal is, and otherwise a warning.
        """
        grid = self._reader.grid
        acts_by_boundary_values = required and len(self.fixed) > 0
        holds_inputs = any(term.form.inputs for term in self.forms)
        if acts_by_boundary_values or self.offset is not None or holds_inputs or self.nonlinear:
            return
        arrays = [*assembled.all_vectors(), assembled.errors.roughness]
        is_seen_here = any(array.any() for array in arrays)
        if grid.comm.allreduce(is_seen_here, op=MPI.LOR):
            return
        message = (
            f"{self.name} is zero at every quadrature point: its support misses the domain, "
            "or is too small for the starting mesh to see"
        )
        if required:
            raise InputError(message)
        # Scripts write "no source" as a Constant that is zero.
        all_hold_constants = all(term.form.form.constants() for term in self.forms)
        if self.integrals or not all_hold_constants:
            announce(grid.comm, message, grid.warnings)
