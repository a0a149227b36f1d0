"""What a method offers so that other data can be tried with its solutions held fixed."""

from collections.abc import Callable
from typing import Protocol

from scipy import sparse

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..system.loads import LevelLoad
from ..system.parametric_system import ParametricSystem
from ..system.samples import Sampler


class FewColumns(Protocol):
    """The solutions in a few columns: their largest chaos coefficients, or their values at a few
    parameters. All is collective, and vectors are this rank's contribution."""

    @property
    def system(self) -> ParametricSystem:
        """The problem on the solutions' mesh."""

    @property
    def values(self) -> Floats:
        """u, and then each z: (solutions, columns, local unknowns)."""

    @property
    def energy_weights(self) -> Floats:
        """The weight of each column in a squared energy error: (solutions, columns)."""

    @property
    def goal_weights(self) -> Floats:
        """The weight of each column in a goal's squared error: (columns,)."""

    def load(self, load: LevelLoad) -> Floats:
        """A load in these columns: (columns, local unknowns of its space)."""

    def images(
        self, assemble: Callable[[InputValues], sparse.csr_array], samples: Sampler, values: Floats
    ) -> Floats:
        """A(y) times `values` (solutions, columns, unknowns), in the same shape.

        `assemble` gives the matrix on their space, for inputs that come from the `samples`.
        """

    def product(self, f: Floats, g: Floats) -> Floats:
        """f . g on each cell, (columns, cells), for two arrays (columns, cells, entries)."""

    def dual_residuals(self) -> Floats:
        """Each z's residual on the detail space: (goals, columns, its owned unknowns)."""
