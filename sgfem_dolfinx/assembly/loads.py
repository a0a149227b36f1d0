"""A functional's vectors on a space and its detail space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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
from .detail import Detail, Subdivision
from .form_reader import FormReader
from .form_terms import BoundTerm, FormTerm, Weight
from .space import Space
from .terms import EXTRAS, POWERS, DataTerm


@dataclass
class LoadVectors:
    """This rank's cells' share of L_t(v), with the forms' inputs at their means."""

    #: On X and on its detail space, by monomial t; `()` is there always.
    vectors: list[dict[Monomial, Floats]]
    #: By cell, the quadrature error per unit of v, and per unit of its variation over the cell.
    defects: Floats
    #: By cell, |T| times the squared L2 norm of what its children's polynomials miss of the data.
    roughness: Floats
    forms: list[BoundTerm]


class Load:
    """A functional checked against a grid, ready for it and its refinements. Collective.

    Args:
        terms: Its terms, of which none is an outflow.
        name: What messages call it.
        reader: That of the problem's forms.
        named: The parameters that its data may hold.
        number: The number of the parameter that a term's own `parameter` stands for.
        fixed: The values of its solution on the boundary, if they are not zero.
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
        self.name, self.fixed, self._reader, self._named = name, fixed, reader, named
        self.integrals: list[DataTerm] = []
        self.forms: list[FormTerm] = []
        #: What it has beside its linear part, as a functional to apply to v = 1.
        self.offset: Load | None = None
        #: The last parameter that it holds outside its forms' inputs.
        self.last = 0

        def holder(is_offset: bool) -> "Load":
            if is_offset and self.offset is None:
                self.offset = Load([], name, reader, named, number)
            return self.offset if is_offset and self.offset else self

        terms = [replace(t, kind="form") if self._is_form(t) else t for t in terms]
        for term in sorted(terms, key=lambda t: t.kind in ("form", "average")):
            own = (number(term.parameter),) if term.parameter else ()
            self.last = max(self.last, last(own))
            if term.kind not in ("form", "average"):
                holder(term.is_offset).integrals += self._data_terms(term, own)
                continue
            is_average = term.kind == "average"
            weight = Weight(term, name, reader.grid) if is_average else None
            for is_offset, form in enumerate(reader.linear(term.data, name, is_average)):
                if form is not None and form.inputs and own:
                    raise InputError("a mode of an affine functional cannot hold the coefficient")
                if form is not None:
                    holder(bool(is_offset)).forms.append(FormTerm(form, term.weight, own, weight))

    def _is_form(self, term: Term) -> bool:
        is_plain = callable(term.data) and not isinstance(term.data, ufl.core.expr.Expr)
        return term.kind == "density" and is_plain and self._reader.makes_form(term.data)

    def _data_terms(self, term: Term, own: Monomial) -> list[DataTerm]:
        grid, name, found = self._reader.grid, term.name or self.name, []
        if term.kind.startswith("boundary") and not isinstance(term.on, BoundaryPart):
            term = replace(term, on=BoundaryPart(term.on, name, grid))
        for raw, data in self._named.split(term.data, name).items():
            monomial, shape = merged([raw, own]), self._reader.shape
            found.append(DataTerm(replace(term, data=data), monomial, name, grid, shape))
        return [each for each in found if not each.integrand.function.is_zero]

    @property
    def parts(self) -> list["Load"]:
        """Itself and, if it has one, its offset."""
        return [self] if self.offset is None else [self, self.offset]

    @cached_property
    def monomials(self) -> dict[Monomial, dict[Monomial, float]]:
        """The `centring` of those that it holds outside its forms' inputs."""
        raw = [term.monomial for term in self.integrals] + [term.monomial for term in self.forms]
        return centring(raw, self._named.mean)

    def assemble(
        self,
        space: Space,
        detail: Detail | None,
        parts: Subdivision,
        cache: CellCache,
        inputs: tuple[InputValues, InputValues] = (InputValues({}), InputValues({})),
    ) -> LoadVectors:
        """The vectors on `space` and, if given, `detail`. Collective.

        `inputs` has their means, and typical values.
        """
        grid, size, block = space.grid, space.basis.size, space.block
        order = None if detail is None else detail.order
        with collective(grid.comm):
            arrays = cache.get(
                self.integrals,
                lambda terms, cells: [term.integrate(grid, cells, parts, order) for term in terms],
            )
        layouts = [space] if detail is None else [space, detail.layout]
        raw: list[list[dict[Monomial, Floats]]] = [[] for _ in layouts]
        extras = np.zeros((EXTRAS, grid.num_cells))
        for term, array in zip(self.integrals, arrays, strict=True):
            functions = (array.shape[1] - EXTRAS) // block
            elements = array[:, :-EXTRAS].reshape(len(array), functions, block)
            factor = term.factor(grid, elements[:, :size])
            raw[0].append({term.monomial: factor * space.add_up(elements[:, :size])})
            if detail is not None:
                raw[1].append({term.monomial: factor * detail.layout.add_up(elements[:, size:])})
            factor *= self._named.size(term.monomial)
            extras += array[:, -EXTRAS:].T * abs(factor) ** POWERS
        forms = [BoundTerm(term, space, cache) for term in self.forms]
        for form in forms:
            for layout, found in zip(layouts, raw, strict=True):
                assert isinstance(layout, Space)  # `Scheme` sees to it
                found.append({form.term.monomial: form.vector(layout, inputs[0])})
            if detail is not None:
                extras += form.extras(inputs[1]) * self._named.size(form.term.monomial) ** POWERS
        vectors = [
            {
                term: sum((c * sums[own] for own, c in factors.items()), np.zeros(layout.halo.size))
                for term, factors in self.monomials.items()
            }
            for layout, sums in zip(layouts, map(added, raw), strict=True)
        ]
        with collective(grid.comm):
            if not all(np.isfinite(v).all() for each in vectors for v in each.values()):
                raise InputError(f"{self.name} is not finite")
        return LoadVectors(vectors, extras[:2], extras[2], forms)

    def check_seen(self, found: LoadVectors, *, required: bool) -> None:
        """Complain of data that vanishes at every quadrature point. Collective."""
        grid = self._reader.grid
        if (required and self.fixed) or self.offset or any(term.form.inputs for term in self.forms):
            return
        arrays = [*(v for each in found.vectors for v in each.values()), found.roughness]
        if grid.comm.allreduce(any(array.any() for array in arrays), op=MPI.LOR):
            return
        message = (
            f"{self.name} is zero at every quadrature point: its support misses the domain, "
            "or is too small for the starting mesh to see"
        )
        if required:
            raise InputError(message)
        # Scripts write no source as a Constant that is zero.
        if self.integrals or not all(term.form.form.constants() for term in self.forms):
            announce(grid.comm, message, grid.warnings)
