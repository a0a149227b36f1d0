"""Numbers that tell problems apart."""

from functools import cached_property

import numpy as np

from ...arrays import Floats
from ...assembly.assemblers import InputValues
from ...assembly.form_terms import BoundTerm
from ...assembly.loads import Load
from ...assembly.scheme import Scheme
from ...assembly.space import Space, fixed_unknowns
from ...data.functions import Points
from ...mesh import simplex
from ...mesh.grid import NODES
from ...mesh.refinement import CellCache
from ...model import Model
from ...parallel import collective, total
from ...stochastic.distributions import Distribution
from ...stochastic.monomials import Monomial, last
from ..kept_level import Prints

_WAVES = np.array([[1.3, 2.9, 0.7], [-4.1, 1.7, 3.1], [9.7, -7.3, 5.3]])
_KINDS = ("density", "flux", "boundary", "boundary_mean", "point")
_TOLERANCE = 1e-7  # computed modes repeat to about 1e-9 on another machine


class Fingerprint:
    """Integrals of a problem's data against a few waves, on the starting mesh.

    Callables cannot be stored or compared, but these can, on any number of ranks. Stored results
    hold them, so they must never change: they use fixed points, and none of the solver's rules.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._grid = model, model.grid
        self._terms: dict[tuple[int, Monomial], list[float]] = {}

    @cached_property
    def _box(self) -> Floats:
        return self._grid.box()

    def _waves(self, x: Floats) -> Floats:
        """(waves, ...) at points (3, ...)."""
        dim = self._grid.dim
        scaled = (x[:dim].T - self._box[0]) / np.ptp(self._box, axis=0)
        return 1.5 + np.cos(scaled @ _WAVES[:, :dim].T + 0.4).T

    def _sums(self, values: Floats, waves: Floats) -> list[float]:
        return total(self._grid.comm, [*(waves @ values), np.abs(values).sum()]).tolist()

    @cached_property
    def _fixed_parts(self) -> Prints:
        model, grid = self._model, self._grid
        scheme = model.scheme(model.degree)
        space = scheme.space(grid)
        at_nodes = self._waves(space.function_space.tabulate_dof_coordinates().T)
        waves = np.kron(at_nodes, np.sqrt(1 + np.arange(space.block)))
        assemble, owned = scheme.assembler(space, space), space.halo.owned
        inputs = [self._inputs(scheme, a) for a in (1, 2)]
        energies = [np.sum(waves.T * (assemble(own) @ waves.T), axis=0) for own in inputs]
        source, *goals = (self._load(load, space, waves[:, :owned]) for load in model.loads)
        fixed, values = fixed_unknowns(space, model.fixed)
        cells = self._sums(grid.volumes, self._waves(grid.vertices.mean(axis=1).T))
        shape = [[float(grid.global_cells)], self._box.ravel().tolist(), cells]
        if (nodes := grid.data.get(NODES)) is not None:
            bulges = np.linalg.norm(
                nodes - simplex.basis(grid.dim, 2).nodes @ grid.vertices, axis=2
            )
            shape.append(self._sums(bulges.ravel(), self._waves(nodes.reshape(-1, grid.dim).T)))
        return {
            "mesh": shape,
            "degree or shape": [[float(model.degree), *map(float, model.shape)]],
            "Dirichlet data": [
                *(
                    self._sums(1.0 * own[:owned], waves[:, :owned])
                    for own in (fixed, *values.values())
                ),
                *([*map(float, term)] for term in values if term),
            ],
            "form": total(grid.comm, energies).tolist(),
            "source": source,
            "goal": [group for n, goal in enumerate(goals) for group in [[float(n)]][:n] + goal],
        }

    def _inputs(self, scheme: Scheme, value: float) -> InputValues:
        """A different number for each input, so that their places in the forms count."""
        model, cells = self._model, self._grid.num_cells
        return InputValues(
            {
                k: np.full((cells, model.width(k, scheme)), value * (1 + k) ** 0.5)
                for k in model.sampled
            }
        )

    def _load(self, load: Load, space: Space, waves: Floats) -> list[list[float]]:
        groups = []
        for item in load.integrals:
            term, function, ball = item.term, item.integrand.function, item.integrand.support
            groups.append([*map(float, item.monomial or [0]), float(_KINDS.index(term.kind))])
            if ball is not None:
                groups += [ball.centre.tolist(), [ball.radius], [term.weight]]
                groups.append([term.component or 0])
                continue
            points = item.probes(self._grid)
            with collective(self._grid.comm):
                values = np.tensordot(np.sqrt(1 + np.arange(function.size)), function(points), 1)
            values *= term.weight * self._grid.volumes[points.cells]
            groups.append(self._sums(values.ravel(), self._waves(points.x.reshape(3, -1))))
        for form in load.forms:
            bound, scheme = (
                BoundTerm(form, space, CellCache(self._grid.num_cells)),
                self._model.scheme(self._model.degree),
            )
            groups.append([*map(float, form.monomial or [0])])
            for value in (1, 2)[: 1 + bool(form.form.inputs)]:
                vector = space.halo.collect(bound.vector(space, self._inputs(scheme, value)))
                groups.append(self._sums(vector, waves))
        if load.fixed and load is not self._model.loads[0]:
            groups.append(
                self._sums(fixed_unknowns(space, load.fixed)[1][()][: space.halo.owned], waves)
            )
        return groups + (
            [] if load.offset is None else [[-1.0], *self._load(load.offset, space, waves)]
        )

    def __call__(self, parameters: int) -> Prints:
        """The numbers for a solution in `parameters` parameters. Collective."""
        model, grid = self._model, self._grid
        fixed, count = self._fixed_parts, model.in_view(parameters + 1)
        keys = [(k, term) for k, a in enumerate(model.inputs) for term in a.terms(count)]
        for k in sorted({k for k, term in keys if (k, term) not in self._terms}):
            terms = [term for j, term in keys if j == k and (k, term) not in self._terms]
            x = simplex.positions(grid.vertices, simplex.near_corners(grid.dim, 0.43))
            waves = self._waves(x).reshape(len(_WAVES), -1)
            with collective(grid.comm):
                values = list(
                    model.inputs[k].values(Points(grid, np.arange(grid.num_cells), x), terms)
                )
            for term, a in zip(terms, values, strict=True):
                self._terms[k, term] = self._sums((a * grid.volumes).ravel(), waves)
        laws = model.distributions(parameters + 1)
        recurrences = [[*_extent(d), *d.alpha[:4].tolist(), *d.beta[:4].tolist()] for d in laws]
        # Later modes come last, as a series may go on. Only a field's own need no label.
        groups: list[list[float]] = []
        for k, term in sorted(keys, key=lambda key: last(key[1])):
            is_labelled = term and term[0] <= len(model.named.numbers)
            groups += [[float(k), *map(float, term)]] * bool(is_labelled) + [self._terms[k, term]]
        random = {"distribution": recurrences, "coefficient": groups}
        return {"mesh": fixed["mesh"], **random, **fixed}


def _extent(law: Distribution) -> tuple[float, ...]:
    """What the recurrence does not tell."""
    if law.spec["name"] == "lognormal":
        return law.mean(), law.std()
    return law.support if law.is_bounded() else ()


def first_difference(stored: Prints, present: Prints) -> str | None:
    """The name of the first part that differs."""
    for name, groups in stored.items():
        if [len(group) for group in groups] != [len(group) for group in present[name]]:
            return name
        for old, new in zip(groups, present[name], strict=True):
            if np.abs(np.subtract(old, new)).max() > _TOLERANCE * np.abs([old, new]).max():
                return name
    return None
