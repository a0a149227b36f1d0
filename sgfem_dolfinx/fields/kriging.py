"""Simple kriging: a field e with the mean 0 and the covariance k, given its values d at points X.

With K = k(X, X) and the diagonal matrix N of the noise's variances,

    E e(x) = k(x, X) (K + N)^-1 d,    Cov(e(x), e(x')) = k(x, x') - k(x, X) (K + N)^-1 k(X, x').

A field is held at the nodes of a lattice, and interpolation between those would round off what has
been measured. So the few nodes round each point are moved, as little as will do, until the
interpolant takes e's own value there. Nothing here is collective.
"""

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..errors import InputError, place
from .eigenmodes import CovarianceMatrix
from .kernels import Kernel, between
from .lattice import Lattice
from .measurements import Measurements

#: No combination of measurements is taken as more certain than this share of the largest variance.
_LEAST_VARIANCE = 1e-11


class Kriging:
    """The field e on a lattice, given some measurements of it.

    Raises:
        InputError: The measurements contradict each other.
    """

    def __init__(self, kernel: Kernel, lattice: Lattice, measurements: Measurements) -> None:
        self._lattice = lattice
        self._measurements = measurements
        x = measurements.x
        #: K; and k(X, nodes).
        self._among_points = between(kernel, x, x)
        self._with_nodes = between(kernel, x, lattice.nodes())
        variances, directions = np.linalg.eigh(self._among_points + np.diag(measurements.noise**2))
        #: The eigenvalues of K + N, and a matrix W with W^T W = (K + N)^-1.
        self._variances = np.maximum(variances, _LEAST_VARIANCE * self._among_points.max())
        self._whitening = (directions / np.sqrt(self._variances)).T
        #: What the user should be told of the measurements.
        self.warnings = [*self._check_plausible(), *self._check_in_reach()]

        self._hats = sparse.diags(1.0 * lattice.covers(x)) @ lattice.hats(x)
        overlaps, pairs = np.linalg.eigh((self._hats @ self._hats.T).toarray())
        are_apart = overlaps > fitted.POINTS_APART_ON_LATTICE
        self._inverse_overlaps = pairs[:, are_apart] / overlaps[are_apart] @ pairs[:, are_apart].T
        factors = self._solved(measurements.values)
        self._mean = self._through(factors @ self._with_nodes, factors @ self._among_points)

    def _solved(self, values: Floats) -> Floats:
        """(K + N)^-1 times values at the points."""
        return self._whitening.T @ (self._whitening @ values)

    def _through(self, at_nodes: Floats, at_points: Floats) -> Floats:
        """The least change of values at the nodes whose interpolant has those at the points."""
        gaps = at_points - self._hats @ at_nodes
        return at_nodes + self._hats.T @ (self._inverse_overlaps @ gaps)

    def mean(self, x: Floats) -> Floats:
        """E e at points (3, n)."""
        return self._lattice.hats(x) @ self._mean

    def matrix(self, prior: CovarianceMatrix) -> CovarianceMatrix:
        """The covariance of the moved nodes, from that of the nodes before any measurement."""

        def product(vector: Floats) -> Floats:
            # The transpose of `_through` splits the vector between the nodes and the points.
            of_points = self._inverse_overlaps @ (self._hats @ vector)
            of_nodes = vector - self._hats.T @ of_points
            at_points = self._with_nodes @ of_nodes + self._among_points @ of_points
            factors = of_points - self._solved(at_points)
            return self._through(
                at_nodes=prior.product(of_nodes) + factors @ self._with_nodes,
                at_points=self._with_nodes @ of_nodes + self._among_points @ factors,
            )

        at_nodes = self._variance_left(prior.diagonal, self._with_nodes)
        at_points = self._variance_left(self._among_points.diagonal(), self._among_points)
        rounding = _LEAST_VARIANCE * np.sum(self._lattice.weights * prior.diagonal)
        return CovarianceMatrix(product, at_nodes, self._through(at_nodes, at_points), rounding)

    def _variance_left(self, prior: Floats | float, covariances: Floats) -> Floats:
        """Var e at some places, from their `prior` variance and k(X, places)."""
        return np.maximum(prior - np.sum((self._whitening @ covariances) ** 2, axis=0), 0)

    def _check_plausible(self) -> list[str]:
        """W d has independent standard normal entries, if the field could have given the data."""
        points, values, _ = self._measurements
        surprises = np.abs(self._whitening @ values)
        worst = int(surprises.argmax())
        if surprises[worst] <= fitted.IMPLAUSIBLE_MEASUREMENT:
            return []
        is_contrast = self._variances[worst] < fitted.CLOSE_MEASUREMENTS * self._among_points.max()
        if is_contrast and len(values) > 1:
            first, second = sorted(np.argsort(-np.abs(self._whitening[worst]))[:2])
            raise InputError(
                f"the measurements at {place(points[first])} and {place(points[second])} differ by "
                "more than the kernel allows for points so close. Give more noise, a shorter "
                "correlation_length or a rougher kernel"
            )
        farthest = int(np.argmax(np.abs(values)))
        return [
            f"the measurements do not fit the field: some are {surprises[worst]:.0f} deviations "
            f"from what it expects, and that at {place(points[farthest])} lies farthest from its "
            "mean. Check their units, and the field's mean and deviation"
        ]

    def _check_in_reach(self) -> list[str]:
        in_domain = self._lattice.weights > 0
        influences = np.abs(self._with_nodes[:, in_domain]).max(axis=1)
        is_far = influences < fitted.UNFELT_MEASUREMENT * self._among_points.diagonal()
        if not is_far.any():
            return []
        where = place(self._measurements.points[is_far.argmax()])
        return [
            f"{is_far.sum()} measurement(s), such as that at {where}, are too far from the domain "
            "to have any effect; check their coordinates"
        ]
