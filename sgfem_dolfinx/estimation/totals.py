"""Lets the safeguards act on one goal's indicators, and adds those up. All is collective.

mu and zeta are the energy errors of u and of the goal's z.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..arrays import Floats
from ..parallel import total
from .energy_estimate import EnergyEstimate
from .residuals import Indicators, Residuals

R = TypeVar("R", bound=Residuals)


class Totals(NamedTuple):
    """One goal's estimate."""

    #: With all that the safeguards have added.
    indicators: Indicators
    #: mu and, with a goal, zeta.
    solutions: list[EnergyEstimate]
    #: mu zeta, plus the goal's own errors; and the safeguards' shares of that.
    error: float
    safeguards: dict[str, float]
    #: The part of `error` that comes from Dirichlet data and quadrature; and that by owned edge.
    data_error: float
    data_indicators: Floats
    #: The signed estimate of the goal's error.
    signed: float


class _Sizes(NamedTuple):
    """The estimate that some `Indicators` add up to."""

    #: mu and, with a goal, zeta.
    solutions: Floats
    #: mu zeta, plus the goal's own errors.
    goal: float


def totals(
    r: R,
    indicators: Indicators,
    safeguards: Mapping[str, Callable[[R, Indicators], Indicators | None]],
    norms: Sequence[float],
) -> Totals:
    """Each of the `safeguards` in turn sees the indicators so far, and may add to them.

    `norms` has the energy norm of each of `r.solutions`.
    """
    sizes = _sizes(r, indicators)
    rises: dict[str, _Sizes] = {}
    for name, safeguard in safeguards.items():
        if (addition := safeguard(r, indicators)) is not None:
            indicators += addition
            before, sizes = sizes, _sizes(r, indicators)
            rises[name] = _Sizes(sizes.solutions - before.solutions, sizes.goal - before.goal)
    estimates = []
    for position, size in enumerate(sizes.solutions):
        shares = _shares({name: rise.solutions[position] for name, rise in rises.items()}, size)
        estimates.append(_energy_estimate(r, indicators, position, shares, norms[position]))
    by_edge = np.broadcast_to(indicators.goal_by_edge, r.system.grid.edges.owned)
    data_error, signed = total(r.comm, [by_edge.sum(), indicators.signed]).tolist()
    return Totals(
        indicators=indicators,
        solutions=estimates,
        error=sizes.goal,
        safeguards=_shares({name: rise.goal for name, rise in rises.items()}, sizes.goal),
        data_error=data_error,
        data_indicators=by_edge,
        signed=signed,
    )


def _sizes(r: Residuals, indicators: Indicators) -> _Sizes:
    norms = np.sqrt(indicators.squares(r.comm) + indicators.algebraic + indicators.floor)
    of_data = r.comm.allreduce(float(np.sum(indicators.goal_by_edge)))
    return _Sizes(solutions=norms, goal=float(norms.prod() + of_data + indicators.goal_floor))


def _shares(rises: Mapping[str, float], size: float) -> dict[str, float]:
    """The safeguards' `rises` of an estimate as shares of its final size, unless they are tiny."""
    return {name: float(rise / size) for name, rise in rises.items() if rise > 1e-6 * size}


def _energy_estimate(
    r: Residuals, indicators: Indicators, position: int, safeguards: dict[str, float], norm: float
) -> EnergyEstimate:
    """The estimate of the solution at this position of `r.solutions`."""
    count, owned_edges = len(r.solutions), r.system.grid.edges.owned
    by_edge = r.detail.on_edges(indicators.details[position])
    by_edge = by_edge + np.broadcast_to(indicators.edges, (count, owned_edges))[position]
    return EnergyEstimate(
        edge_indicators=by_edge,
        index_indicators=indicators.indices[position],
        space=float(np.sqrt(r.comm.allreduce(float(by_edge.sum())))),
        param=float(np.sqrt(indicators.indices[position].sum())),
        algebraic=float(np.sqrt(np.broadcast_to(indicators.algebraic, count)[position])),
        irreducible=float(np.sqrt(np.broadcast_to(indicators.floor, count)[position])),
        safeguards=safeguards,
        norm=norm,
    )
