"""What the spatial estimator and its safeguards read, and what they return.

A method hands over each solution as weighted *columns*: functions of space whose squares add up to
its mean square over the parameters. They may be its chaos coefficients, or its values at sampled
parameters times the roots of their weights. The estimator does not ask which.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self, TypeVar

from mpi4py import MPI

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..assembly.space import fixed_unknowns
from ..parallel import total
from ..stochastic.monomials import Monomial
from ..system.loads import LevelLoad
from ..system.negative_terms import negative_terms
from ..system.parametric_system import ParametricSystem
from .few_columns import FewColumns

T = TypeVar("T")

#: A polynomial in the parameters with vectors for coefficients -> the number and the values of each
#: of its columns that is not zero. A number may come more than once.
ColumnsOf = Callable[[Mapping[Monomial, Floats]], Iterable[tuple[int, Floats]]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """The primal solution, or a dual one."""

    #: The load whose solution it is.
    load: LevelLoad
    #: (columns, local unknowns)
    values: Floats
    #: Its mean over the parameters: (local unknowns,).
    mean: Floats
    #: Each column's residual r(phi_j), for the detail space: (columns, its owned unknowns).
    residuals: Floats
    #: Each column's part in the solution's energy.
    energies: Floats
    #: The energy error that the linear solver left.
    algebraic_error: float
    #: If each column is the solution at one y: the stiffness of each cell there, over that at the
    #: mean, (columns, cells).
    stiffness_ratios: Floats | None = None


def needs_enriched_solve(system: ParametricSystem) -> bool:
    """Whether the diagonal of B_0 on the detail space may tell too little. Collective.

    It suffices on well-shaped cells for scalar diffusion that is the same in all directions,
    however that is written, and whatever positive terms of lower order it has.
    """
    part = system.model.principal_part
    if part is None or system.scheme.is_stretched:
        return system.scheme.is_stretched
    if system.space.shape or part.has_further_derivatives or negative_terms(system) is not None:
        return True
    multiples = system.cell_stiffness / part.size
    deviations = system.mean_tensors - multiples[:, None, None] * np.eye(part.size)
    is_isotropic = (
        np.abs(deviations).max(axis=(1, 2), initial=0) < fitted.NEARLY_ISOTROPIC * multiples
    )
    return system.comm.allreduce(np.count_nonzero(~is_isotropic)) > 0


def detail_diagonal(system: ParametricSystem, solves: bool) -> Floats:
    """B_0(phi_j, phi_j), for the owned unknowns of the detail space. Collective.

    Only if the estimate `solves` there is the whole matrix worth keeping.
    """
    if not solves:
        return system.detail_diagonal
    return system.detail.layout.halo.collect(system.detail_stiffness.diagonal())


class LevelResiduals:
    """The residuals of all solutions of one level, and what their goals share. All is collective.

    Args:
        system: The problem on the level's mesh.
        primal: The solution u.
        duals: The solution z of each goal.
        columns_of: Gives the columns of other things, such as the Dirichlet values.
        few_columns: Gives the solutions as `safeguards.fitted_data` needs them.
        active_parameters: The number of the last parameter that the solutions depend on.
        parameters_in_view: The same for the parameters whose data the estimate must look at.
        is_hierarchical: Whether the estimator solves on the detail space.
    """

    def __init__(
        self,
        system: ParametricSystem,
        primal: Columns,
        duals: Sequence[Columns],
        *,
        columns_of: ColumnsOf,
        few_columns: Callable[[], FewColumns],
        active_parameters: int,
        parameters_in_view: int,
        is_hierarchical: bool,
    ) -> None:
        self.system = system
        #: u, and then each z.
        self.solutions = [primal, *duals]
        self.columns_of = columns_of
        self.few_columns = few_columns
        self.active_parameters = active_parameters
        self.parameters_in_view = parameters_in_view
        self.needs_enriched_solve = needs_enriched_solve(system)
        #: Whether the estimate solves with B_0 on the detail space, and not only with its diagonal.
        self.solves = is_hierarchical or self.needs_enriched_solve
        layout = system.detail.layout
        #: Which of the detail space's local unknowns are fixed; and u's values there, by monomial.
        self.fixed, self.fixed_values = fixed_unknowns(layout, system.model.fixed)
        #: Which of its owned unknowns belong to detail functions phi_j: the new and free ones.
        self.active = system.detail.is_new & ~self.fixed[: layout.halo.owned]
        self._kept: dict[Callable[..., object], object] = {}

    def once(self, compute: Callable[[Self], T]) -> T:
        """`compute(self)`, which is kept for the other goals."""
        if compute not in self._kept:
            self._kept[compute] = compute(self)
        return self._kept[compute]  # type: ignore[return-value]

    @cached_property
    def diagonal(self) -> Floats:
        """B_0(phi_j, phi_j), for the owned unknowns of the detail space."""
        return detail_diagonal(self.system, self.solves)

    def leading_residuals(self, unknowns: Mask) -> list[Floats]:
        """For each solution, two combinations of its columns' residuals: (2, owned unknowns).

        The columns' residuals are much alike, so their two principal components hold nearly all of
        the sum of r(phi_j)^2 / B_0(phi_j, phi_j) over these `unknowns`.
        """
        weights = np.where(unknowns, 1 / self.diagonal, 0.0)
        result = []
        for solution in self.solutions:
            gram = total(self.system.comm, (solution.residuals * weights) @ solution.residuals.T)
            largest_two = np.linalg.eigh(gram).eigenvectors[:, -2:]
            result.append(largest_two.T @ solution.residuals)
        return result


class Residuals:
    """A level as one goal sees it: u, and that goal's z. Without a goal, `dual` is None."""

    def __init__(self, level: LevelResiduals, primal: Columns, dual: Columns | None) -> None:
        self.level = level
        self.system = level.system
        self.comm = level.system.comm
        self.detail = level.system.detail
        self.primal = primal
        self.dual = dual
        #: What the first axes of `Indicators` run over.
        self.solutions = [primal] if dual is None else [primal, dual]


def _zero() -> Floats:
    return np.zeros(())


@dataclass(frozen=True, kw_only=True)
class Indicators:
    """Parts of one goal's estimate. They add up entry by entry, and a missing entry is zero.

    Those over the mesh are this rank's alone; all ranks have all of the others.
    """

    #: Squared energy errors, (solutions, owned unknowns of the detail space).
    details: Floats = field(default_factory=_zero)
    #: Those that belong to no detail function, (solutions, owned edges).
    edges: Floats = field(default_factory=_zero)
    #: Those of the method's parametric candidates, (solutions, candidates).
    indices: Floats = field(default_factory=_zero)
    #: Those that the linear solver left, (solutions,).
    algebraic: Floats = field(default_factory=_zero)
    #: Those that no step can reduce, (solutions,).
    floor: Floats = field(default_factory=_zero)
    #: An error of the goal that is no product of two energy errors, (owned edges,).
    goal_by_edge: Floats = field(default_factory=_zero)
    #: Such an error that no step can reduce.
    goal_floor: float = 0.0
    #: This rank's contribution to the signed estimate of the goal's error.
    signed: float = 0.0
    #: For each candidate, how many further degrees its indicator stands for.
    further_degrees: Ints = field(default_factory=lambda: np.zeros((), dtype=int))
    #: For each solution, the squared error that unseen modes of variance 1 would add.
    rates: Floats = field(default_factory=_zero)
    #: Which terms of the quantity's correction do more harm than good.
    harmful: Mask = field(default_factory=lambda: np.zeros((), dtype=bool))

    def squares(self, comm: MPI.Comm) -> Floats:
        """For each solution, the sum of the spatial and parametric squares. Collective."""
        on_mesh = np.sum(self.details, axis=1) + np.sum(np.atleast_2d(self.edges), axis=1)
        return total(comm, on_mesh) + self.indices.sum(axis=1)

    def __add__(self, other: "Indicators") -> "Indicators":
        names = [entry.name for entry in fields(self)]
        return Indicators(**{name: getattr(self, name) + getattr(other, name) for name in names})
