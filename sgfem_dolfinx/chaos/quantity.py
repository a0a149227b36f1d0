"""The quantity of interest Q, corrected by its dual solution z at each y.

With the residual r_y(v) = F_y(v) - B_y(u(y), v) of the computed solution u,

    Q~(y) = Q(u(y)) + r_y(z(y)) = Q(u(y)) + sum_k sum_n r_k(z_n) P_k(y) P_n(y),

where r_k and z_n are chaos coefficients. Then Q - Q~ = B_y(e_u, e_z) for the errors e of the two
solutions, so the product of their energy errors bounds E|Q - Q~|.

An index is a tuple of degrees, and its length is the last parameter that it uses; `()` is the zero
index, whose coefficient is the mean. Nothing here holds a mesh, or is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..model import Model
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import Expansion
from ..stochastic.indices import Index
from ..stochastic.products import Products, product_norms, significant
from .operator import Terms


@dataclass(frozen=True, eq=False)
class Correction:
    """Q~ = `plain` + the sum of `pairings`[k, n] P_k P_n, before the products are expanded."""

    #: Q(u), with the goal value as its mean.
    plain: Expansion
    #: The k for which the residual r_k is known.
    rows: Sequence[Index]
    #: The n, which z uses. The zero index comes first.
    columns: Sequence[Index]
    #: r_k(z_n): (rows, columns).
    pairings: sparse.coo_array
    #: The distribution and the name of each parameter, from y_1 on.
    laws: Sequence[Distribution]
    names: Sequence[str]
    #: How many parameters a user must give to evaluate Q~; the later ones default to their means.
    required: int

    @cached_property
    def norms(self) -> Floats:
        """About the L2 norm of P_k P_n, for each stored entry of `pairings`."""
        pairs = (self.pairings.row, self.pairings.col)
        return product_norms(self.rows, self.columns, pairs, lambda m: self.laws[m - 1])

    def only(self, kept: Mask) -> "Correction":
        """A copy with only some of the stored entries of `pairings`."""
        pairings = self.pairings
        entries = (pairings.data[kept], (pairings.row[kept], pairings.col[kept]))
        return replace(self, pairings=sparse.coo_array(entries, pairings.shape))

    def extended(self, further: Sequence[Terms], model: Model, parameters: int) -> "Correction":
        """A copy with further terms, whose entries come last in `pairings`.

        It knows the laws of at least so many `parameters` of the `model`.
        """
        rows = list(self.rows)
        pairings = [self.pairings]
        for further_rows, coefficients in further:
            rows.extend(further_rows)
            pairings.append(coefficients)
        count = max(parameters, len(self.laws), *map(len, rows))
        return replace(
            self,
            rows=rows,
            pairings=sparse.coo_array(sparse.vstack(pairings, format="coo")),
            laws=model.distributions(count),
            names=model.names(count),
        )

    def _plain_coefficients(self) -> dict[Index, float]:
        """A new dict of the chaos coefficients of Q(u)."""
        return dict(zip(self.plain.indices, self.plain.coefficients.tolist(), strict=True))

    @cached_property
    def leading(self) -> dict[Index, float]:
        """The chaos coefficients of Q(u) + r(E z), except for its mean.

        These are the largest terms of Q~, and they need no expansion, as P_k P_0 = P_k.
        """
        coefficients = self._plain_coefficients()
        with_mean_of_z = self.pairings.col == 0
        rows = self.pairings.row[with_mean_of_z]
        values = self.pairings.data[with_mean_of_z].tolist()
        for row, value in zip(rows, values, strict=True):
            index = self.rows[row]
            coefficients[index] = coefficients.get(index, 0.0) + value
        del coefficients[()]
        return coefficients

    @cached_property
    def rough_std(self) -> float:
        """The standard deviation of the `leading` terms, a cheap guess at that of Q~."""
        return math.hypot(*self.leading.values())

    def expansion(self, error: float) -> Expansion:
        """Q~ in the chaos basis, without the terms that are negligible.

        They must be so both beside the estimated `error` of Q~, and beside its deviation.
        """
        accuracy = min(error, fitted.DEVIATION_ACCURACY * self.rough_std)
        kept = self.only(significant(self.pairings.data * self.norms, fitted.NEGLIGIBLE * accuracy))
        products = Products(self.laws)
        products.add(self.rows, self.columns, kept.pairings)
        expanded = products.terms(fitted.DROPPED_FROM_QUANTITY * accuracy)
        coefficients = self._plain_coefficients()
        for index in sorted(expanded, key=sum):  # by total degree
            if index != ():  # the goal value has the correction's mean already
                coefficients[index] = coefficients.get(index, 0.0) + expanded[index]
        indices, values = list(coefficients), list(coefficients.values())
        return Expansion(indices, values, self.laws, self.required, error, self.names)


@dataclass(frozen=True, eq=False)
class CorrectedQuantity:
    """Q~ with its accuracy, as a level hands it out."""

    correction: Correction
    #: The estimate of E|Q - Q~|.
    error: float
    #: The part of that estimate which is due to rounding.
    rounding: float

    @cached_property
    def expansion(self) -> Expansion:
        """Q~ in the chaos basis. Multiplying it out takes time, so most levels never do."""
        return self.correction.expansion(self.error).without_rounding(self.rounding)


def deviation_lost(correction: Correction, noise: float) -> float:
    """What the deviation s of Q~ lacks without independent terms of the deviation `noise`.

    That is sqrt(s^2 + noise^2) - s.
    """
    return math.hypot(correction.rough_std, noise) - correction.rough_std
