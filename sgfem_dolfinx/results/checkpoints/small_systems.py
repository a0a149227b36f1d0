"""What a checkpoint holds of the reduced method. See `docs/formats.md`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Floats
from ...stochastic.derived import Derived
from ...stochastic.distributions import Distribution
from ...stochastic.expansion import SampledExpansion
from ...stochastic.laws import Copula, Laws
from ...stochastic.points import Directions
from ...stochastic.programs import Program
from ...stochastic.surrogate import Surrogate
from ...surrogates.factors import Factors
from ...surrogates.outputs import Goal
from ...surrogates.pointwise import FieldTable, Interpolated, NonlinearPart, Pointwise, Rule
from ...surrogates.small_system import SmallSystem
from ..stored_solutions import ReducedSolutions

#: A checkpoint's header or a part of it, as JSON gives it.
Header = dict[str, Any]


def arrays_of(solutions: ReducedSolutions, rank: int) -> dict[str, Floats]:
    """This rank's rows of the arrays. All ranks have the same, so the first one writes them."""
    arrays, _ = _stored(solutions)
    return {name: array if rank == 0 else array[:0] for name, array in arrays.items()}


def header_of(solutions: ReducedSolutions) -> Header:
    """The header's keys for the solutions."""
    _, header = _stored(solutions)
    return header


def _stored(solutions: ReducedSolutions) -> tuple[dict[str, Floats], Header]:
    system, factors = solutions.system, solutions.system.factors
    arrays = {
        "matrices": system.matrices,
        "loads": system.loads,
        "lifts": system.lifts,
        "offsets": system.offsets,
        "cluster_modes": factors.cluster_modes,
        "cluster_monomials": factors.cluster_monomials,
        "bounds": factors.bounds,
        "trends": solutions.directions.trends,
        "stretch_shares": solutions.directions.shares,
    }
    optional = {"skew_matrices": system.skew_matrices, "inner_product": system.inner_product}
    arrays |= {name: array for name, array in optional.items() if array is not None}

    def name_of(array: Floats) -> str:
        """Store an array that the header refers to."""
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return name

    def entries_of(pieces: Sequence[Pointwise]) -> list[Header]:
        return [
            {
                "program": piece.program.steps,
                "monomials": piece.fields.monomials,
                "is_lognormal": piece.fields.is_lognormal,
                "data": name_of(piece.data),
                "fields": name_of(piece.fields.coefficients),
                "features": name_of(piece.features),
            }
            for piece in pieces
        ]

    def entry_of(rule: Rule) -> Header:
        weights = None if rule.weights is None else name_of(rule.weights)
        return {"pieces": entries_of(rule.pieces), "weights": weights, "factor": rule.factor}

    header: Header = {
        "monomials": factors.monomials,
        "fit_accuracy": solutions.accuracy,
        "correlation": factors.laws.copula.pairs,
        "derived": [
            {"program": program.steps, "centre": centre}
            for program, centre in zip(
                factors.derived.programs, factors.derived.centres, strict=True
            )
        ],
        "interpolated": None,
        "nonlinear": [
            {"goal": number, "rules": list(map(entry_of, part.rules)), "guide": name_of(part.guide)}
            for number, part in system.nonlinear.items()
        ],
    }
    if factors.interpolated is not None:
        header["interpolated"] = {
            "pieces": entries_of(factors.interpolated.pieces),
            "at_mean": name_of(factors.interpolated.at_mean),
            "inverse": name_of(factors.interpolated.inverse),
        }
    return arrays, header


def read_solutions(
    header: Header, arrays: Mapping[str, Floats], laws: Sequence[Distribution], basis: Floats
) -> ReducedSolutions:
    """The inverse of `arrays_of` and `header_of`."""

    def copy_of(name: str) -> Floats:
        return np.array(arrays[name])  # the file may be replaced while the result lives

    def pieces_of(entries: Sequence[Header]) -> list[Pointwise]:
        return [
            Pointwise(
                program=Program.of(entry["program"]),
                data=copy_of(entry["data"]),
                fields=FieldTable(
                    coefficients=copy_of(entry["fields"]),
                    monomials=[tuple(monomial) for monomial in entry["monomials"]],
                    is_lognormal=entry["is_lognormal"],
                ),
                features=copy_of(entry["features"]),
            )
            for entry in entries
        ]

    def rule_of(entry: Header) -> Rule:
        weights = None if entry["weights"] is None else copy_of(entry["weights"])
        return Rule(pieces_of(entry["pieces"]), weights, entry["factor"])

    interpolated = None
    if (entry := header["interpolated"]) is not None:
        pieces = pieces_of(entry["pieces"])
        interpolated = Interpolated(pieces, copy_of(entry["at_mean"]), copy_of(entry["inverse"]))
    factors = Factors(
        laws=Laws(laws, Copula(tuple(map(tuple, header["correlation"])))),
        derived=Derived(
            named=header["named_parameters"],
            programs=[Program.of(entry["program"]) for entry in header["derived"]],
            centres=[entry["centre"] for entry in header["derived"]],
        ),
        monomials=[tuple(monomial) for monomial in header["monomials"]],
        cluster_modes=copy_of("cluster_modes"),
        cluster_monomials=np.array(arrays["cluster_monomials"], dtype=int),
        interpolated=interpolated,
        bounds=copy_of("bounds"),
    )
    system = SmallSystem(
        factors=factors,
        matrices=copy_of("matrices"),
        skew_matrices=copy_of("skew_matrices") if "skew_matrices" in arrays else None,
        inner_product=copy_of("inner_product") if "inner_product" in arrays else None,
        loads=copy_of("loads"),
        lifts=copy_of("lifts"),
        offsets=copy_of("offsets"),
        nonlinear={
            entry["goal"]: NonlinearPart(
                list(map(rule_of, entry["rules"])), copy_of(entry["guide"])
            )
            for entry in header["nonlinear"]
        },
    )
    directions = Directions(copy_of("trends"), copy_of("stretch_shares"))
    return ReducedSolutions(
        basis=basis, system=system, directions=directions, accuracy=header["fit_accuracy"]
    )


def quantity_entry(quantity: SampledExpansion) -> Header:
    """A goal's "quantity" in the header."""
    surrogate = quantity.surrogate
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
) -> SampledExpansion:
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
    return SampledExpansion(surrogate, required, entry["error_estimate"], header["names"])
