"""Numbers that tell problems apart."""

from functools import cached_property

import numpy as np

from ...arrays import Floats
from ...assembly.loads import Load
from ...assembly.space import Space, fixed_unknowns
from ...data.functions import Points
from ...mesh import simplex
from ...model import Model
from ...parallel import collective, total
from ..record import Prints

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
        self._modes: list[list[float]] = []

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
        ones = np.ones((grid.num_cells, scheme.projection.shape[1]))
        energies = [np.sum(waves.T * (assemble(0, a * ones) @ waves.T), axis=0) for a in (1, 2)]
        source, *goal = (self._load(load, space, waves[:, :owned]) for load in model.loads)
        cells = self._sums(grid.volumes, self._waves(grid.vertices.mean(axis=1).T))
        return {
            "mesh": [[float(grid.global_cells)], self._box.ravel().tolist(), cells],
            "degree or shape": [[float(model.degree), *map(float, model.shape)]],
            "Dirichlet data": [
                self._sums(1.0 * values[:owned], waves[:, :owned])
                for values in fixed_unknowns(space, model.fixed)
            ],
            "form": total(grid.comm, energies).tolist(),
            "source": source,
            "goal": goal[0] if goal else [],
        }

    def _load(self, load: Load, space: Space, waves: Floats) -> list[list[float]]:
        groups = []
        for item in load.integrals:
            term, function, ball = item.term, item.integrand.function, item.integrand.support
            groups.append([float(term.parameter), float(_KINDS.index(term.kind))])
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
            vector = space.halo.collect(form.vector(space))
            groups += [[float(form.term.parameter)], self._sums(vector, waves)]
        return groups

    def __call__(self, parameters: int) -> Prints:
        """The numbers for a solution in `parameters` parameters. Collective."""
        model, grid = self._model, self._grid
        fixed, modes = self._fixed_parts, model.coefficient.modes(model.in_view(parameters + 1))
        if len(modes) > len(self._modes):
            x = simplex.positions(grid.vertices, simplex.near_corners(grid.dim, 0.43))
            waves = self._waves(x).reshape(len(_WAVES), -1)
            with collective(grid.comm):
                points = Points(grid, np.arange(grid.num_cells), x)
                values = list(model.coefficient.values(points, modes[len(self._modes) :]))
            self._modes += [self._sums((a * grid.volumes).ravel(), waves) for a in values]
        laws = model.distributions(parameters + 1)
        recurrences = [
            [*(d.support if d.is_bounded() else ()), *d.alpha[:4].tolist(), *d.beta[:4].tolist()]
            for d in laws
        ]
        random = {"distribution": recurrences, "coefficient": self._modes[: len(modes)]}
        return {"mesh": fixed["mesh"], **random, **fixed}


def first_difference(stored: Prints, present: Prints) -> str | None:
    """The name of the first part that differs."""
    for name, groups in stored.items():
        if [len(group) for group in groups] != [len(group) for group in present[name]]:
            return name
        for old, new in zip(groups, present[name], strict=True):
            if np.abs(np.subtract(old, new)).max() > _TOLERANCE * np.abs([old, new]).max():
                return name
    return None
