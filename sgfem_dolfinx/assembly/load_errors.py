"""How far a load's vectors may be from its data, cell by cell.

A *load* is a source or a goal L(v), ready for assembly. Its vectors miss two things that no detail
function can reveal: the error of quadrature, and data that varies faster than the polynomials on a
cell. The safeguard "blind spots" turns both into errors of the solution and of the goal.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class LoadErrors:
    """Three sizes for each cell T, each of shape (cells,).

    With L_T the load's integral over T, and Q_T what quadrature makes of it,

        |L_T(v) - Q_T(v)| is about at most  value_defect max_T |v| + variation_defect osc_T v,

    where osc_T v = max_T v - min_T v.
    """

    #: |L_T(1) - Q_T(1)|: the quadrature error per unit of v.
    value_defect: Floats
    #: The greatest |L_T(v) - Q_T(v)| for |v| <= 1/2: the error per unit of v's variation.
    variation_defect: Floats
    #: |T| ||f - P f||^2, in L2(T). Here f is the load's density, and P projects on the polynomials
    #: that the detail functions are made of. For a flux, it is over the square of T's width.
    roughness: Floats

    @staticmethod
    def zeros(num_cells: int) -> "LoadErrors":
        """No errors at all."""
        return LoadErrors(np.zeros(num_cells), np.zeros(num_cells), np.zeros(num_cells))

    @staticmethod
    def of_element_vectors(errors: Floats) -> "LoadErrors":
        """The sizes if the element vectors are off by e, of shape (cells, nodes, components).

        value_defect = sum_k |sum_i e_ik|,
        variation_defect = sum_ik |e_ik| / 2,
        roughness = (sum_ik |e_ik|)^2.
        """
        absolute_sum = np.abs(errors).sum(axis=(1, 2))
        return LoadErrors(
            value_defect=np.abs(errors.sum(axis=1)).sum(axis=1),
            variation_defect=absolute_sum / 2,
            roughness=absolute_sum**2,
        )

    def __add__(self, other: "LoadErrors") -> "LoadErrors":
        return LoadErrors(
            value_defect=self.value_defect + other.value_defect,
            variation_defect=self.variation_defect + other.variation_defect,
            roughness=self.roughness + other.roughness,
        )

    def scaled(self, factor: float) -> "LoadErrors":
        """The errors of `factor` times the load."""
        return self.times(defect=abs(factor), variance=factor**2)

    def times(self, *, defect: Floats | float, variance: Floats | float) -> "LoadErrors":
        """Turn the errors per unit of a function in the load into those that the function causes.

        Args:
            defect: By cell, the error of that function's mean. It multiplies both defects.
            variance: By cell, the mean square of what polynomials miss of that function. It
                multiplies the roughness.
        """
        return LoadErrors(
            value_defect=defect * self.value_defect,
            variation_defect=defect * self.variation_defect,
            roughness=variance * self.roughness,
        )
