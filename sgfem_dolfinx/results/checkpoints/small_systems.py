"""What a checkpoint holds of the reduced method. See `docs/formats.md`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Floats
from ...stochastic.distributions import Distribution
from ...surrogates.factors import Factors
from ...surrogates.points import Directions
from ...surrogates.quantity import Goal, ReducedQuantity, Surrogate, surrogate_of
from ...surrogates.small_system import SmallSystem
from ..stored_solutions import ReducedSolutions

#: A checkpoint's header or a part of it, as JSON gives it.
Header = dict[str, Any]


def arrays_of(solutions: ReducedSolutions, rank: int) -> dict[str, Floats]:
    """This rank's rows of the arrays. All ranks have the same, so the first one writes them."""
    system = solutions.system
    arrays = {
        "matrices": system.matrices,
        "loads": system.loads,
        "lifts": system.lifts,
        "offsets": system.offsets,
        "cluster_modes": system.factors.cluster_modes,
        "bounds": system.factors.bounds,
        "trends": solutions.directions.trends,
        "stretch_shares": solutions.directions.shares,
    }
    return {name: array if rank == 0 else array[:0] for name, array in arrays.items()}


def header_of(solutions: ReducedSolutions) -> Header:
    """The header's keys for the solutions."""
    return {"monomials": solutions.system.factors.monomials, "fit_accuracy": solutions.accuracy}


def read_solutions(
    header: Header, arrays: Mapping[str, Floats], laws: Sequence[Distribution], basis: Floats
) -> ReducedSolutions:
    """The inverse of `arrays_of` and `header_of`."""

    def copy_of(name: str) -> Floats:
        return np.array(arrays[name])  # the file may be replaced while the result lives

    factors = Factors(
        laws=laws,
        monomials=[tuple(monomial) for monomial in header["monomials"]],
        cluster_modes=copy_of("cluster_modes"),
        bounds=copy_of("bounds"),
    )
    system = SmallSystem(
        factors=factors,
        matrices=copy_of("matrices"),
        loads=copy_of("loads"),
        lifts=copy_of("lifts"),
        offsets=copy_of("offsets"),
    )
    directions = Directions(copy_of("trends"), copy_of("stretch_shares"))
    return ReducedSolutions(
        basis=basis, system=system, directions=directions, accuracy=header["fit_accuracy"]
    )


def quantity_entry(quantity: ReducedQuantity) -> Header:
    """A goal's "quantity" in the header."""
    surrogate = surrogate_of(quantity)
    return {
        "mean": surrogate.mean,
        "std": surrogate.std,
        "standard_error": surrogate.standard_error,
        "scale": surrogate.scale,
        "shift": surrogate.shift,
        "error_estimate": quantity.error_estimate,
    }


def read_quantity(
    entry: Header, header: Header, solutions: ReducedSolutions, number: int
) -> ReducedQuantity:
    """The inverse of `quantity_entry`, for the goal of this number."""
    surrogate = Surrogate(
        function=Goal(solutions.system, number),
        scale=entry["scale"],
        shift=entry["shift"],
        mean=entry["mean"],
        std=entry["std"],
        standard_error=entry["standard_error"],
        directions=solutions.directions,
    )
    required = header["required_parameters"]
    return ReducedQuantity(surrogate, required, entry["error_estimate"], header["names"])
