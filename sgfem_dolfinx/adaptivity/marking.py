"""Marking for both solutions together, the choice of a step, and the step itself."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from .. import rules
from ..arrays import Floats, Mask
from ..errors import InputError, choice, number
from ..estimation.estimate import EnergyEstimate, Estimate, evidence_of, parts_of
from ..galerkin.discretization import Discretization, discretization_of
from ..galerkin.memory import check_memory
from ..galerkin.solver import solved_of
from ..mesh.refinement import check_divisible, closure, expected_cells
from ..parallel import collective, one_thread_per_rank, total
from ..stochastic.distributions import MAX_DEGREE
from ..stochastic.indices import Index, shifted

Rule = Callable[[Floats, float, MPI.Comm], Mask]

RULES: dict[str, Rule] = {"doerfler": rules.doerfler, "maximum": rules.maximum}
DRIVERS = ("goal", "primal", "dual")
THETA_SPACE, THETA_PARAM = 0.5, 0.8


@dataclass(frozen=True, eq=False)
class Marking:
    """What `mark` returns: the two possible steps, and the better one."""

    estimate: Estimate
    #: Which of this rank's owned edges are marked.
    edges: Mask = field(repr=False)
    #: Those, and the edges that conformity adds.
    bisected: Mask = field(repr=False)
    #: The marked detail indices; where the coefficient comes near zero, with further degrees.
    indices: list[Index]
    #: The estimated gain of refining the mesh.
    rho_space: float
    #: The estimated gain of adding the indices.
    rho_param: float

    @property
    def step(self) -> str | None:
        """`"space"` or `"param"`; None if neither would gain anything."""
        if self.rho_space == self.rho_param == 0:
            return None
        return "space" if self.rho_space >= self.rho_param * (1 - 1e-9) else "param"


def rule_of(given: str | Rule) -> Rule:
    """The marking rule that a name or a callable stands for."""
    if callable(given):
        return given
    name = str(given).lower().replace("ö", "oe").replace("dor", "doer")
    return RULES[choice("marking", name, RULES)]


def drivers(estimate: Estimate, drive: str) -> list[EnergyEstimate]:
    """The estimates that steer the run."""
    drive = choice("drive", drive, DRIVERS)
    if drive == "dual" and estimate.dual is None:
        raise InputError("the dual problem cannot drive a run without a goal")
    return parts_of(estimate)[{"goal": slice(2), "primal": slice(1), "dual": slice(1, 2)}[drive]]


@one_thread_per_rank()
def mark(
    estimate: Estimate,
    *,
    theta_space: float = THETA_SPACE,
    theta_param: float = THETA_PARAM,
    marking: str | Rule = "doerfler",
    drive: str = "goal",
) -> Marking:
    """Mark edges and detail indices, and estimate the gain of each step. Collective.

    With a goal, the rule marks for the primal and the dual solution; with n the size of the
    smaller set, the n largest indicators of each are kept. The gain of a set S is
    rho^2 = mu^2 sum_S zeta_i^2 + zeta^2 sum_S mu_i^2, or sum_S mu_i^2 if one solution drives.

    Args:
        estimate: What `estimate` returned.
        theta_space: The rule's parameter for edges, from 0 (none) to 1 (all).
        theta_param: The same for indices.
        marking: `"doerfler"`, `"maximum"`, or a function like those in `sgfem_dolfinx.rules`.
        drive: `"goal"` for both solutions, or `"primal"` or `"dual"` for one alone.
    """
    theta_space = number("theta_space", theta_space, 0, 1)
    theta_param = number("theta_param", theta_param, 0, 1)
    rule, parts = rule_of(marking), drivers(estimate, drive)
    grid = solved_of(estimate.solution).stage.blocks.grid
    comm = grid.comm
    edges = _combined(rule, [part.edge_indicators for part in parts], theta_space, comm)
    with collective(comm):
        by_index = [part.index_indicators for part in parts]
        chosen = _combined(rule, by_index, theta_param, MPI.COMM_SELF)
    chosen = comm.bcast(chosen)  # one rank decides, in case a rule is random
    data_counts = len(parts) == 2 and estimate.data_error > 0.25 * estimate.error_estimate
    if data_counts:
        for_data = rules.doerfler(estimate.data_indicators, theta_space, comm)
        # If a solution is exact, its indicators are rounding noise, which must not mark.
        edges = for_data | (edges & (estimate.data_error <= 0.9 * estimate.error_estimate))
    bisected = closure(grid, edges)
    weights = np.array([part.total**2 for part in parts[::-1]]) if len(parts) == 2 else np.ones(1)
    by_edge = [*(part.edge_indicators for part in parts), estimate.data_indicators]
    *on_edges, data = total(comm, [values[bisected].sum() for values in by_edge])
    on_indices = [part.index_indicators[chosen].sum() for part in parts]
    strides = zip(estimate.detail_indices, evidence_of(estimate).strides.tolist(), strict=True)
    rows = [_row(index, stride) for index, stride in itertools.compress(strides, chosen)]
    indices = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    rho_space = math.sqrt(weights @ on_edges + data_counts * data * estimate.data_error)
    return Marking(estimate, edges, bisected, indices, rho_space, math.sqrt(weights @ on_indices))


def _row(index: Index, stride: int) -> list[Index]:
    """The index, and `stride` further degrees in its leading parameter."""
    degree = max(index)
    steps = range(1 + max(min(stride, MAX_DEGREE - degree), 0))
    return [shifted(index, index.index(degree) + 1, step) for step in steps]


def _combined(rule: Rule, indicators: Sequence[Floats], theta: float, comm: MPI.Comm) -> Mask:
    masks = [np.asarray(rule(values, theta, comm)) for values in indicators]
    with collective(comm):
        if any(mask.dtype != bool or mask.shape != indicators[0].shape for mask in masks):
            raise InputError("a marking rule must return one boolean for each indicator")
    sizes = total(comm, [np.count_nonzero(mask) for mask in masks])
    if sizes.min() in (0, sizes.max()):  # a solution without error leaves the choice to the other
        return np.logical_or.reduce(masks)
    larger = int(sizes.argmax())
    candidates = indicators[larger] * masks[larger]
    return masks[1 - larger] | rules.largest(candidates, int(sizes.min()), comm)


@one_thread_per_rank()
def refine(marking: Marking) -> Discretization:
    """Take the marking's step: bisect its edges, or add its indices. Collective.

    The mesh is repartitioned if the ranks' shares drift apart.

    Raises:
        InputError: If nothing is marked.
        LimitError: If the next level would not fit in memory, or have cells as small as rounding.
    """
    if marking.step is None:
        raise InputError("nothing is marked, so there is nothing to refine")
    solution = marking.estimate.solution
    problem, solved = solution.discretization.problem, solved_of(solution)
    # CG measures its error with B_0, so it must get the estimates in that measure too.
    errors = [
        math.hypot(part.space, part.param) * (left / part.algebraic if left else 1)
        for part, left in zip(parts_of(marking.estimate), solved.algebraic_errors, strict=True)
    ]
    stage = replace(solved.stage, guesses=solved.fields, expected_errors=errors)
    model, grid = stage.blocks.model, stage.blocks.grid
    if marking.step == "param":
        stage = replace(stage, indices=stage.operator.admissible(stage.indices | marking.indices))
        check_memory(model, grid, model.degree, stage.indices)
        return discretization_of(problem, stage)
    check_divisible(grid, marking.bisected)
    growth = grid.comm.allreduce(expected_cells(grid, marking.bisected)) / grid.global_cells
    check_memory(model, grid, model.degree, stage.indices, growth)
    return discretization_of(problem, stage.refined(marking.bisected, model.degree))
