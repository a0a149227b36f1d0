"""A load on one grid, as a polynomial in the parameters y whose coefficients are vectors.

A *load* is a linear functional, the source or a goal:

    L_y(v) = sum_t t(y) L_t(v).

A *term* t is a monomial in the centred parameters y_m - E y_m, with `()` for the constant 1. The
parameters enter through the load's data, and through the *inputs*, the random fields and numbers
that its UFL forms hold. A series gives it endlessly many terms, which are assembled on demand.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..assembly.detail import Detail, Subdivision
from ..assembly.form_terms import BoundTerm
from ..assembly.loads import Load
from ..assembly.space import Layout, Space, fixed_unknowns
from ..mesh.refinement import CellCache
from ..parallel import largest, total
from ..stochastic.coupling import Laws
from ..stochastic.monomials import Monomial, added, fixed
from .samples import Sampler

_ROUNDING = 1e-12  # of a vector's largest entry


@dataclass
class _Assembled:
    """The vectors L_t on one space, as far as they have been assembled and kept."""

    layout: Layout
    vectors: dict[Monomial, Floats]
    #: They hold the inputs' terms in this many leading parameters.
    parameters: int = 0


class LevelLoad:
    """The vectors of L_y, and the boundary values of the solution that goes with it.

    A vector is this rank's contribution, over its owned and ghost unknowns. All is collective.

    Args:
        load: The functional.
        space: The finite element space X.
        detail: The detail space, if the estimator needs the load on it.
        subdivision: How a cell is divided for the detail functions.
        cache: The integrals over cells that are known already.
        law: m -> the distribution of y_m.
        samples: The inputs' values. Without them, the load's forms must hold no inputs.
    """

    def __init__(
        self,
        load: Load,
        space: Space,
        detail: Detail | None,
        subdivision: Subdivision,
        cache: CellCache,
        law: Laws,
        samples: Sampler | None = None,
    ) -> None:
        self.space = space
        self.law = law
        self.samples = samples
        #: X, and then the detail space if there is one.
        self.layouts: list[Layout] = [space] if detail is None else [space, detail.layout]
        mean_inputs = typical_inputs = InputValues({})
        if samples is not None and any(term.form.inputs for term in load.forms):
            mean_inputs = samples.mean
            typical_inputs = samples.at_one_deviation
        #: The load with its forms' inputs at their means.
        self.at_mean = load.assemble(
            space,
            detail,
            subdivision,
            cache,
            mean_inputs=mean_inputs,
            typical_inputs=typical_inputs,
        )
        #: By term, its solution's values on the local unknowns, where those are fixed.
        self.boundary: dict[Monomial, Floats] = {}
        if load.fixed:
            _, self.boundary = fixed_unknowns(space, load.fixed)
        #: A goal's part that does not depend on the solution, as a functional to apply to v = 1.
        self.offset: LevelLoad | None = None
        if load.offset is not None:
            self.offset = LevelLoad(
                load.offset, space, detail, subdivision, cache=cache, law=law, samples=samples
            )
        #: The load's forms that hold inputs.
        self.varying = [form for form in self.at_mean.forms if form.term.form.inputs]
        #: Whether it has terms beyond those of any finite set of parameters and degrees.
        self.has_infinitely_many_terms: bool = self._holds_endless_input() or (
            self.offset is not None and self.offset.has_infinitely_many_terms
        )
        self._on_space = _Assembled(space, dict(self.at_mean.on_space))
        self._on_detail: _Assembled | None = None
        if detail is not None and self.at_mean.on_detail is not None:
            self._on_detail = _Assembled(detail.layout, dict(self.at_mean.on_detail))

    def _holds_endless_input(self) -> bool:
        """Whether one of its forms holds a series, or a field that is no polynomial in y."""
        if self.samples is None:
            return False
        model = self.samples.model
        inputs = {k for form in self.varying for k in form.term.form.inputs}
        return any(k in model.spectrum.series or not model.inputs[k].is_polynomial for k in inputs)

    def as_multiple_of(self, other: "LevelLoad") -> float | None:
        """The c for which this is c times the other load on X; None if there is none.

        Its solution is then c times the other's. Only loads that are certain are compared.
        """
        comm, halo = self.space.comm, self.space.halo
        vectors = []
        for load in (self, other):
            has_boundary_values = any(largest(comm, values) for values in load.boundary.values())
            if has_boundary_values or load.varying or list(load.terms(0)) != [()]:
                return None
            vectors.append(halo.collect(load.terms(0)[()].copy()))
        this, that = vectors
        product, square = total(comm, [this @ that, that @ that])
        factor = product / square if square > 0 else 0.0
        is_multiple = largest(comm, this - factor * that) < _ROUNDING * largest(comm, this)
        return float(factor) if is_multiple else None

    def terms(self, parameters: int, *, on_detail: bool = False) -> dict[Monomial, Floats]:
        """t -> L_t, for at least the terms in the first `parameters` parameters. They are kept.

        The vectors are on X, or on the detail space. A log-normal field stands at its mean.
        """
        kept = self._kept(on_detail)
        highest = self._with_listed(parameters)
        missing = range(kept.parameters + 1, highest + 1)
        new_vectors = self._assembled(kept.layout, missing, keep_samples=True)
        kept.vectors = added([kept.vectors, new_vectors])
        kept.parameters = max(kept.parameters, highest)
        return kept.vectors

    def unkept_terms(
        self, lowest: int, highest: int, *, on_detail: bool = False
    ) -> dict[Monomial, Floats]:
        """t -> L_t, for at least the terms whose last parameter lies from `lowest` to `highest`.

        Unlike `terms` it keeps nothing new, so it can walk through very many modes.
        """
        kept = self._kept(on_detail)
        missing = range(max(kept.parameters + 1, lowest), self._with_listed(highest) + 1)
        return added([kept.vectors, self._assembled(kept.layout, missing, keep_samples=False)])

    def _kept(self, on_detail: bool) -> _Assembled:
        if not on_detail:
            return self._on_space
        assert self._on_detail is not None, "the load was made without a detail space"
        return self._on_detail

    def _with_listed(self, parameters: int) -> int:
        """A number of parameters, raised to take in those that a run always has in view."""
        if self.samples is None:
            return parameters
        return max(parameters, self.samples.model.in_view(0))

    def _assembled(
        self, layout: Layout, parameters: range, keep_samples: bool
    ) -> dict[Monomial, Floats]:
        """What the forms' inputs add to L_t, for the t whose last parameter is among these."""
        if len(parameters) == 0:
            return {}
        summands = []
        for form in self.varying:
            assert self.samples is not None and isinstance(layout, Space)
            products = form.term.form.products
            for term, derivatives in self.samples.derivatives(products, parameters, keep_samples):
                summands += [{term: form.vector(layout, inputs)} for inputs in derivatives]
        return added(summands)

    def forms_with(self, k: int) -> list[BoundTerm]:
        """The load's forms that hold input k."""
        return [form for form in self.varying if k in form.term.form.inputs]

    def realised(
        self, factors: Mapping[int, float], inputs: InputValues, on_detail: bool = False
    ) -> Floats:
        """The vector of L_y on X or on the detail space, for these y_m - E y_m and the inputs'
        values at that y."""
        vector = evaluated(self.at_mean.vectors[on_detail], factors)
        layout = self.layouts[on_detail]
        for form in self.varying:
            assert self.samples is not None and isinstance(layout, Space)
            vector += form.vector(layout, inputs) - form.vector(layout, self.samples.mean)
        return vector


def evaluated(polynomial: Mapping[Monomial, Floats], factors: Mapping[int, float]) -> Floats:
    """A polynomial's value for these y_m - E y_m, by m; the number 0 if it has no term."""
    return fixed(polynomial, factors).get((), 0.0)
