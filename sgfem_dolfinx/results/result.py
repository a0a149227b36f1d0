"""The result of a run."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..assembly.space import CellPolynomials, Space
from ..errors import InputError, choice, integer, plain_name
from ..mesh import simplex
from ..parallel import lasting, on_root
from ..stochastic.expansion import Expansion
from ..stochastic.indices import IndexSet
from ..stochastic.joint_law import JointLaw
from .checkpoints.contents import CHECKPOINT_NAME, read_record, write_record
from .history import html_table
from .own_field import OwnField
from .paraview import cell_tags_of, write_pvd
from .record import Record
from .solution_field import SolutionField, inputs_of

_PRIMAL_POSITION = 0  # among a record's solutions
_LEAST_FRACTION_SHOWN = 0.005  # smaller ones would print as 0%
_MOST_SOBOL_INDICES_SHOWN = 5


class _Fact(NamedTuple):
    """One line of a printed result."""

    label: str
    text: str


class Result:
    """The last finished level of a run.

    The dual solution and the goal's entries are those of the first goal, or None without one.
    `goals` has a result for each goal.
    """

    def __init__(self, record: Record, goal: str | None = None) -> None:
        self._record = record
        self._goal = goal
        goal_position = 0 if goal is None else list(record.outcomes).index(goal)
        # The record lists the primal solution first, and then the dual of each goal.
        self._dual_position = 1 + goal_position
        outcome = list(record.outcomes.values())[goal_position]
        self._goal_name = list(record.outcomes)[goal_position]
        last = outcome.history[-1]
        verdict = record if goal is None else outcome  # that of the whole run, or of one goal
        #: `"converged"`, `"solved"` (no tolerance was asked for), `"running"`, `"limit"`,
        #: `"stalled"`, `"solver failed"` or `"interrupted"`.
        self.status = verdict.status
        #: The same as a sentence, with the reason.
        self.message = verdict.message
        #: Whether the run did all that was asked: each estimate met its tolerance, if any.
        self.converged = verdict.status in ("converged", "solved")
        #: `"chaos"` or `"reduced"`: the method that finished the run.
        self.method: str = record.solutions.method
        #: The mean of the quantity of interest.
        self.goal_value = last.goal
        #: `goal_value` plus the signed estimate of its error: as a rule, the closer value.
        self.corrected_goal_value = last.corrected_goal
        #: The estimate of `E|Q - quantity|`, and so of the errors of its mean and its deviation.
        #: If one solution drives the run, that of its energy error. If full solves have corrected
        #: the mean and the deviation, it is for those, and `quantity` has a larger one of its own.
        self.error_estimate = last.estimate
        #: The mesh's part of the error, in the goal's units; None if it is unknown. With
        #: `refine=False`, `error_estimate` leaves it out.
        self.mesh_error = outcome.mesh_error
        #: sqrt(B(u, u)).
        self.energy_norm = last.energy
        #: A row for each level.
        self.history = outcome.history
        #: u, as a function of space and parameters.
        self.primal = _solution_field(record, _PRIMAL_POSITION)
        has_dual = last.goal is not None
        #: The dual solution z.
        self.dual = _solution_field(record, self._dual_position) if has_dual else None
        #: The keywords that the run had.
        self.settings = record.settings
        #: The safeguards that acted on the last level, each with its fraction of the estimate.
        self.safeguards = outcome.safeguards
        #: What the modes that `extra_parameters` or `num_modes` leave out would add to it.
        self.unseen_error = outcome.unseen_error
        #: The warnings about the problem and the last level.
        self.warnings = record.warnings

    @property
    def indices(self) -> IndexSet:
        """The multi-indices, in the order in which they arrived. `primal` and `dual` may have more.

        Under the reduced method they are those of a fit to `primal`. Not collective.
        """
        return self._record.solutions.level_indices

    @property
    def quantity(self) -> Expansion | None:
        """The goal as a random variable, corrected by the dual solution. Not collective."""
        return self._record.quantity(self._goal_name)

    @property
    def goals(self) -> dict[str, "Result"]:
        """By name, the result as each goal sees it: with its own status, history and dual."""
        return {name: Result(self._record, name) for name in self._record.outcomes if name}

    @property
    def quantities(self) -> dict[str, Expansion]:
        """Each goal's `quantity`, by name. Not collective."""
        by_name = {name: self._record.quantity(name) for name in self._record.outcomes}
        return {name: quantity for name, quantity in by_name.items() if quantity is not None}

    @property
    def inputs(self) -> JointLaw:
        """The joint law of the parameters. Not collective."""
        quantity = self.quantity
        return inputs_of(self.primal) if quantity is None else quantity.inputs

    def sample(self, size: int, *, seed: int = 0, inputs: bool = False) -> dict[str, Floats]:
        """All quantities at the same random values of the parameters, by name. Not collective.

        Args:
            size: The number of samples.
            seed: The seed of the random numbers. It gives the same samples on every rank.
            inputs: Whether the parameters come too, by their names, before the quantities.
        """
        seed = integer("seed", seed)
        columns = {}
        if inputs:
            law = self.inputs
            columns = dict(zip(law.names, law.rvs(size, seed).T, strict=True))
        for name, quantity in self.quantities.items():
            if name in columns:
                raise InputError(f"{name} names a goal and a parameter, so rename one of them")
            columns[name] = quantity.sample(size, seed=seed)
        return columns

    def indicators(self, solution: str = "primal") -> fem.Function:
        """A solution's estimated spatial error by cell. Collective.

        Each edge's squared indicator is divided among its cells, so the squares sum to mu_space^2.

        Args:
            solution: `"primal"` or `"dual"`.
        """
        is_dual = choice("solution", solution, ["primal", "dual"]) == "dual"
        if is_dual and self.dual is None:
            raise InputError("a run without a goal has no dual solution")
        space = self._record.space
        if not isinstance(space, Space):
            raise InputError("the mesh's error is not estimated on a script's own space")
        grid = space.grid
        position = self._dual_position if is_dual else _PRIMAL_POSITION
        squares = self._record.cell_indicators[:, position]
        function = CellPolynomials(grid, simplex.element(grid.dim, 0)).set(np.sqrt(squares))
        function.name = "dual_indicator" if is_dual else "indicator"
        return function

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the whole result in one file, for `load` and for resuming. Collective.

        Args:
            path: The file.
            overwrite: Whether a file that exists already may be replaced.
        """
        if not overwrite and on_root(self._record.space.comm, Path(path).exists):
            raise InputError(f"{path} exists already; pass overwrite=True to replace it")
        write_record(self._record, Path(path))

    def export(self, path: str | os.PathLike[str], functions: Iterable[fem.Function] = ()) -> None:
        """Write mean, variance, deviation, indicators and cell tags for ParaView. Collective.

        A script's own space has no indicators, and each part of a mixed one is written on its own.

        Args:
            path: The file to open in ParaView, which must end in `.pvd`. Each rank writes its
                piece of the data beside it.
            functions: Further ones on `primal.mesh`, such as `primal.quantile(0.95)`. Each is
                written under its `name`.
        """
        further = [functions] if isinstance(functions, fem.Function) else functions
        space = self._record.space
        usual = [self.primal.mean(), self.primal.variance(), self.primal.std()]
        if isinstance(space, Space):
            usual += [self.indicators(), *self._fields_of_duals()]
        write_pvd([*usual, *cell_tags_of(space), *further], Path(path))

    def _fields_of_duals(self) -> Iterator[fem.Function]:
        """The mean and the indicators of each goal's dual solution."""
        for position, (name, goal) in enumerate(self.goals.items(), 1):
            assert goal.dual is not None
            ending = f"_{position}_{plain_name(name)}" if position > 1 else ""
            dual_mean = goal.dual.mean()
            dual_mean.name = "dual_mean" + ending
            yield dual_mean
            dual_indicators = goal.indicators("dual")
            dual_indicators.name = "dual_indicator" + ending
            yield dual_indicators

    def __copy__(self) -> "Result":
        return Result(self._record, self._goal)  # the default would go through `__reduce__`

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Result cannot be pickled, as its mesh is spread over the ranks; store it with "
            "result.save(path) and sgfem_dolfinx.load(path), or pickle result.quantity alone"
        )

    def _facts(self) -> list[_Fact]:
        """The lines of the printed result, the status first."""
        facts = [_Fact("status", self.message)]
        if self._goal is not None or len(self._record.outcomes) == 1:
            facts += _facts_of_goal(self)
        else:
            for name, goal in self.goals.items():
                facts.append(_Fact("goal", name))
                facts += [_Fact(f"  {fact.label}", fact.text) for fact in _facts_of_goal(goal)]
        last = self.history[-1]
        basis = f"{last.indices} indices"
        if self.method == "reduced":
            basis = f"a reduced basis of {last.indices}"
        return [
            *facts,
            _Fact("energy norm", f"{self.energy_norm:.7g}"),
            _Fact("size", f"{last.cells:,} cells, {basis}, {last.dofs:,} unknowns"),
            _Fact("work", f"{len(self.history)} level(s), {self.history['seconds'].sum():.2f} s"),
        ]

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(20, *(len(fact.label) for fact in facts))
        return "\n".join(f"{fact.label:<{width}} {fact.text}" for fact in facts)

    def _repr_html_(self) -> str:
        status, *further_facts = self._facts()
        return html_table(heading=status, rows=further_facts)


def _solution_field(record: Record, position: int) -> SolutionField:
    """The solution at this position among the record's fields."""
    return record.solutions.field(
        record.level, position, record.required, record.names, record.origin
    )


def _facts_of_goal(result: Result) -> list[_Fact]:
    """The printed lines on the result's goal, if it has one, and on its error estimate."""
    facts = []
    quantity = result.quantity
    if quantity is not None:
        facts += [
            _Fact("goal value", f"{result.goal_value:.9g}"),
            _Fact("corrected goal value", f"{result.corrected_goal_value:.9g}"),
            _Fact("standard deviation", f"{quantity.std():.5g}"),
        ]
        totals = [(index.total, name) for name, index in quantity.sobol().items()]
        ranking = sorted(totals, reverse=True)
        causes = [
            f"{name} {fraction:.0%}"
            for fraction, name in ranking[:_MOST_SOBOL_INDICES_SHOWN]
            if fraction > _LEAST_FRACTION_SHOWN
        ]
        if causes:
            facts.append(_Fact("total Sobol indices", ", ".join(causes)))
    estimate = f"{result.error_estimate:.3g}"
    for safeguard, fraction in result.safeguards.items():
        if fraction > _LEAST_FRACTION_SHOWN:
            estimate += f", {fraction:.0%} for {safeguard}"
    facts.append(_Fact("error estimate", estimate))
    if isinstance(result.primal, OwnField):
        facts.append(_Fact("mesh error", "not estimated, on the script's own space"))
    elif not result.settings.get("refine", True) and result.mesh_error is not None:
        facts.append(_Fact("mesh error", f"{result.mesh_error:.3g}, which that leaves out"))
    own_error = None if quantity is None else quantity.error_estimate
    if result.method == "reduced" and own_error is not None and own_error > result.error_estimate:
        facts.append(_Fact("surrogate's error", f"{own_error:.3g}, for samples and probabilities"))
    if result.unseen_error > 0:
        facts.append(_Fact("uncounted modes", f"would add {result.unseen_error:.2g}"))
    return facts


def record_of(result: Result) -> Record:
    """What stands behind a result."""
    return result._record  # noqa: SLF001


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a saved result, on any number of ranks. Collective.

    It needs no `Problem`, and runs no code from the file.

    Args:
        path: A file from `Result.save`, a checkpoint, or an output folder that holds one.
        comm: The ranks over which the mesh is spread.
    """
    path = Path(path)
    comm = lasting(comm)
    if on_root(comm, path.is_dir):
        path = path / CHECKPOINT_NAME
    return Result(read_record(path, comm))
