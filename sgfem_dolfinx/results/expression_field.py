"""An expression of the solution, such as a stress, as a function of space and parameters.

It is evaluated at the nodes of discontinuous elements. There DOLFINx gives the solution's
*features* once for each of its functions, and NumPy does the rest for all samples together.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..arrays import Floats, Ints
from ..assembly.point_values import Holders, PointValues
from ..mesh import simplex
from ..stochastic.points import Points
from ..surrogates.pointwise import Arguments, FieldTable, Pointwise
from .sampled_field import COST_OF_SORTING, VALUES_AT_ONCE, SampledField, points_for
from .solution_field import Summands

#: The inputs' numbers of some random fields, some cells and reference points -> the fields there.
FieldsAt = Callable[[Sequence[int], Ints, Floats], FieldTable]

_FEATURES_AT_ONCE = 2**21  # of one kind; this bounds the memory
_COST_OF_STEP = 20  # of a program, for one value, in multiplications of a matrix product


class ExpressionField(SampledField):
    """What `field_of` returns. All methods are collective, and work component by component.

    Each makes a discontinuous Function on the result's mesh, from samples of the parameters.
    """

    def __init__(
        self,
        *,
        name: str,
        expression: Expr,
        holders: Holders,
        degree: int,
        solution: Summands,
        fields_at: FieldsAt,
        centred: Callable[[Floats], Floats],
    ) -> None:
        #: It stands before the statistic in the names of the Functions.
        self.name = name
        self._holders = holders
        self._solution = solution
        self._fields_at = fields_at
        self._centred = centred
        mesh, shape = holders.mesh, expression.ufl_shape
        element = basix.ufl.element(
            "Lagrange", mesh.basix_cell(), degree, shape=shape or None, discontinuous=True
        )
        self._space = fem.functionspace(mesh, element)
        self._nodes = simplex.just_inside(element.basix_element.points)
        self._num_cells = mesh.topology.index_map(mesh.topology.dim).size_local
        components = [expression[index] for index in np.ndindex(shape)] if shape else [expression]
        self._components = [PointValues(part, holders, self._nodes) for part in components]

    def _points(self, samples: int | None) -> Points:
        solution = self._solution
        steps = sum(len(values.program.steps) for values in self._components)
        of_node = COST_OF_SORTING + steps * (_COST_OF_STEP + len(solution.functions) / 4)
        cost = solution.space.global_cells * len(self._nodes) * of_node + solution.cost
        return points_for(solution.laws, solution.directions, cost, samples)

    def _values_at(self, y: Floats) -> Iterator[Floats]:
        """The unknowns run over the components; within each over the cells, and then the nodes."""
        named = y[:, : len(self._holders.numbers)]
        arguments = Arguments(named, self._centred(y), self._solution.coordinates_at(y).T)
        functions = self._solution.space.halo.spread(self._solution.functions)
        num_batches = self._num_cells * len(self._nodes) * len(functions) // _FEATURES_AT_ONCE + 1
        for values in self._components:
            for cells in np.array_split(np.arange(self._num_cells), num_batches):
                fields = self._fields_at(values.field_inputs, cells, self._nodes)
                features = values.features_of(functions, cells)
                at_nodes = Pointwise(
                    program=values.program,
                    data=values.data(cells),
                    fields=fields,
                    features=features,
                )
                num_parts = len(at_nodes) * len(y) // VALUES_AT_ONCE + 1
                for nodes in np.array_split(np.arange(len(at_nodes)), num_parts):
                    yield at_nodes.only(nodes)(arguments).T

    def _function(self, values: Floats, name: str) -> fem.Function:
        function = fem.Function(self._space, name=f"{self.name}_{name}")
        by_node = function.x.array.reshape(-1, len(self._components))
        nodes = self._space.dofmap.list[: self._num_cells].ravel()
        by_node[nodes] = values.reshape(len(self._components), len(nodes)).T
        function.x.scatter_forward()
        return function

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The means and the variances, from one pass over the samples."""
        points = self._points(None)
        means, variances = [], []
        for values in self._values_at(points.y):
            means.append(values @ points.weights)
            variances.append((values - means[-1][:, None]) ** 2 @ points.weights)
        return np.concatenate(means), np.concatenate(variances)

    def mean(self) -> fem.Function:
        """Its mean."""
        means, _ = self._moments
        return self._function(means, "mean")

    def std(self) -> fem.Function:
        """Its standard deviation."""
        _, variances = self._moments
        return self._function(np.sqrt(variances), "std")

    def at(self, y: ArrayLike | Mapping[str, float]) -> fem.Function:
        """Its realisation.

        Args:
            y: One vector of parameters, or their values by name, as `Expansion` takes them.
        """
        parts = list(self._values_at(self._solution.checked(y)[None]))
        return self._function(np.concatenate(parts).ravel(), "realisation")

    def __repr__(self) -> str:
        return f"ExpressionField({self.name}, {self._solution.space.global_cells} cells)"
