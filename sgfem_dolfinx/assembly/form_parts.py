"""A form's integrals by subdomain, each compiled once however many subdomains share it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Mask
from ..mesh.grid import Grid
from .compiling import compiled

#: UFL's subdomain of an integral over all cells, or over the whole boundary.
EVERYWHERE = "everywhere"

Subdomain = int | str
Symbol: TypeAlias = ufl.Coefficient | ufl.Constant


class CompiledPart(NamedTuple):
    """The integrals over one subdomain, and their machine code."""

    subdomain: Subdomain
    form: ufl.Form
    #: It may have been compiled from another form, which differs in its symbols alone.
    code: fem.forms.CompiledForm

    def bind(
        self,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        values: Mapping[Symbol, fem.Function | fem.Constant],
        place: Mask | None,
    ) -> fem.Form:
        """What DOLFINx can assemble, over the cells or facets in `place`. Collective.

        A symbol that `values` lacks must be a `fem.Constant`.
        """
        subdomains = {}
        if place is not None:
            kind = getattr(fem.IntegralType, self.form.integrals()[0].integral_type())
            subdomains[kind] = [(0, np.argwhere(place).ravel().astype(np.int32))]
        if self.form.integrals_by_type("exterior_facet"):
            grid.mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
        # Forms of one signature list their symbols in the same order.
        pairs = zip(symbols_of(self.code.ufl_form), symbols_of(self.form), strict=True)
        bound = {in_code: values.get(symbol, symbol) for in_code, symbol in pairs}
        return fem.create_form(self.code, list(spaces), grid.mesh, subdomains, bound, bound)


def symbols_of(form: ufl.Form) -> list[Symbol]:
    """Its coefficients, and then its constants."""
    return [*form.coefficients(), *form.constants()]


def compiled_parts(grid: Grid, integrals: Iterable[ufl.Integral]) -> list[CompiledPart]:
    """One part for each subdomain. Collective."""
    by_subdomain = defaultdict(list)
    for integral in integrals:
        subdomain = integral.subdomain_id()
        number = EVERYWHERE if subdomain == EVERYWHERE else 0
        by_subdomain[subdomain].append(integral.reconstruct(subdomain_id=number))
    by_signature, parts = {}, []
    for subdomain in sorted(by_subdomain, key=str):
        form = ufl.Form(by_subdomain[subdomain])
        signature = form.signature()
        # Compiling is collective, and the ranks' signatures need not repeat alike.
        is_new = signature not in by_signature
        if any(grid.comm.allgather(is_new)):
            by_signature[signature] = compiled(grid.comm, form)
        parts.append(CompiledPart(subdomain, form, by_signature[signature]))
    return parts
