"""What the inputs of a problem must not do. All is collective."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import ufl
from dolfinx import fem

from ..assembly.forms import Multiaffine
from ..data.boundary import FixedValues
from ..data.functions import Points
from ..errors import InputError, place
from ..fields.coefficient import Coefficient
from ..fields.spectrum import Spectra
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import announce, collective
from ..stochastic.distributions import Distribution


def check_inputs(
    inputs: Sequence[Coefficient],
    forms: Sequence[Multiaffine],
    fixed: Sequence[FixedValues],
    spectrum: Spectra,
) -> None:
    """Refuse what would need infinitely many terms at once."""
    logs = [a for a in inputs if a.is_relative]
    endless = [inputs[k] for k in spectrum.own if not getattr(inputs[k].field, "is_cut", False)]
    if len(logs) > 1:
        raise InputError(
            f"a problem may have one log-normal field, but has {logs[0].name} and {logs[1].name}"
        )
    for form in forms:
        for product in sorted(map(sorted, form.products)):
            factors = [inputs[k] for k in product]
            names = " by ".join(a.name for a in factors)
            if len(factors) > 1 and any(a.is_relative for a in factors):
                raise InputError(
                    f"{form.name} multiplies {names}, but no other uncertain input may multiply a "
                    "log-normal field. A log-normal factor is one more mode of it, a constant one"
                )
            if sum(a in endless for a in factors) > 1:
                raise InputError(f"{form.name} multiplies {names}; cut one with num_modes")
    for a in (a for a in [*logs, *endless] if any(a is own.value for own in fixed)):
        raise InputError(
            f"{a.name} is a Dirichlet value, so it must be an affine field with listed modes, or "
            "one that num_modes cuts"
        )


def check_lognormal_use(form: Multiaffine, k: int) -> None:
    """Refuse a bilinear form whose part with the log-normal input k is not one of points."""
    field = form.symbols[k]
    part = form.derivative(k, field).form
    gradients = ufl.algorithms.extract_type(part, ufl.classes.Grad)
    differentiated = {gradient.ufl_operands[0] for gradient in gradients}
    forbidden = {field, *map(ufl.grad, part.arguments())}
    if part.integrals_by_type("exterior_facet") or differentiated & forbidden:
        raise InputError(
            "a log-normal coefficient may only multiply u, v and their first derivatives, over dx"
        )


def check_traces(
    inputs: Sequence[Coefficient], forms: Sequence[Multiaffine], grid: Grid, parameters: int
) -> None:
    """Refuse values that hold on the boundary alone, as forms see an input from inside."""
    used: dict[int, np.ndarray] = {}
    for k, place_of in (pair for form in forms for pair in form.on_facets()):
        used[k] = place_of(grid) | used.get(k, False)
    extent = np.abs(grid.box()).max() if used else 0
    corners = simplex.facet_corners(grid.dim)
    reference = simplex.near_corners(grid.dim - 1, 0.43)
    for k, facets in used.items():
        a, (cells, sides) = inputs[k], np.nonzero(facets)
        x = simplex.positions(corners[sides] @ grid.vertices[cells], reference)
        inward = np.zeros_like(x)
        inward[: grid.dim] = grid.vertices[cells, sides].T[:, None] - x[: grid.dim]
        # This is past the tolerance of np.isclose, with which such values are written.
        steps = np.minimum(1e-4 * extent / np.linalg.norm(inward, axis=0), 0.02)
        with collective(grid.comm):
            on, off = (Points(grid, cells, x + s * inward) for s in (0, steps))
            terms = a.terms(parameters) if len(cells) else []
            for outer, inner in zip(a.values(on, terms), a.values(off, terms), strict=True):
                if (
                    (wrong := np.abs(outer - inner) > 0.2 * np.abs([outer, inner]).max())
                    .all(0)
                    .any()
                ):
                    q, c = np.argwhere(wrong)[0]
                    raise InputError(
                        f"{a.name} is {outer[q, c]:.6g} on the boundary at "
                        f"{place(x[: grid.dim, q, c])}, but {inner[q, c]:.6g} just inside, and "
                        "forms see only that. Give the boundary its own input: a Robin condition, "
                        "or a Constant in Problem.from_forms"
                    )


def check_ranks(laws: Sequence[Distribution], grid: Grid) -> None:
    """Refuse distributions that differ between the ranks, and warn of such Constants."""
    constants = [own.ravel().tolist() for own in grid.readings.of_kind(fem.Constant)]
    moments = [[law.mean(), law.std()] for law in laws]
    differs = [
        any(len(own) != len(every[0]) or not np.allclose(own, every[0], 1e-9, 0) for own in every)
        for every in (grid.comm.allgather(list(chain(*each))) for each in (moments, constants))
    ]
    if differs[0]:
        raise InputError("the distributions differ between the ranks")
    if differs[1]:
        message = "a Constant differs between the ranks; is an allreduce missing?"
        announce(grid.comm, message, grid.warnings)
