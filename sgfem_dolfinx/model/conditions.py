"""A problem's boundary conditions, and the goals that are outflows through parts of the boundary.

The outflow through a Dirichlet part is F(w) - b(u, w), where w is 1 on that part and 0 on the other
Dirichlet parts. So it adds nothing to the load of its dual problem, but gives the dual solution the
boundary values of w. On a Neumann or a Robin part, the condition itself gives the outflow.

A mask of facets has the shape (cells, dim + 1): an entry for each facet of each cell.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from ..assembly.space import Space
from ..assembly.terms import component_of
from ..data.boundary import BoundaryPart, Dirichlet, FixedValues, Neumann, Robin, facets_of
from ..data.functional import Term
from ..data.functions import Data, Product
from ..data.uncertain import Named, UncertainFunction
from ..errors import InputError, integer, place
from ..fields.coefficient import Coefficient
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import distinct_values
from .statement import Statement, ValueOf

#: A variance below this fraction of the squared mean is rounding.
_ROUNDING = 1e-9


class RobinPart(NamedTuple):
    """Where a du/dn = coefficient (ambient - u) holds, and that coefficient."""

    coefficient: Data
    part: BoundaryPart


class DualProblem(NamedTuple):
    """What a goal makes of its dual problem."""

    #: The summands of its load, of which none is an outflow.
    summands: list[Term]
    #: The Dirichlet values of its solution, where they are not zero.
    fixed: list[FixedValues]


class Conditions:
    """The boundary conditions of a statement, checked against its grid. All is collective.

    Args:
        statement: The problem.
        grid: Its starting grid.
        named: The named parameters that the conditions' data may hold.
        inputs: The problem's inputs, which a script may use as Dirichlet values.
    """

    def __init__(
        self, statement: Statement, grid: Grid, named: Named, inputs: Sequence[Coefficient]
    ) -> None:
        self._statement = statement
        self._grid = grid
        self._named = named
        self._inputs = inputs
        self._is_exterior: Mask = grid.data["exterior"]
        self._num_components = statement.shape[0] if statement.shape else 1
        #: The Dirichlet conditions.
        self.fixed: list[FixedValues] = []
        #: The summands that the Neumann and Robin conditions add to the source.
        self.fluxes: list[Term] = []
        #: What the Robin conditions add to the bilinear form.
        self.robin: list[RobinPart] = []

        is_taken = self._no_facets()
        for position, condition in enumerate(statement.boundary, 1):
            name = f"boundary condition {position}"
            is_claimed = self._add(condition, name)
            # In a script the later one holds, as it does in DOLFINx.
            if not statement.is_script and self._on_any_rank(is_taken & is_claimed):
                raise InputError(f"{name} shares facets with an earlier one")
            is_taken |= is_claimed
        if not self.fixed and not self.robin and statement.form is None:
            raise InputError(
                "no part of the boundary has a Dirichlet or a Robin condition, so the solution is "
                "determined only up to a constant"
            )

    def _no_facets(self) -> Mask:
        """An empty mask of facets for each component: (components, cells, dim + 1)."""
        return np.zeros((self._num_components, *self._is_exterior.shape), dtype=bool)

    def _on_any_rank(self, mask: Mask) -> bool:
        """Whether some rank has a true entry."""
        return self._grid.comm.allreduce(np.count_nonzero(mask)) > 0

    def _add(self, condition: object, name: str) -> Mask:
        """Check and keep a condition. Returns where it holds: (components, cells, dim + 1)."""
        if not isinstance(condition, Dirichlet | Neumann | Robin):
            message = f"{name} must be a Dirichlet, a Neumann or a Robin, not {condition!r:.60}"
            if hasattr(condition, "g"):  # the value of a `dirichletbc`
                message += "; Problem.from_forms takes those of DOLFINx"
            raise InputError(message)
        part = BoundaryPart(condition.on, name, self._grid)
        components = np.arange(self._num_components)
        if isinstance(condition, Dirichlet):
            fixed = self._fixed_values(condition, part, name)
            self.fixed.append(fixed)
            components = fixed.components
        elif isinstance(condition, Neumann):
            self.fluxes.append(Term("boundary", condition.value, part, name=name))
        else:
            if self._on_any_rank(part.facets(self._grid) & ~self._is_exterior):
                raise InputError(f"{name} is a Robin one, but has facets inside the domain")
            self.robin.append(RobinPart(condition.coefficient, part))
            inflow = Product(condition.coefficient, condition.ambient)
            self.fluxes.append(Term("boundary", inflow, part, name=name))
        holds = self._no_facets()
        holds[components] = part.facets(self._grid)
        return holds

    def _fixed_values(self, condition: Dirichlet, part: BoundaryPart, name: str) -> FixedValues:
        """The components that a Dirichlet condition holds on its `part`, and their values as a
        checked function of space and parameters."""
        if condition.component is None:
            components = np.arange(self._num_components)
            shape = self._statement.shape
        else:
            highest = self._num_components - 1
            components = np.array([integer(f"{name}: component", condition.component, 0, highest)])
            shape = ()
        if isinstance(condition.value, ValueOf):
            return FixedValues(part, components, self._inputs[condition.value.input])
        value = UncertainFunction.of(condition.value, name, self._grid, shape, self._named)
        for function in value.raw.values():
            part.check_one_value(function, name, self._grid)
        return FixedValues(part, components, value, condition.value)

    def dual_problem(self, goal: Sequence[Term], name: str) -> DualProblem:
        """Turn a goal's outflows into boundary integrals, and boundary values of its dual solution.

        Args:
            goal: The goal's summands.
            name: What messages call the goal.
        """
        outflows = [summand for summand in goal if summand.kind == "outflow"]
        summands = [summand for summand in goal if summand.kind != "outflow"]
        if not outflows:
            return DualProblem(summands, fixed=[])
        is_dirichlet = self._no_facets()
        for condition in self.fixed:
            is_dirichlet[condition.components] |= condition.part.facets(self._grid)
        dual_values = np.zeros(is_dirichlet.shape)
        for outflow in outflows:
            facets = facets_of(outflow.on, name, self._grid)
            component = component_of(outflow, name, self._statement.shape)
            dual_values[component, facets & is_dirichlet[component]] += outflow.weight
            natural_facets = facets & ~is_dirichlet[component]
            if self._on_any_rank(natural_facets):
                summands += self._natural_outflow(natural_facets, outflow.weight, name)
        fixed = []
        for component, values in enumerate(dual_values):
            self._check_continuous(values, is_dirichlet[component], name)
            fixed += self._constant_conditions(values, component, name)
        return DualProblem(summands, fixed)

    def _constant_conditions(self, values: Floats, component: int, name: str) -> list[FixedValues]:
        """A Dirichlet condition for each number but 0 in the facets' `values`, (cells, dim + 1)."""
        grid = self._grid
        conditions = []
        for value in sorted(distinct_values(grid.comm, values) - {0}):
            constant = UncertainFunction.of(value, name, grid, (), self._named)
            part = BoundaryPart(values == value, name, grid)
            conditions.append(FixedValues(part, np.array([component]), constant))
        return conditions

    def _natural_outflow(self, facets: Mask, weight: float, name: str) -> list[Term]:
        """The summands of `weight` times the outflow through facets without a Dirichlet condition.

        The outflow is the integral of -g on a Neumann part with the value g, of coefficient
        (u - ambient) on a Robin part, and 0 on an insulated part.
        """
        grid = self._grid
        # What does not depend on u is an offset of the goal.
        of_whole_parts = [replace(flux, weight=-weight, is_offset=True) for flux in self.fluxes]
        for robin in self.robin:
            of_whole_parts.append(Term("boundary", robin.coefficient, robin.part, weight=weight))
        summands = []
        has_condition = np.zeros_like(facets)
        for summand in of_whole_parts:
            overlap = facets & summand.on.facets(grid)
            if self._on_any_rank(overlap):
                summands.append(replace(summand, on=BoundaryPart(overlap, name, grid)))
                has_condition |= overlap
        self._check_conditions_give_outflow(facets, has_condition, name)
        return summands

    def _check_conditions_give_outflow(self, facets: Mask, has_condition: Mask, name: str) -> None:
        """Refuse an outflow through `facets` that the Neumann and Robin conditions do not tell."""
        if self._on_any_rank(facets & ~self._is_exterior):
            raise InputError(
                f"{name} is an outflow through facets inside the domain that have no Dirichlet "
                "condition; use Functional.average for the flux in a region beside them"
            )
        refusal = f"{name} is an outflow through facets without a Dirichlet condition"
        advice = "There the form's own boundary terms give it, such as h * (v - air) * ds(2)"
        if self._statement.shape:
            raise InputError(f"{refusal} on that component. {advice}")
        # With a user's form, a facet without a condition need not be insulated.
        if self._statement.form is not None and self._on_any_rank(facets & ~has_condition):
            raise InputError(f"{refusal}. {advice}")

    def _check_continuous(self, values: Floats, is_dirichlet: Mask, name: str) -> None:
        """Refuse `values` on facets, (cells, dim + 1), that differ where Dirichlet facets touch.

        A function with such boundary values has infinite energy.
        """
        grid = self._grid
        p1_space = Space(grid, simplex.basis(grid.dim, 1), ())
        vertices = p1_space.cell_nodes[p1_space.on_facets(is_dirichlet)]
        at_vertices = np.repeat(values[is_dirichlet], grid.dim)
        # The values that meet at a vertex are all equal if their variance is zero.
        power_sums = [np.bincount(vertices, at_vertices**n, p1_space.halo.size) for n in range(3)]
        counts, sums, sums_of_squares = p1_space.halo.summed(np.array(power_sums))
        has_jump = counts * sums_of_squares - sums**2 > _ROUNDING * sums**2
        x = p1_space.function_space.tabulate_dof_coordinates()[np.flatnonzero(has_jump), : grid.dim]
        first_of_each_rank = grid.comm.allreduce(sorted(x.tolist())[:1])
        if first_of_each_rank:
            where = place(min(first_of_each_rank), np.abs(grid.box()).max())
            raise InputError(
                f"{name} is the outflow through a part that touches another Dirichlet part at "
                f"{where}, which is no bounded functional. Take the touching parts "
                "together, or use Functional.average for the flux in a region beside the part"
            )
