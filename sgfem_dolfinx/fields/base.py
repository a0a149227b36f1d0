"""Affine fields: what all have in common, and those made of modes that the user gives.

An affine field is a(x, y) = a_0(x) + y_1 a_1(x) + y_2 a_2(x) + ... The functions of space a_m are
its *modes*, and the independent random variables y_m are its *parameters*.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from dolfinx.mesh import Mesh

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, LimitError, integer, number
from ..mesh.grid import Grid, starting_grid
from ..mesh.tags import TaggedMesh
from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS

#: What a user may give for a field's parameters: anything that `Distribution.of` takes, for all of
#: them; a list with one for each; or a callable of m.
GivenDistributions = object
#: One correlation length, or one for each axis.
GivenLengths = float | Sequence[float] | Floats

#: The range of correlation lengths whose squares and reciprocals are far from overflow.
_SHORTEST_LENGTH = 1e-30
_LONGEST_LENGTH = 1e30


class AffineField(ABC):
    """A random coefficient. The functions of `sgfem_dolfinx.fields` make them."""

    def __init__(self, mean: Data, num_modes: int | None, distribution: GivenDistributions) -> None:
        #: The term a_0 that no parameter multiplies.
        self.mean = mean
        #: The number of modes; None for infinitely many. For a field from `covariance` that is not
        #: cut, it grows as runs need further modes.
        self.num_modes = num_modes
        #: The distributions that have been made so far, by m.
        self._laws: dict[int, Distribution] = {}
        #: m -> what describes the distribution of y_m, for those that have not.
        self._law_of: Callable[[int], object]
        if isinstance(distribution, list | tuple):
            if num_modes is None or len(distribution) < num_modes:
                needed = "infinitely many" if num_modes is None else num_modes
                raise InputError(
                    f"{len(distribution)} distributions are given for {needed} modes; "
                    "give one for each, or one for all"
                )
            self._laws = {m: Distribution.of(law) for m, law in enumerate(distribution, 1)}
            self._law_of = _no_distribution
        elif callable(distribution) and not hasattr(distribution, "cdf"):  # SciPy's are callable
            self._law_of = distribution
        else:
            common_law = Distribution.of(distribution)
            self._law_of = lambda m: common_law

    def distribution(self, m: int) -> Distribution:
        """The distribution of y_m.

        Args:
            m: The parameter's number: 1, 2, ...
        """
        if m not in self._laws:
            self._laws[m] = Distribution.of(self._law_of(m))
        return self._laws[m]

    def mode(self, m: int) -> Data:
        """The function of space a_m.

        Args:
            m: The mode's number: 1, 2, ..., `num_modes`.
        """
        highest = np.inf if self.num_modes is None else self.num_modes
        return self._mode(integer("m", m, 1, highest))

    @abstractmethod
    def _mode(self, m: int) -> Data:
        """The function of space a_m, for an m that has been checked."""

    def variance_share(self, modes: int | None = None) -> float:
        """For a Karhunen-Loève expansion, the fraction of the variance that its first modes hold.

        Args:
            modes: How many modes to count. The default is `num_modes`.
        """
        raise InputError("only Karhunen-Loève expansions know the variance that they leave out")

    def __repr__(self) -> str:
        mean = f"mean={self.mean:.4g}" if isinstance(self.mean, int | float) else "mean varies"
        if self.num_modes is None:
            return f"AffineField({mean}, infinitely many modes)"
        return f"AffineField({mean}, num_modes={self.num_modes})"


def _no_distribution(m: int) -> None:
    raise InputError(f"the list of distributions has none for parameter {m}")


class GivenModes(AffineField):
    """A field whose modes the user gives: as a list, or endlessly as a callable of m."""

    def __init__(
        self,
        mean: Data,
        modes: Sequence[Data] | Callable[[int], Data],
        distribution: GivenDistributions,
    ) -> None:
        self._modes: tuple[Data, ...] | Callable[[int], Data]
        if callable(modes):
            self._modes = modes
            num_modes = None
        else:
            if not isinstance(modes, list | tuple | np.ndarray):
                raise InputError(f"modes must be a list or a callable of m, not {modes!r:.60}")
            if len(modes) > MAX_PARAMETERS:
                raise LimitError(f"a field may have at most {MAX_PARAMETERS:,} listed modes")
            self._modes = tuple(modes)
            num_modes = len(modes)
        super().__init__(mean, num_modes, distribution)

    def _mode(self, m: int) -> Data:
        if not callable(self._modes):
            return self._modes[m - 1]
        try:
            return self._modes(m)
        except TypeError as error:
            raise InputError(
                f"modes was called with the mode's number {m}, and failed: {error}. "
                "A single function of x goes in a list"
            ) from error


class Series(AffineField):
    """A field whose modes decay, and are cheaper to evaluate together than one by one."""

    #: The most modes that belong to the problem; `num_modes` may grow up to it. None: no end.
    limit: int | None = None
    #: Whether the user chose that limit, so that further modes are no part of the problem.
    is_cut = False

    def left_out(self, modes: int) -> Floats | None:
        """The variance past the first 0, 1, ..., `modes` modes, as a mean over the domain.

        None if the field does not know its covariance.
        """
        return None

    def variance(self, x: Floats) -> Floats | None:
        """That of all modes at points (3, ...), cut or not; None as for `left_out`."""
        return None

    @abstractmethod
    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        """a_m(x) for each m in turn; x has shape (3, ...)."""

    def _mode(self, m: int) -> Data:
        return lambda x: next(self.values(np.asarray(x, dtype=np.float64), [m]))


def affine(
    mean: Data,
    modes: Sequence[Data] | Callable[[int], Data],
    *,
    distribution: GivenDistributions = "uniform",
) -> AffineField:
    """a(x, y) = mean(x) + y_1 modes[0](x) + y_2 modes[1](x) + ...

    Args:
        mean: A function of space.
        modes: A list of functions of space, in any order of importance. Or, for infinitely many
            of decaying size, a callable that returns a_m for m = 1, 2, ...; then y_m - E[y_m]
            multiplies a_m, so that the parameters not in use add nothing to the mean.
        distribution: Anything that `Distribution.of` takes, for all parameters; a list with one
            for each; or a callable of m.
    """
    return GivenModes(mean, modes, distribution)


def domain_of(mesh: Mesh | TaggedMesh) -> Grid:
    """The grid of a field's domain. Collective."""
    bare = mesh.mesh if isinstance(mesh, TaggedMesh) else mesh
    if isinstance(bare, Mesh) and bare.topology.cell_name() not in ("triangle", "tetrahedron"):
        raise InputError(
            f"a random field needs triangles or tetrahedra, not {bare.topology.cell_name()} cells. "
            "On those, write it as a sum of uncertain Constants times Functions"
        )
    return starting_grid(mesh)


def lengths_of(correlation_length: GivenLengths, dim: int) -> Floats:
    """One positive correlation length for each axis."""
    lengths: list[object]
    if isinstance(correlation_length, list | tuple | np.ndarray):
        lengths = list(correlation_length)
    else:
        lengths = [correlation_length] * dim
    if len(lengths) != dim:
        raise InputError(f"correlation_length must be one number or {dim}, not {len(lengths)}")
    return np.array(
        [
            number("correlation_length", length, _SHORTEST_LENGTH, _LONGEST_LENGTH)
            for length in lengths
        ]
    )
