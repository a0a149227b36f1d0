"""Numbers that tell problems apart, so that a run resumes only from a result of its own problem.

A fingerprint has named parts, such as "mesh" or "source", and each is a list of *groups* of
numbers. Most groups are sums of some data against three fixed *waves*. Others are labels, which say
what the next group belongs to. No number here may ever change, as stored results hold them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...assembly.assemblers import InputValues
from ...assembly.form_terms import BoundTerm
from ...assembly.loads import Load, NonlinearTerm
from ...assembly.scheme import Scheme
from ...assembly.space import Space, fixed_unknowns
from ...data.functions import Points
from ...mesh import simplex
from ...mesh.grid import NODES
from ...mesh.refinement import CellCache
from ...model import Model
from ...model.uncertainty import Uncertainty
from ...parallel import collective, total
from ...stochastic.distributions import Distribution
from ...stochastic.monomials import Monomial, last
from ...system.grid_expressions import GridExpressions
from ..kept_level import Prints

Group = list[float]

#: The wave vectors, (waves, 3).
_WAVES = np.array([[1.3, 2.9, 0.7], [-4.1, 1.7, 3.1], [9.7, -7.3, 5.3]])
_KINDS = ("density", "flux", "boundary", "boundary_mean", "point")
_TOLERANCE = 1e-7  # computed modes repeat to about 1e-9 on another machine


class _InputTerm(NamedTuple):
    #: The position of the input among the model's.
    position: int
    term: Monomial


class Fingerprint:
    """Integrals of a problem's data against a few waves, on the starting mesh.

    Callables cannot be stored or compared, but these can, on any number of ranks. Stored results
    hold them, so they must never change: they use fixed points, and none of the solver's rules.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._grid = model.grid
        # The group of each term of each input, by the input's position and the term.
        self._term_groups: dict[tuple[int, Monomial], Group] = {}

    @cached_property
    def _box(self) -> Floats:
        return self._grid.box()

    def _waves(self, x: Floats) -> Floats:
        """1.5 + cos(k . x + 0.4) for each wave vector k, with x scaled to the mesh's box.

        The result has the shape (waves, ...) for points (3, ...).
        """
        dim = self._grid.dim
        lower_corner, _ = self._box
        scaled = (x[:dim].T - lower_corner) / np.ptp(self._box, axis=0)
        return 1.5 + np.cos(scaled @ _WAVES[:, :dim].T + 0.4).T

    def _sums(self, values: Floats, waves: Floats) -> Group:
        """The sums of `values` against each of the `waves`, and of their sizes. Collective."""
        return total(self._grid.comm, [*(waves @ values), np.abs(values).sum()]).tolist()

    @cached_property
    def _fixed_parts(self) -> Prints:
        """The parts that do not depend on the number of parameters. Collective."""
        model = self._model
        scheme = model.scheme(model.degree)
        space = scheme.space(self._grid)
        # The waves as vectors, (waves, local unknowns), with a factor for each component.
        at_nodes = self._waves(space.function_space.tabulate_dof_coordinates().T)
        waves = np.kron(at_nodes, np.sqrt(1 + np.arange(space.block)))
        owned_waves = waves[:, : space.halo.owned]
        form = self._form(scheme, space, waves)
        source, *goals = (self._load(load, space, owned_waves) for load in model.loads)
        goal_groups = []
        for position, groups in enumerate(goals):
            if position > 0:
                goal_groups.append([float(position)])
            goal_groups += groups
        return {
            "mesh": self._mesh(),
            "degree or shape": [[float(model.degree), *map(float, model.shape)]],
            "Dirichlet data": self._dirichlet_data(space, owned_waves),
            "form": form,
            "source": source,
            "goal": goal_groups,
        }

    def _mesh(self) -> list[Group]:
        """The number of cells, the box, the volumes, and how far curved cells bulge. Collective."""
        grid = self._grid
        centres = grid.vertices.mean(axis=1)
        volumes = self._sums(grid.volumes, self._waves(centres.T))
        groups = [[float(grid.global_cells)], self._box.ravel().tolist(), volumes]
        nodes = grid.data.get(NODES)
        if nodes is not None:
            straight_nodes = simplex.basis(grid.dim, 2).nodes @ grid.vertices
            bulges = np.linalg.norm(nodes - straight_nodes, axis=2)
            groups.append(self._sums(bulges.ravel(), self._waves(nodes.reshape(-1, grid.dim).T)))
        return groups

    def _dirichlet_data(self, space: Space, owned_waves: Floats) -> list[Group]:
        """Which unknowns are fixed, each term's values there, and those terms. Collective."""
        is_fixed, values_by_term = fixed_unknowns(space, self._model.fixed)
        groups = []
        for vector in (is_fixed.astype(float), *values_by_term.values()):
            groups.append(self._sums(vector[: space.halo.owned], owned_waves))
        return groups + [list(map(float, term)) for term in values_by_term if term]

    def _form(self, scheme: Scheme, space: Space, waves: Floats) -> list[Group]:
        """The energy of each wave, for two values of the inputs. Collective."""
        assemble = scheme.assembler(space, space)
        energies = []
        for value in (1, 2):
            matrix = assemble(self._inputs(scheme, value))
            energies.append(np.sum(waves.T * (matrix @ waves.T), axis=0))
        return total(self._grid.comm, energies).tolist()

    def _inputs(self, scheme: Scheme, value: float) -> InputValues:
        """A different number for each input, so that their places in the forms count."""
        model = self._model
        cells = self._grid.num_cells
        return InputValues(
            {
                k: np.full((cells, model.width(k, scheme)), value * (1 + k) ** 0.5)
                for k in model.sampled
            }
        )

    def _load(self, load: Load, space: Space, waves: Floats) -> list[Group]:
        """The groups of a load's integrals, forms, boundary values and offset. Collective."""
        groups = []
        for item in load.integrals:
            term, function, ball = item.term, item.integrand.function, item.integrand.support
            groups.append([*_label(item.monomial), float(_KINDS.index(term.kind))])
            if ball is not None:
                groups += [ball.centre.tolist(), [ball.radius], [term.weight]]
                groups.append([0 if term.component is None else term.component])
                continue
            points = item.probes(self._grid)
            with collective(self._grid.comm):
                values = np.tensordot(np.sqrt(1 + np.arange(function.size)), function(points), 1)
            values *= term.weight * self._grid.volumes[points.cells]
            groups.append(self._sums(values.ravel(), self._waves(points.x.reshape(3, -1))))
        for form in load.forms:
            bound = BoundTerm(form, space, CellCache(self._grid.num_cells))
            scheme = self._model.scheme(self._model.degree)
            groups.append(_label(form.monomial))
            input_values = [1, 2] if form.form.inputs else [1]
            for value in input_values:
                vector = space.halo.collect(bound.vector(space, self._inputs(scheme, value)))
                groups.append(self._sums(vector, waves))
        is_source = load is self._model.loads[0]  # its boundary values are the "Dirichlet data"
        if load.fixed and not is_source:
            _, values_by_term = fixed_unknowns(space, load.fixed)
            groups.append(self._sums(values_by_term[()][: space.halo.owned], waves))
        for summand in load.nonlinear:
            groups.append([-2.0, float(summand.is_maximum)])  # its label
            groups.append([self._nonlinear_value(summand, space, waves)])
        if load.offset is not None:
            groups.append([-1.0])  # the label of an offset
            groups += self._load(load.offset, space, waves)
        return groups

    def _nonlinear_value(self, term: NonlinearTerm, space: Space, waves: Floats) -> float:
        """A goal's summand for the first wave, with all numbers at their means. Collective."""
        model = self._model
        expressions = GridExpressions(model, space, model.degree, CellCache(self._grid.num_cells))
        inputs = self._inputs(model.scheme(model.degree), value=1)
        expressions.hold(np.zeros(model.derived.named), inputs, space.halo.spread(waves[0]))
        return float(np.nan_to_num(expressions.summand(term).value()))

    def __call__(self, parameters: int) -> Prints:
        """The numbers for a solution in `parameters` parameters. Collective."""
        fixed = self._fixed_parts
        coefficient = self._coefficient(self._model.in_view(parameters + 1))
        # A message names the first part that differs, and another mesh makes most of them differ.
        return {
            "mesh": fixed["mesh"],
            "distribution": law_groups(self._model, parameters + 1),
            "coefficient": coefficient,
            **fixed,
        }

    def _coefficient(self, num_parameters: int) -> list[Group]:
        """The groups of all inputs' terms in the first `num_parameters` parameters. Collective."""
        model = self._model
        input_terms = []
        for position, uncertain_input in enumerate(model.inputs):
            terms = list(uncertain_input.terms(num_parameters))
            self._integrate_new_terms(position, terms)
            input_terms += [_InputTerm(position, term) for term in terms]
        groups = []
        # Later modes come last, as a series may go on. Only a field's own need no label.
        for position, term in sorted(input_terms, key=lambda entry: last(entry.term)):
            has_named_parameter = len(term) > 0 and min(term) <= len(model.named.numbers)
            if has_named_parameter:
                groups.append([float(position), *map(float, term)])
            groups.append(self._term_groups[position, term])
        return groups

    def _integrate_new_terms(self, position: int, terms: list[Monomial]) -> None:
        """Keep the groups of those `terms` of one input that have none yet. Collective."""
        new_terms = [term for term in terms if (position, term) not in self._term_groups]
        if not new_terms:
            return
        grid = self._grid
        x = simplex.positions(grid.vertices, simplex.near_corners(grid.dim, 0.43))
        waves = self._waves(x).reshape(len(_WAVES), -1)
        with collective(grid.comm):
            points = Points(grid, np.arange(grid.num_cells), x)
            values_by_term = list(self._model.inputs[position].values(points, new_terms))
        for term, values in zip(new_terms, values_by_term, strict=True):
            self._term_groups[position, term] = self._sums((values * grid.volumes).ravel(), waves)


def _label(term: Monomial) -> Group:
    """A term's parameters, or 0 for the constant term."""
    return list(map(float, term)) if term else [0.0]


def law_groups(model: Uncertainty, parameters: int) -> list[Group]:
    """One for the law of each of the first parameters, and one for each correlation."""
    correlations = [[float(i), float(j), value] for i, j, value in model.copula.pairs]
    return [_law_group(law) for law in model.distributions(parameters)] + correlations


def _law_group(law: Distribution) -> Group:
    """What a law's recurrence does not tell of its extent, and then the start of the recurrence."""
    extent = []
    if law.spec["name"] == "lognormal":
        extent = [law.mean(), law.std()]
    elif law.is_tabulated:
        extent = law.at_normal([-3.0, -1.0, 0.0, 1.0, 3.0]).tolist()
    elif law.is_bounded():
        extent = list(law.support)
    return [*extent, *law.alpha[:4].tolist(), *law.beta[:4].tolist()]


def first_difference(stored: Prints, present: Prints) -> str | None:
    """The name of the first part that differs."""
    for name, groups in stored.items():
        if [len(group) for group in groups] != [len(group) for group in present[name]]:
            return name
        for old, new in zip(groups, present[name], strict=True):
            if np.abs(np.subtract(old, new)).max() > _TOLERANCE * np.abs([old, new]).max():
                return name
    return None
