"""A problem's boundary conditions, and the outflows through their parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..assembly.space import Space
from ..assembly.terms import component_of
from ..data.boundary import BoundaryPart, Dirichlet, FixedValues, Neumann, Robin, facets_of
from ..data.functional import Term
from ..data.functions import Product
from ..data.uncertain import Named, UncertainFunction
from ..errors import InputError, integer, place
from ..fields.coefficient import Coefficient
from ..mesh import simplex
from ..mesh.grid import Grid
from .statement import Statement, ValueOf


class Conditions:
    """Those of a statement, checked against its grid. All is collective."""

    def __init__(
        self, statement: Statement, grid: Grid, named: Named, inputs: Sequence[Coefficient]
    ) -> None:
        self._statement, self._grid, self._named, self._inputs = statement, grid, named, inputs
        self._components = np.arange((statement.shape or (1,))[0])
        self.fixed: list[FixedValues] = []
        #: The terms that they add to the source.
        self.fluxes: list[Term] = []
        self.robin: list[tuple[Robin, BoundaryPart]] = []
        taken = np.zeros((*grid.data["exterior"].shape, len(self._components)), dtype=bool)
        for position, condition in enumerate(statement.boundary, 1):
            name = f"boundary condition {position}"
            if not isinstance(condition, Dirichlet | Neumann | Robin):
                raise InputError(
                    f"{name} must be a Dirichlet, a Neumann or a Robin, not {condition!r:.60}"
                    + "; Problem.from_forms takes those of DOLFINx" * hasattr(condition, "g")
                )
            part, components = BoundaryPart(condition.on, name, grid), self._components
            if isinstance(condition, Dirichlet):
                self.fixed.append(self._fixed(condition, part, name))
                components = self.fixed[-1].components
            elif isinstance(condition, Neumann):
                self.fluxes.append(Term("boundary", condition.value, part, name=name))
            else:
                if self._any(part.facets(grid) & ~grid.data["exterior"]):
                    raise InputError(f"{name} is a Robin one, but has facets inside the domain")
                self.robin.append((condition, part))
                inflow = Product(condition.coefficient, condition.ambient)
                self.fluxes.append(Term("boundary", inflow, part, name=name))
            claimed = part.facets(grid)[:, :, None] & np.isin(self._components, components)
            # In a script the later one holds, as it does in DOLFINx.
            if statement.uncertain is None and self._any(taken & claimed):
                raise InputError(f"{name} shares facets with an earlier one")
            taken |= claimed
        if not (self.fixed or self.robin) and statement.form is None:
            raise InputError(
                "no part of the boundary has a Dirichlet or a Robin condition, so the solution is "
                "determined only up to a constant"
            )

    def _any(self, mask: Mask) -> bool:
        return self._grid.comm.allreduce(np.count_nonzero(mask)) > 0

    def _fixed(self, given: Dirichlet, part: BoundaryPart, name: str) -> FixedValues:
        components, shape = self._components, self._statement.shape
        if given.component is not None:
            chosen = integer(f"{name}: component", given.component, 0, components[-1])
            components, shape = np.array([chosen]), ()
        if isinstance(given.value, ValueOf):
            return FixedValues(part, components, self._inputs[given.value.input])
        value = UncertainFunction.of(given.value, name, self._grid, shape, self._named)
        for function in value.raw.values():
            part.check_one_value(function, name, self._grid)
        return FixedValues(part, components, value, given.value)

    def resolved(self, terms: Sequence[Term], name: str) -> tuple[list[Term], list[FixedValues]]:
        """A goal's terms without its outflows; and the boundary values of its dual solution."""
        grid, others = self._grid, [term for term in terms if term.kind != "outflow"]
        if len(others) == len(terms):
            return others, []
        held = np.zeros((len(self._components), *grid.data["exterior"].shape), dtype=bool)
        for condition in self.fixed:
            held[condition.components] |= condition.part.facets(grid)
        weights = np.zeros(held.shape)
        for term in (term for term in terms if term.kind == "outflow"):
            facets, c = (
                facets_of(term.on, name, grid),
                component_of(term, name, self._statement.shape),
            )
            weights[c] += term.weight * (facets & held[c])
            if self._any(rest := facets & ~held[c]):
                others += self._natural(rest, term.weight, name)
        fixed = []
        for c, own in enumerate(weights):
            self._check_continuous(own, held[c], name)
            for value in sorted(set(grid.comm.allreduce(np.unique(own).tolist())) - {0}):
                constant = UncertainFunction.of(value, name, grid, (), self._named)
                fixed.append(
                    FixedValues(BoundaryPart(own == value, name, grid), np.array([c]), constant)
                )
        return others, fixed

    def _natural(self, facets: Mask, weight: float, name: str) -> list[Term]:
        """The outflow through facets that are not Dirichlet ones: their conditions give it."""
        grid, found = self._grid, []
        known = [replace(term, weight=-weight, is_offset=True) for term in self.fluxes]
        known += [
            Term("boundary", own.coefficient, part, weight=weight) for own, part in self.robin
        ]
        covered = np.zeros_like(facets)
        for term in known:
            if self._any(shared := facets & term.on.facets(grid)):
                found.append(replace(term, on=BoundaryPart(shared, name, grid)))
                covered |= shared
        if self._any(facets & ~grid.data["exterior"]):
            raise InputError(
                f"{name} is an outflow through facets inside the domain that have no Dirichlet "
                "condition; use Functional.average for the flux in a region beside them"
            )
        if self._statement.shape or (self._statement.form and self._any(facets & ~covered)):
            raise InputError(
                f"{name} is an outflow through facets without a Dirichlet condition"
                + " on that component" * bool(self._statement.shape)
                + ". There the "
                "form's own boundary terms give it, such as h * (v - air) * ds(2)"
            )
        return found

    def _check_continuous(self, weights: Floats, held: Mask, name: str) -> None:
        grid = self._grid
        space = Space(grid, simplex.basis(grid.dim, 1), ())
        nodes = space.cell_nodes[space.on_facets(held)]
        values = np.repeat(weights[held], grid.dim)
        sums = [np.bincount(nodes, values**n, space.halo.size) for n in range(3)]
        count, first, second = space.halo.summed(np.array(sums))
        jumps = np.flatnonzero(count * second - first**2 > 1e-9 * first**2)
        x = space.function_space.tabulate_dof_coordinates()[jumps, : grid.dim]
        if found := grid.comm.allreduce(sorted(x.tolist())[:1]):
            where = place(min(found), np.abs(grid.box()).max())
            raise InputError(
                f"{name} is the outflow through a part that touches another Dirichlet part at "
                f"{where}, which is no bounded functional. Take the touching parts "
                "together, or use Functional.average for the flux in a region beside the part"
            )
