"""A script's problem on its own space, which the package neither refines nor estimates."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..assembly.affinity import is_affine_in
from ..assembly.own_forms import OwnForm, OwnSymbols, piece_of, sum_of_forms
from ..assembly.own_space import OwnSpace
from ..assembly.point_values import Piece
from ..data.formula import Formula
from ..data.functional import Region, Term
from ..errors import InputError
from ..fields.parameters import Parameters
from ..fields.spectrum import Spectra
from ..mesh.grid import tag_values
from ..mesh.tags import TaggedMesh
from ..parallel import collective, lasting
from ..stochastic.derived import Derivations
from ..stochastic.monomials import Monomial
from .script_inputs import ScriptInputs
from .uncertainty import Uncertainty


class OwnScript(NamedTuple):
    """What `Script` has read. The goals hold the test function in place of the solution."""

    a: ufl.Form
    source: Sequence[Term]
    bcs: Sequence[fem.DirichletBC]
    goals: Mapping[str, Sequence[Term]]
    random: ScriptInputs
    mesh: TaggedMesh
    warnings: Sequence[str]


class NonlinearPieces(NamedTuple):
    """One summand of a goal, in the model's `state`."""

    pieces: list[Piece]
    factor: float
    is_maximum: bool


class OwnGoal(NamedTuple):
    """Q(u) = `linear`(u) + `offset` + the `nonlinear` summands."""

    linear: OwnForm
    offset: OwnForm
    nonlinear: list[NonlinearPieces]


class OwnModel(Uncertainty):
    """All that is known of the problem before a run. Making one is collective.

    Args:
        script: The problem.
        reason: Why its space is not one that the package can refine.
    """

    def __init__(self, script: OwnScript, reason: str) -> None:
        self.beyond_chaos = self.reason = reason
        self.warnings = list(script.warnings)
        self._script = script
        self._test, _ = script.a.arguments()
        mesh = script.mesh.mesh
        tags = tag_values(
            mesh, lasting(mesh.comm), script.mesh.cell_tags, mesh.topology.dim, "cell_tags"
        )
        self.space = OwnSpace(self._test.ufl_function_space(), tags)
        self.degree: int = self.space.element.embedded_superdegree
        self.shape: tuple[int, ...] = self._test.ufl_shape
        self._check_inputs()
        named = script.random.parameters
        self.copula = script.random.copula
        self.uncertain = script.random.numbers
        derivations = Derivations(named, self.copula)
        self.symbols = OwnSymbols(self.space, script.random.numbers, len(named), derivations)
        #: What stands for the solution in goals that are not linear.
        self.state = fem.Function(self.space.function_space)

        self.form = OwnForm(self.symbols.translated(script.a, "a"), self.symbols, "a")
        self.source = self._source()
        self.goals = list(script.goals)
        self.goal_forms = [self._goal(terms, name) for name, terms in script.goals.items()]
        self.derived = derivations.derived
        self.parameters = Parameters({**named, **derivations.by_name}, [], (), 0)
        self.law = functools.cache(self.parameters.law)
        self.spectrum = Spectra([], self.parameters, grid=None)
        #: Which local unknowns have no Dirichlet condition; and the others' values, by monomial.
        self.free, self.boundary = self._conditions()

    @property
    def forms(self) -> list[OwnForm]:
        """All that are sums over the parameters."""
        of_goals = [form for goal in self.goal_forms for form in (goal.linear, goal.offset)]
        return [self.form, self.source, *of_goals]

    def _check_inputs(self) -> None:
        fields = [stated.name for stated in self._script.random.inputs if not stated.is_number]
        if fields:
            raise InputError(
                f"{fields[0]} is a random field, which needs a space that can be refined, but "
                f"{self.reason}. Write it as a sum of uncertain Constants times Functions"
            )
        if self.space.mesh.geometry.x.dtype != np.float64:
            raise InputError(f"the mesh must have double precision, as {self.reason}")

    # --- The loads --------------------------------------------------------------------------------

    def _source(self) -> OwnForm:
        terms = self._script.source
        forms = [self._form_of(term, "L") for term in terms]
        for form in forms:
            if form.arguments() != (self._test,):
                raise InputError("L must hold the test function of a, and no trial function")
            if not self._is_affine(form):
                raise InputError("L is not linear in its test function")
        return OwnForm(sum_of_forms(forms, [term.weight for term in terms]), self.symbols, "L")

    def _goal(self, terms: Sequence[Term], goal: str) -> OwnGoal:
        name = f"the goal '{goal}'"
        affine, factors, nonlinear = [], [], []
        for term in terms:
            form = self._form_of(term, name)
            if form.arguments() != (self._test,):
                raise InputError(f"{name} must depend on the solution, and on no trial function")
            in_state = ufl.replace(form, {self._test: self.state})
            if term.kind != "maximum" and self._is_affine(form):
                affine.append(in_state)
                factors.append(term.weight)
                continue
            if form.integrals_by_type("interior_facet"):
                raise InputError(f"over dS, {name} must be linear in the solution")
            pieces = [piece_of(integral, self.space) for integral in in_state.integrals()]
            nonlinear.append(NonlinearPieces(pieces, term.weight, term.kind == "maximum"))
        linear = offset = whole = sum_of_forms(affine, factors)
        if not whole.empty():
            linear = expand_derivatives(ufl.derivative(whole, self.state, self._test))
            zero = ufl.zero(*self.state.ufl_shape)
            offset = expand_derivatives(ufl.replace(whole, {self.state: zero}))
        return OwnGoal(
            OwnForm(linear, self.symbols, name), OwnForm(offset, self.symbols, name), nonlinear
        )

    def _is_affine(self, form: ufl.Form) -> bool:
        return all(is_affine_in(integral.integrand(), self._test) for integral in form.integrals())

    def _form_of(self, term: Term, name: str) -> ufl.Form:
        """A summand as a translated form, without its weight. A maximum's has its cells."""
        is_over_cells = term.kind in ("average", "maximum") and term.centre is None
        if term.kind != "form" and not is_over_cells:
            raise InputError(
                f"{name} must be a UFL form, or Functional.maximum or average over cells, "
                f"as {self.reason}"
            )
        stated = term.data if isinstance(term.data, ufl.Form | Expr) else term.data(self._test)
        if is_over_cells:
            if stated.ufl_shape or stated.ufl_free_indices:
                raise InputError(f"{name} takes a scalar UFL expression, without a measure")
            cells = self._cells(term.on, name)
            measure = ufl.Measure("dx", self.space.mesh, 0, subdomain_data=[(0, cells)])
            if term.kind == "average":
                volume = self.space.comm.allreduce(fem.assemble_scalar(fem.form(1 * measure)))
                stated = stated / fem.Constant(self.space.mesh, volume)
            stated = stated * measure
        return self.symbols.translated(stated, name)

    def _cells(self, region: Region, name: str) -> Ints:
        """The owned cells of a region: by tags, or those whose centres a callable accepts."""
        mesh, tagged = self.space.mesh, self._script.mesh
        cells = np.arange(self.space.num_cells, dtype=np.int32)
        mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim)
        with collective(self.space.comm):
            if isinstance(region, str) and region not in tagged.cell_names:
                region = Formula(region)
            if callable(region):
                is_inside: Callable[[Floats], Floats] = region
                centres = compute_midpoints(mesh, mesh.topology.dim, cells)
                cells = cells[np.asarray(is_inside(centres.T)) != 0]
            elif region is not None:
                if tagged.cell_tags is None:
                    raise InputError(f"{name} names a cell tag, but no measure has cell tags")
                given = region if isinstance(region, list | tuple | set) else [region]
                named = [np.ravel(tagged.cell_names.get(tag, tag)) for tag in given]
                values = np.concatenate(named)
                is_wanted = np.isin(tagged.cell_tags.values, values)
                cells = np.intersect1d(cells, tagged.cell_tags.indices[is_wanted])
        if self.space.comm.allreduce(len(cells)) == 0:
            raise InputError(f"the region of {name} has no cells")
        return cells.astype(np.int32)

    # --- The Dirichlet conditions -----------------------------------------------------------------

    def _conditions(self) -> tuple[Mask, dict[Monomial, Floats]]:
        halo, bcs = self.space.halo, self._script.bcs
        is_fixed = np.zeros(halo.size)
        for position, bc in enumerate(bcs, 1):
            is_condition = isinstance(bc, fem.DirichletBC)
            if not is_condition or not compat.contains(
                self.space.function_space, bc.function_space
            ):
                raise InputError(
                    f"boundary condition {position} must be a dirichletbc on the forms' space or a "
                    "part of it"
                )
            is_fixed[bc.dof_indices()[0]] = 1
        means = np.array([self.law(m + 1).mean() for m in range(self.derived.named)])
        boundary: dict[Monomial, Floats] = {(): self._dirichlet_values(means)}
        at_zero = self._dirichlet_values(0 * means)
        for m, unit in enumerate(np.eye(len(means)), start=1):
            boundary[m,] = self._dirichlet_values(unit) - at_zero
        return halo.spread(is_fixed[: halo.owned]) == 0, boundary

    def _dirichlet_values(self, named: Floats) -> Floats:
        """Those on the local unknowns. The script's Constants get their own values back."""
        numbers = self._script.random.numbers
        before = {constant: constant.value.copy() for constant in numbers}
        values = np.zeros(self.space.halo.size)
        try:
            for constant, number in numbers.items():
                for component, k in enumerate(number if isinstance(number, list) else [number]):
                    if k is not None:
                        constant.value.flat[component] = named[k]
            for bc in self._script.bcs:
                bc.set(values)
        finally:
            for constant, value in before.items():
                constant.value = value
        return self.space.halo.spread(values[: self.space.halo.owned])
