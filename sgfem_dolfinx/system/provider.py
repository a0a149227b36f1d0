"""What the reduced method and the loop need of a problem on one mesh:

    A(y) u = f(y),    Q(u) = L_y(u) + N_y(u) + an offset,    A(y)^T z = L_y + N_y'(u).

`ParametricSystem` provides it on meshes that can be refined, and `OwnSystem` on a script's own
space. The *solutions* are u and then each goal's z. Matrices, vectors and offsets are this rank's
contributions, over its owned and ghost unknowns, without boundary conditions. All is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues
from ..assembly.nonlinear_goals import Peak, Summand
from ..assembly.own_space import OwnSpace
from ..assembly.point_values import Holders, Piece
from ..assembly.space import Space
from ..errors import InputError
from ..linalg.cholesky import Cholesky
from ..linalg.direct import Direct
from ..linalg.mean_solver import Multigrid
from ..linalg.options import PetscOptions
from ..model.uncertainty import Uncertainty
from ..stochastic.monomials import Monomial


class Realisation(NamedTuple):
    """The linear part of the problem at one y."""

    matrix: sparse.csr_array
    #: f and each L; and the solutions' Dirichlet values: (solutions, local unknowns).
    loads: Floats
    boundary: Floats
    #: (goals,)
    offsets: Floats


class AffineTerms(NamedTuple):
    """The coefficient of each monomial in the centred parameters. `()` comes first.

    Log-normal fields are zero in them, and the copies of `Derived.copies` are at their means.
    """

    #: There may be many, so they are made one by one.
    matrices: Iterator[tuple[Monomial, sparse.csr_array]]
    #: For each solution; and for each goal.
    loads: Sequence[Mapping[Monomial, Floats]]
    offsets: Sequence[Mapping[Monomial, float]]


class Expressions(ABC):
    """The parts of a problem that are no short sums, as UFL expressions on one space."""

    holders: Holders
    #: The scalar functions in which numbers and space cannot be separated.
    inseparable: Sequence[Piece]
    #: By the number of each goal that has any, the summands of its N.
    nonlinear: Mapping[int, Sequence[Summand]]

    def __init__(self, model: Uncertainty) -> None:
        self._means = np.array([model.law(m + 1).mean() for m in range(model.derived.named)])

    def hold_fields(self, values: Mapping[int, Floats]) -> None:  # noqa: B027
        """Give the random fields these samples, by the inputs' numbers."""

    def hold(self, centred: Floats, inputs: InputValues, u: Floats) -> None:
        """Give the holders the values for one row of y - E y, and a solution's local unknowns."""
        for constant, mean, value in zip(self.holders.numbers, self._means, centred, strict=False):
            constant.value = mean + value
        self.hold_fields(inputs.values)
        assert self.holders.state is not None
        self.holders.state.x.array[:] = u

    def value(self, goal: int) -> float:
        """N(u) for what is held."""
        return sum(summand.value() for summand in self.nonlinear[goal])

    def peaks(self, goal: int) -> list[Peak | None]:
        """Where each summand has its maximum, for what is held."""
        return [summand.locate() for summand in self.nonlinear[goal]]

    def derivative(self, goal: int, peaks: Sequence[Peak | None]) -> Floats:
        """N'(u) for what is held, with each maximum at its peak: (local unknowns,)."""
        by_summand = zip(self.nonlinear[goal], peaks, strict=True)
        return np.sum([summand.derivative(peak) for summand, peak in by_summand], axis=0)


class System(ABC):
    """A problem on one mesh."""

    model: Uncertainty
    comm: MPI.Comm
    options: PetscOptions
    #: The space X.
    space: Space | OwnSpace
    #: Which local unknowns have no Dirichlet condition; and their number on all ranks.
    free: Mask
    num_free: int

    @property
    @abstractmethod
    def is_symmetric(self) -> bool:
        """Whether all A(y) are."""

    @property
    @abstractmethod
    def is_coercive(self) -> bool:
        """Whether the symmetric part of A_0, the matrix for the inputs' means, is positive."""

    @property
    @abstractmethod
    def mean(self) -> sparse.csr_array:
        """The inner product of X: that symmetric part if it is positive, or else a diagonal."""

    @property
    @abstractmethod
    def reference_matrix(self) -> sparse.csr_array:
        """A_0 itself."""

    @property
    @abstractmethod
    def reference(self) -> Cholesky | Multigrid | Direct:
        """Its solver. If it is not symmetric, that is a `Direct` one."""

    @property
    @abstractmethod
    def boundary_values(self) -> Sequence[Mapping[Monomial, Floats]]:
        """For each solution, its Dirichlet values on the local unknowns, by monomial."""

    @property
    @abstractmethod
    def expressions(self) -> Expressions | None:
        """Those on X; None if the problem has none."""

    @abstractmethod
    def affine_terms(self, parameters: int) -> AffineTerms:
        """Those in the first `parameters` parameters."""

    @abstractmethod
    def inputs_at(self, centred: Floats) -> list[InputValues]:
        """The values of the forms' inputs, for each row of y - E y, (points, parameters)."""

    @abstractmethod
    def _realised(self, centred: Floats, inputs: InputValues) -> Realisation:
        """`realised`, unchecked."""

    @abstractmethod
    def check_positive(self, matrix: sparse.csr_array) -> None:
        """Raise `InputError` unless a symmetric matrix is positive on the free unknowns."""

    @abstractmethod
    def release(self) -> None:
        """Free the solvers and the matrices; they come back if they are needed again."""

    def extreme_contrast(self) -> str | None:
        """If the materials differ so much that rounding matters, a sentence that says so."""
        return None

    @property
    def multipliers(self) -> Mask | None:
        """The local unknowns that act as Lagrange multipliers, as a pressure does; or None."""
        return None

    @property
    def nonlinear_goals(self) -> Sequence[int]:
        """The numbers of the goals that have an N."""
        return [] if self.expressions is None else list(self.expressions.nonlinear)

    def realised(self, centred: Floats, inputs: InputValues) -> Realisation:
        """The problem for one row of y - E y, and the inputs there."""
        realisation = self._realised(centred, inputs)
        arrays = [realisation.matrix.data, realisation.loads, realisation.offsets]
        if self.comm.allreduce(not all(np.isfinite(array).all() for array in arrays)):
            raise InputError(f"a form is not finite for {self.describe(centred)}")
        return realisation

    def describe(self, centred: Floats) -> str:
        """The named parameters in one row of y - E y, for a message. Not collective."""
        model = self.model
        values = [
            f"{model.parameters.name(m)} = {model.law(m).mean() + centred[m - 1]:.4g}"
            for m in range(1, model.derived.named + 1)
        ]
        return ", ".join(values) or "some of its inputs"

    def goal_not_finite(self, goal: int, centred: Floats) -> InputError:
        """The error for the goal of this number, and one row of y - E y. Not collective."""
        return InputError(
            f"the goal '{self.model.goals[goal]}' is not finite, for example for "
            f"{self.describe(centred)}. Look for a division by the solution, or its root or "
            "logarithm"
        )

    @cached_property
    def diagonal(self) -> Floats:
        """That of the inner product, summed over the ranks: (local unknowns,)."""
        sizes = np.abs(self.space.halo.summed(self.mean.diagonal()))
        return np.where(sizes > 0, sizes, 1.0)

    def direct_solver(self, matrix: sparse.csr_array) -> Direct:
        """One for any matrix on X. The caller must destroy it."""
        return Direct(self.space.halo, matrix, self.free, self.diagonal, self.options)


def symmetric_part(matrix: sparse.csr_array) -> sparse.csr_array:
    """(A + A^T) / 2. Not collective."""
    return sparse.csr_array((matrix + matrix.T) / 2)
