"""The result of a run."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError, choice
from ..galerkin.solution_field import SolutionField
from ..spatial import simplex
from ..spatial.space import CellPolynomials
from ..stochastic.expansion import Expansion
from ..stochastic.indices import IndexSet
from .fingerprint import Prints
from .history import History, html_table


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last finished level of a run. The dual and the goal's entries are None without a goal."""

    #: `"converged"`, `"solved"` (no tolerance was asked for), `"running"`, `"limit"`,
    #: `"stalled"`, `"solver failed"` or `"interrupted"`.
    status: str
    #: The same as a sentence, with the reason.
    message: str
    history: History
    primal: SolutionField
    dual: SolutionField | None
    #: The goal as a random variable. The error estimate is for its mean alone.
    quantity: Expansion | None
    #: The keywords that the run had.
    settings: Mapping[str, Any]
    _cell_indicators: Floats = field(repr=False)  # squared, (cells, solutions)
    _expected_errors: tuple[float, ...] = field(repr=False)
    _fingerprint: Callable[[int], Prints] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the run did all that was asked: the estimate met the tolerance, if any."""
        return self.status in ("converged", "solved")

    @property
    def goal_value(self) -> float | None:
        """The mean of the quantity of interest."""
        return self.history[-1].goal

    @property
    def corrected_goal_value(self) -> float | None:
        """`goal_value` plus the signed estimate of its error: as a rule, the closer value."""
        return self.history[-1].corrected_goal

    @property
    def error_estimate(self) -> float:
        """The estimated error of `goal_value`, or the energy error of the one driving solution."""
        return self.history[-1].estimate

    @property
    def energy_norm(self) -> float:
        """sqrt(B(u, u))."""
        return self.history[-1].energy

    @property
    def indices(self) -> IndexSet:
        """The multi-indices, in the order in which they arrived."""
        return self.primal.indices

    def indicators(self, solution: str = "primal") -> fem.Function:
        """The spatial error of `"primal"` or `"dual"` by cell. Collective.

        Each edge's squared indicator is shared among its cells, so the squares sum to mu_space^2.
        """
        which = ["primal", "dual"].index(choice("solution", solution, ["primal", "dual"]))
        if which >= self._cell_indicators.shape[1]:
            raise InputError("a run without a goal has no dual solution")
        grid = self.primal._space.grid
        function = CellPolynomials(grid, simplex.element(grid.dim, 0)).set(
            np.sqrt(self._cell_indicators[:, which])
        )
        function.name = ("indicator", "dual_indicator")[which]
        return function

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the whole result in one file, for `load` and for resuming. Collective."""
        from ..io.checkpoint import save

        save(self, path, overwrite=overwrite)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write mean, variance, deviation and indicators for ParaView, as `.pvd`. Collective."""
        from ..io.paraview import export

        export(self, path)

    def _facts(self) -> list[tuple[str, str]]:
        last = self.history[-1]
        facts = [("status", self.message)]
        if self.quantity is not None:
            facts += [
                ("goal value", f"{self.goal_value:.9g}"),
                ("corrected goal value", f"{self.corrected_goal_value:.9g}"),
                ("standard deviation", f"{self.quantity.std():.5g}"),
            ]
        return [
            *facts,
            ("error estimate", f"{self.error_estimate:.3g}"),
            ("energy norm", f"{self.energy_norm:.7g}"),
            ("size", f"{last.cells:,} cells, {last.indices} indices, {last.dofs:,} unknowns"),
            ("work", f"{len(self.history)} level(s), {self.history['seconds'].sum():.2f} s"),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<21}{value}" for name, value in self._facts())

    def _repr_html_(self) -> str:
        heading, *rows = self._facts()
        return html_table(heading, rows)
