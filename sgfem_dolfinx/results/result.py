"""The result of a run."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..assembly.space import CellPolynomials
from ..errors import InputError, choice
from ..galerkin.solution_field import SolutionField
from ..mesh import simplex
from ..mesh.grid import lasting
from ..parallel import on_root
from ..stochastic.expansion import Expansion
from .checkpoints.contents import CHECKPOINT_NAME, read_record, write_record
from .history import html_table
from .paraview import write_pvd
from .record import Record


class Result:
    """The last finished level of a run. The dual and the goal's entries are None without a goal."""

    def __init__(self, record: Record) -> None:
        self._record, last = record, record.history[-1]
        #: `"converged"`, `"solved"` (no tolerance was asked for), `"running"`, `"limit"`,
        #: `"stalled"`, `"solver failed"` or `"interrupted"`.
        self.status = record.status
        #: The same as a sentence, with the reason.
        self.message = record.message
        #: Whether the run did all that was asked: the estimate met the tolerance, if any.
        self.converged = record.status in ("converged", "solved")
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
        self.history = record.history
        #: The multi-indices, in the order in which they arrived.
        self.indices = record.indices
        shared = (record.space, record.indices, record.distributions)
        fields = [SolutionField(*shared, values, record.required) for values in record.fields]
        #: u, as a function of space and parameters.
        self.primal = fields[0]
        #: The dual solution z.
        self.dual = fields[1] if len(fields) == 2 else None
        #: The keywords that the run had.
        self.settings = record.settings
        #: The safeguards that acted on the last level, each with its share of `error_estimate`.
        self.safeguards = record.safeguards
        #: What the modes that `extra_parameters` or `num_modes` leave out would add to it.
        self.unseen_error = record.unseen_error
        #: The warnings about the problem and the last level.
        self.warnings = record.warnings

    @property
    def quantity(self) -> Expansion | None:
        """The goal as a random variable, corrected by the dual solution. Not collective."""
        return self._record.quantity()

    def indicators(self, solution: str = "primal") -> fem.Function:
        """The spatial error of `"primal"` or `"dual"` by cell. Collective.

        Each edge's squared indicator is shared among its cells, so the squares sum to mu_space^2.
        """
        which = ["primal", "dual"].index(choice("solution", solution, ["primal", "dual"]))
        if which >= len(self._record.fields):
            raise InputError("a run without a goal has no dual solution")
        grid, squares = self._record.space.grid, self._record.cell_indicators[:, which]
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
        if self.dual is not None:
            functions += [self.dual.mean(), self.indicators("dual")]
            functions[-2].name = "dual_mean"
        write_pvd(functions, Path(path))

    def _facts(self) -> list[tuple[str, str]]:
        last = self.history[-1]
        facts = [("status", self.message)]
        if self.quantity is not None:
            facts += [
                ("goal value", f"{self.goal_value:.9g}"),
                ("corrected goal value", f"{self.corrected_goal_value:.9g}"),
                ("standard deviation", f"{self.quantity.std():.5g}"),
            ]
        shares = "".join(f", {v:.0%} for {k}" for k, v in self.safeguards.items() if v > 0.005)
        return [
            *facts,
            ("error estimate", f"{self.error_estimate:.3g}{shares}"),
            *[("uncounted modes", f"would add {self.unseen_error:.2g}")] * (self.unseen_error > 0),
            ("energy norm", f"{self.energy_norm:.7g}"),
            ("size", f"{last.cells:,} cells, {last.indices} indices, {last.dofs:,} unknowns"),
            ("work", f"{len(self.history)} level(s), {self.history['seconds'].sum():.2f} s"),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<21}{value}" for name, value in self._facts())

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
