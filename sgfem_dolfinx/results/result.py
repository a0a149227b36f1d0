"""The result of a run."""

import os
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..assembly.space import CellPolynomials
from ..errors import InputError, choice, integer, plain_name
from ..mesh import simplex
from ..parallel import lasting, on_root
from ..stochastic.expansion import Expansion
from .checkpoints.contents import CHECKPOINT_NAME, read_record, write_record
from .history import html_table
from .paraview import write_pvd
from .record import Record
from .solution_field import SolutionField


class Result:
    """The last finished level of a run. The dual and the goal's entries are the first goal's, or
    None without one; `goals` has them for each."""

    def __init__(self, record: Record, goal: str | None = None) -> None:
        self._record, self._goal = record, goal
        self._position = 0 if goal is None else list(record.outcomes).index(goal)
        self._outcome = outcome = list(record.outcomes.values())[self._position]
        last, verdict = outcome.history[-1], record if goal is None else outcome
        #: `"converged"`, `"solved"` (no tolerance was asked for), `"running"`, `"limit"`,
        #: `"stalled"`, `"solver failed"` or `"interrupted"`.
        self.status = verdict.status
        #: The same as a sentence, with the reason.
        self.message = verdict.message
        #: Whether the run did all that was asked: each estimate met its tolerance, if any.
        self.converged = verdict.status in ("converged", "solved")
        #: The mean of the quantity of interest.
        self.goal_value = last.goal
        #: `goal_value` plus the signed estimate of its error: as a rule, the closer value.
        self.corrected_goal_value = last.corrected_goal
        #: The estimate of `E|Q - quantity|`, and so of the errors of its mean and its deviation.
        #: If one solution drives the run, that of its energy error.
        self.error_estimate = last.estimate
        #: sqrt(B(u, u)).
        self.energy_norm = last.energy
        #: A row for each level.
        self.history = outcome.history
        #: The multi-indices, in the order in which they arrived. `primal` and `dual` may have more.
        self.indices = record.level_indices
        shared = (record.level, record.indices, record.distributions)
        own = [record.fields[0], *record.fields[self._position + 1 :][:1]]
        fields = [SolutionField(*shared, values, record.required, record.names) for values in own]
        #: u, as a function of space and parameters.
        self.primal = fields[0]
        #: The dual solution z.
        self.dual = fields[1] if len(fields) == 2 else None
        #: The keywords that the run had.
        self.settings = record.settings
        #: The safeguards that acted on the last level, each with its share of `error_estimate`.
        self.safeguards = outcome.safeguards
        #: What the modes that `extra_parameters` or `num_modes` leave out would add to it.
        self.unseen_error = outcome.unseen_error
        #: The warnings about the problem and the last level.
        self.warnings = record.warnings

    @property
    def quantity(self) -> Expansion | None:
        """The goal as a random variable, corrected by the dual solution. Not collective."""
        return self._outcome.quantity()

    @property
    def goals(self) -> dict[str, "Result"]:
        """By name, the result as each goal sees it: with its own status, history and dual."""
        return {name: Result(self._record, name) for name in self._record.outcomes if name}

    @property
    def quantities(self) -> dict[str, Expansion]:
        """Each goal's `quantity`, by name. Not collective."""
        found = {name: own.quantity() for name, own in self._record.outcomes.items()}
        return {name: quantity for name, quantity in found.items() if quantity is not None}

    def sample(self, size: int, *, seed: int = 0) -> dict[str, Floats]:
        """All quantities at the same `size` random parameter values, by name. Not collective."""
        seed = integer("seed", seed)
        return {name: own.sample(size, seed=seed) for name, own in self.quantities.items()}

    def indicators(self, solution: str = "primal") -> fem.Function:
        """The spatial error of `"primal"` or `"dual"` by cell. Collective.

        Each edge's squared indicator is shared among its cells, so the squares sum to mu_space^2.
        """
        which = ["primal", "dual"].index(choice("solution", solution, ["primal", "dual"]))
        if which >= len(self._record.fields):
            raise InputError("a run without a goal has no dual solution")
        grid = self._record.space.grid
        squares = self._record.cell_indicators[:, which * (self._position + 1)]
        function = CellPolynomials(grid, simplex.element(grid.dim, 0)).set(np.sqrt(squares))
        function.name = ("indicator", "dual_indicator")[which]
        return function

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the whole result in one file, for `load` and for resuming. Collective."""
        if not overwrite and on_root(self._record.space.grid.comm, Path(path).exists):
            raise InputError(f"{path} exists already; pass overwrite=True to replace it")
        write_record(self._record, Path(path))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write mean, variance, deviation and indicators for ParaView, as `.pvd`. Collective."""
        functions = [self.primal.mean(), self.primal.variance(), self.primal.std()]
        functions.append(self.indicators())
        for position, (name, goal) in enumerate(self.goals.items(), 1):
            assert goal.dual is not None
            ending = f"_{position}_{plain_name(name)}" if position > 1 else ""
            functions += [goal.dual.mean(), goal.indicators("dual")]
            functions[-2].name, functions[-1].name = "dual_mean" + ending, "dual_indicator" + ending
        write_pvd(functions, Path(path))

    def __copy__(self) -> "Result":
        return Result(self._record, self._goal)  # the default would go through `__reduce__`

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Result cannot be pickled, as its mesh is spread over the ranks; store it with "
            "result.save(path) and sgfem_dolfinx.load(path), or pickle result.quantity alone"
        )

    def _own_facts(self) -> list[tuple[str, str]]:
        facts = []
        if (quantity := self.quantity) is not None:
            facts += [
                ("goal value", f"{self.goal_value:.9g}"),
                ("corrected goal value", f"{self.corrected_goal_value:.9g}"),
                ("standard deviation", f"{quantity.std():.5g}"),
            ]
            totals = sorted(zip(quantity.sobol_total(), quantity.names, strict=True), reverse=True)
            causes = ", ".join(f"{name} {share:.0%}" for share, name in totals[:5] if share > 0.005)
            facts += [("total Sobol indices", causes)] * bool(causes)
        shares = "".join(f", {v:.0%} for {k}" for k, v in self.safeguards.items() if v > 0.005)
        facts.append(("error estimate", f"{self.error_estimate:.3g}{shares}"))
        return facts + [("uncounted modes", f"would add {self.unseen_error:.2g}")] * (
            self.unseen_error > 0
        )

    def _facts(self) -> list[tuple[str, str]]:
        last, facts = self.history[-1], [("status", self.message)]
        if self._goal is not None or len(self._record.outcomes) == 1:
            facts += self._own_facts()
        else:
            for name, goal in self.goals.items():
                own = goal._own_facts()  # noqa: SLF001
                facts += [("goal", name), *((f"  {label}", text) for label, text in own)]
        return [
            *facts,
            ("energy norm", f"{self.energy_norm:.7g}"),
            ("size", f"{last.cells:,} cells, {last.indices} indices, {last.dofs:,} unknowns"),
            ("work", f"{len(self.history)} level(s), {self.history['seconds'].sum():.2f} s"),
        ]

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(20, *(len(name) for name, _ in facts))
        return "\n".join(f"{name:<{width}} {value}" for name, value in facts)

    def _repr_html_(self) -> str:
        heading, *rows = self._facts()
        return html_table(heading, rows)


def record_of(result: Result) -> Record:
    """What stands behind a result."""
    return result._record  # noqa: SLF001


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a saved result, or the checkpoint in an output folder, on any number of ranks.

    Collective. It needs no `Problem`, and runs no code from the file.
    """
    path, comm = Path(path), lasting(comm)
    return Result(read_record(path / CHECKPOINT_NAME if on_root(comm, path.is_dir) else path, comm))
