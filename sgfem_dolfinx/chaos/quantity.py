"""The quantity of interest, corrected by its dual solution at each y."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from scipy import sparse

from ..arrays import Floats, Mask
from ..model import Model
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import Expansion
from ..stochastic.indices import Index
from ..stochastic.products import NEGLIGIBLE, Products, product_norms, significant
from .operator import Terms

_UNKEPT = 0.25  # as `NEGLIGIBLE`, for the final terms, whose number sets the time of sampling


@dataclass(frozen=True, eq=False)
class Correction:
    """Q~(y) = Q(u(y)) + r_y(z(y)) = `plain` + the sum of `pairings`[k, n] P_k P_n.

    Then Q - Q~ = B_y(e_u, e_z), so the product of the energy errors bounds E|Q - Q~|. It holds no
    mesh, and nothing in it is collective.
    """

    #: Q(u), with the goal value as its mean.
    plain: Expansion
    #: The k, for which the residual r_k is known, and the n, which z uses.
    rows: Sequence[Index]
    columns: Sequence[Index]
    #: r_k(z_n).
    pairings: sparse.coo_array
    laws: Sequence[Distribution]
    names: Sequence[str]
    #: See `checked_parameters`.
    required: int

    @cached_property
    def norms(self) -> Floats:
        """About those of the P_k P_n, for the entries of `pairings`."""
        pairs = (self.pairings.row, self.pairings.col)
        return product_norms(self.rows, self.columns, pairs, lambda m: self.laws[m - 1])

    def only(self, kept: Mask) -> "Correction":
        """The same with some entries of `pairings`."""
        pairs = self.pairings
        entries = (pairs.data[kept], (pairs.row[kept], pairs.col[kept]))
        return replace(self, pairings=sparse.coo_array(entries, pairs.shape))

    def extended(self, more: Sequence[Terms], model: Model, parameters: int) -> "Correction":
        """The same with further terms, whose entries come last; in at least so many parameters."""
        rows = [*self.rows, *(k for own, _ in more for k in own)]
        pairings = sparse.vstack([self.pairings, *(terms for _, terms in more)], format="coo")
        count = max(parameters, len(self.laws), *map(len, rows))
        laws, names = model.distributions(count), model.names(count)
        return replace(self, rows=rows, pairings=sparse.coo_array(pairings), laws=laws, names=names)

    @cached_property
    def leading(self) -> dict[Index, float]:
        """The coefficients of Q~ with the mean of z for z, but for the mean."""
        terms = dict(zip(self.plain.indices, self.plain.coefficients.tolist(), strict=True))
        own = self.pairings.col == 0
        for k, value in zip(self.pairings.row[own], self.pairings.data[own].tolist(), strict=True):
            terms[self.rows[k]] = terms.get(self.rows[k], 0.0) + value
        del terms[()]
        return terms

    @cached_property
    def rough_std(self) -> float:
        """The deviation of the `leading` terms, which costs no expansion."""
        return math.hypot(*self.leading.values())

    def expansion(self, error: float) -> Expansion:
        """Q~, without the terms that are negligible beside its `error` and its deviation."""
        scale = min(error, 0.05 * self.rough_std)
        kept = self.only(significant(self.pairings.data * self.norms, NEGLIGIBLE * scale))
        products = Products(self.laws)
        products.add(self.rows, self.columns, kept.pairings)
        terms = dict(zip(self.plain.indices, self.plain.coefficients.tolist(), strict=True))
        for index, value in sorted(
            products.terms(_UNKEPT * scale).items(), key=lambda t: sum(t[0])
        ):
            if index:  # the goal value has the correction's mean already
                terms[index] = terms.get(index, 0.0) + value
        values = list(terms.values())
        return Expansion(list(terms), values, self.laws, self.required, error, self.names)


@dataclass(frozen=True, eq=False)
class CorrectedQuantity:
    """A `correction` with its estimated `error`, and the part of that which is `rounding`."""

    correction: Correction
    error: float
    rounding: float

    @cached_property
    def expansion(self) -> Expansion:
        """Q~ in the chaos basis. Multiplying it out takes time, so most levels never do."""
        return self.correction.expansion(self.error).without_rounding(self.rounding)


def deviation_lost(correction: Correction, noise: float) -> float:
    """By how much independent `noise` raises the deviation."""
    return math.hypot(correction.rough_std, noise) - correction.rough_std
