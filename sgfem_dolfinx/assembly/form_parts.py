"""Splits a form into *parts*, its integrals over one subdomain each, and compiles those.

Parts that differ only in their subdomain and their symbols share one compiled code. So a form with
forty materials costs about as much to compile as a form with one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from .. import compat
from ..arrays import Mask
from ..mesh.grid import Grid
from .compiling import compiled

#: UFL's subdomain of an integral over all cells, or over the whole boundary.
EVERYWHERE = "everywhere"
#: The number that any other subdomain has in compiled code.
_ONLY_SUBDOMAIN = 0

#: A subdomain's number, or `EVERYWHERE`.
Subdomain = int | str
#: Finds a subdomain on any grid: a mask (cells,) of cells, or (cells, dim + 1) of facets.
Locator = Callable[[Grid], Mask]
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
        """The form that DOLFINx can assemble. Collective.

        Args:
            grid: The grid that the spaces live on.
            spaces: The test space; then, for a bilinear form, the trial space.
            values: What the symbols stand for. One that is missing must be a `fem.Constant`.
            place: The cells or facets to integrate over; None if the subdomain is `EVERYWHERE`.
        """
        subdomains = {}
        if place is not None:
            integral_type = getattr(fem.IntegralType, self.form.integrals()[0].integral_type())
            # Cell numbers, or pairs (cell, local facet), as DOLFINx wants them.
            entities = np.argwhere(place).ravel().astype(np.int32)
            subdomains[integral_type] = [(_ONLY_SUBDOMAIN, entities)]
        if self.form.integrals_by_type("exterior_facet"):
            grid.mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
        # Forms of one signature list their symbols in the same order.
        pairs = zip(symbols_of(self.code.ufl_form), symbols_of(self.form), strict=True)
        values_in_code = {in_code: values.get(symbol, symbol) for in_code, symbol in pairs}
        return compat.create_form(self.code, spaces, grid.mesh, subdomains, values_in_code)


def symbols_of(form: ufl.Form) -> list[Symbol]:
    """A form's coefficients, and then its constants."""
    return [*form.coefficients(), *form.constants()]


def compiled_parts(grid: Grid, integrals: Iterable[ufl.Integral]) -> list[CompiledPart]:
    """One part for each subdomain; that over `EVERYWHERE`, if any, comes last. Collective."""
    integrals_by_subdomain = defaultdict(list)
    for integral in integrals:
        subdomain = integral.subdomain_id()
        in_code = EVERYWHERE if subdomain == EVERYWHERE else _ONLY_SUBDOMAIN
        integrals_by_subdomain[subdomain].append(integral.reconstruct(subdomain_id=in_code))

    code_by_signature = {}
    parts = []
    for subdomain in sorted(integrals_by_subdomain, key=str):
        form = ufl.Form(integrals_by_subdomain[subdomain])
        signature = form.signature()
        # Compiling is collective, and the ranks' signatures need not repeat alike.
        is_new = signature not in code_by_signature
        if any(grid.comm.allgather(is_new)):
            code_by_signature[signature] = compiled(grid.comm, form)
        parts.append(CompiledPart(subdomain, form, code_by_signature[signature]))
    return parts
