"""The argument `data` of a script: the callables that its Functions interpolate."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from .. import compat, fitted
from ..arrays import Floats, Ints
from ..data.fitted import MAX_DEGREE
from ..data.functions import called
from ..errors import InputError, place
from ..mesh import simplex
from ..mesh.grid import bounding_box, exterior_facets
from ..mesh.readings import Origin, Readings
from ..parallel import collective, largest, lasting
from .script_forms import UflData, integrals_of, symbols_in

OfSpace = Callable[[Floats], Floats]


class ScriptData:
    """The argument `data` of `Problem.from_forms`, checked. All is collective.

    Args:
        data: For some Functions a callable of x; or None, if the Function is meant as it is.
        space: The space of the script's solution.
        label: What messages call a Function.
    """

    def __init__(
        self, data: object, space: fem.FunctionSpace, label: Callable[[fem.Function], str]
    ) -> None:
        if not isinstance(data, Mapping):
            raise InputError("data must be a dict of callables of x by Function")
        self._mesh = space.mesh
        self._comm = lasting(space.mesh.comm)
        self._degree = space.ufl_element().embedded_superdegree
        self._box = bounding_box(self._comm, self._mesh.geometry.x)
        #: The Functions that `data` lists.
        self.functions = list(data)
        self._names: dict[fem.Function, str] = {}
        self._callables: dict[fem.Function, OfSpace | None] = {}
        for function, given in data.items():
            if not isinstance(function, fem.Function) or function.function_space.component():
                raise InputError(
                    f"the keys of data must be the script's whole Functions, not {function!r:.60}"
                )
            name = label(function)
            self._names[function] = name
            if not compat.same_mesh(function.function_space.mesh, self._mesh):
                raise InputError(f"{name} is in data, but lives on another mesh than the forms")
            if isinstance(given, ufl.core.expr.Expr) or not (given is None or callable(given)):
                raise InputError(
                    f"the data of {name} must be a callable of x, as interpolate takes it, not "
                    f"{given!r:.40}; a UFL expression can stand in the forms itself"
                )
            self._callables[function] = None
            if given is not None:
                self._callables[function] = functools.partial(self._evaluate, given, function)

    def _evaluate(self, given: OfSpace, function: fem.Function, x: Floats) -> Floats:
        """A callable's values (components, n) at points (3, n). Raises on this rank alone."""
        if self._mesh.topology.dim == 2:  # a grid lies in z = 0, wherever the user's mesh does
            x = np.vstack([x[:2], np.full(x.shape[1], self._box[0, 2])])
        try:
            return called(given, x, function.ufl_shape)
        except InputError as error:
            raise InputError(f"the data of {self._names[function]}: {error}") from None

    def register(self, readings: Readings, forms: Sequence[UflData], bcs: Sequence[object]) -> None:
        """Check the callables against their Functions' present values, and note them for a run."""
        in_forms = symbols_in(forms)
        on_facets = set()
        for integral in integrals_of(forms):
            if integral.integral_type() == "exterior_facet":
                on_facets.update(ufl.algorithms.extract_coefficients(integral))
        for function, evaluate in self._callables.items():
            degree = max(function.ufl_element().embedded_superdegree, self._degree) + 1
            readings.origins[function] = Origin(
                name=self._names[function],
                is_declared=True,
                evaluate=evaluate,
                degree=min(degree, MAX_DEGREE),
            )
            if evaluate is None:
                continue
            fixing = [bc for bc in bcs if compat.is_value_of(bc, function)]
            self._check_agrees(function, evaluate, [] if function in in_forms else fixing, readings)
            if function in on_facets:
                self._check_trace(function, evaluate)

    def _check_agrees(
        self,
        function: fem.Function,
        evaluate: OfSpace,
        bcs: Sequence[fem.DirichletBC],
        readings: Readings,
    ) -> None:
        """Refuse a Function that differs from the interpolant of its callable.

        All unknowns are compared; or, if there are `bcs`, only the unknowns that those read.
        """
        space = function.function_space
        name = self._names[function]
        scratch = fem.Function(space, dtype=function.x.array.dtype)

        def interpolated() -> Floats:
            scratch.interpolate(evaluate)
            return scratch.x.array

        owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        with collective(self._comm):
            # With both in `readings`, a change of either between two runs is checked again.
            expected = readings.read((function, "data"), interpolated)
            present = readings.read(function, lambda: function.x.array)
            unknowns = np.arange(owned)
            if bcs:
                fixed = np.concatenate([_unknowns_read(bc, function) for bc in bcs])
                unknowns = fixed[fixed < owned]
            if not np.isfinite(expected[unknowns]).all():
                raise InputError(f"the data of {name} is not finite at some of its nodes")
        gap = largest(self._comm, np.nan_to_num(expected - present, nan=np.inf)[unknowns])
        scale = largest(self._comm, np.nan_to_num(expected, posinf=0, neginf=0))
        if gap > np.sqrt(np.finfo(present.dtype).eps) * scale:
            raise InputError(
                f"{name} differs from its data by up to {gap:.3g}, so it does not interpolate that "
                f"callable; call {name}.interpolate with it, or give the right one"
            )

    def _check_trace(self, function: fem.Function, evaluate: OfSpace) -> None:
        """Refuse values that hold on the boundary alone, as a fit sees a cell from inside."""
        mesh = self._mesh
        dim = mesh.topology.dim
        cells, sides = np.nonzero(exterior_facets(mesh, self._comm))
        vertices = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells, : dim + 1]]
        centres = (simplex.facet_corners(dim)[sides] @ vertices).mean(axis=1)
        inward = vertices[np.arange(len(cells)), sides] - centres
        depth = fitted.TRACE_PROBE_DEPTH * np.abs(self._box).max()
        steps = np.minimum(depth / np.linalg.norm(inward, axis=1), fitted.TRACE_PROBE_DEPTH_IN_CELL)
        with collective(self._comm):
            outer = evaluate(centres.T)
            inner = evaluate((centres + steps[:, None] * inward).T)
        scale = max(largest(self._comm, outer), largest(self._comm, function.x.array))
        is_apart = (np.abs(outer - inner) > fitted.TRACE_JUMP * scale).any(axis=0)
        first_of_each_rank = self._comm.allreduce(sorted(centres[is_apart, :dim].tolist())[:1])
        if first_of_each_rank:
            raise InputError(
                f"the data of {self._names[function]} has another value on the boundary at "
                f"{place(min(first_of_each_rank))} than just inside, and forms see only that. "
                "Let it go on into the domain, and choose the facets with a tag of ds"
            )


def _unknowns_read(bc: fem.DirichletBC, function: fem.Function) -> Ints:
    """The unknowns of its Function that a condition reads. Not collective.

    On a subspace they are not the ones that it fixes, and DOLFINx shows only those.
    """
    fixed, _ = bc.dof_indices()
    values = function.x.array
    kept = values.copy()
    # For a moment each unknown holds its number, so the condition writes the numbers that it reads.
    numbers = np.zeros(fixed.max(initial=0) + 1, dtype=values.dtype)
    try:
        values[:] = np.arange(len(values))
        bc.set(numbers)
    finally:
        values[:] = kept
    return numbers[fixed].real.astype(np.int64)


def check_used(readings: Readings) -> None:
    """Refuse `data` for a Function that the problem has not read."""
    for origin in readings.origins.values():
        if origin.is_declared and not origin.is_used:
            raise InputError(
                f"{origin.name} is in data, but none of the forms, conditions, goals and fields "
                "uses its values"
            )
