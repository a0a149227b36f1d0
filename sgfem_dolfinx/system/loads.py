"""A functional on one grid, as a polynomial in the parameters whose coefficients are vectors."""

from collections.abc import Mapping, Sequence

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..assembly.detail import Detail, Subdivision
from ..assembly.loads import Load
from ..assembly.space import Layout, Space, fixed_unknowns
from ..mesh.refinement import CellCache
from ..stochastic.coupling import Laws
from ..stochastic.indices import Index
from ..stochastic.monomials import Monomial, added, fixed
from .samples import Sampler


class LevelLoad:
    """L_y(v), and the boundary values of the solution that goes with it. All is collective.

    Vectors hold this rank's cells' share. A series' modes are assembled as rows ask for them.
    Without `samples` the forms must have no inputs.
    """

    def __init__(
        self,
        load: Load,
        space: Space,
        detail: Detail | None,
        parts: Subdivision,
        cache: CellCache,
        law: Laws,
        samples: Sampler | None = None,
    ) -> None:
        self.space, self.law, self.samples = space, law, samples
        self.layouts: list[Layout] = [space] if detail is None else [space, detail.layout]
        holds = samples is not None and any(term.form.inputs for term in load.forms)
        inputs = (samples.mean, samples.typical) if samples and holds else (InputValues({}),) * 2
        #: Its part with the forms' inputs at their means.
        self.found = load.assemble(space, detail, parts, cache, *inputs)
        #: Its solution's values on the local unknowns, where those are fixed, by monomial.
        self.boundary: dict[Monomial, Floats] = {}
        if load.fixed:
            self.boundary = fixed_unknowns(space, load.fixed)[1]
        self.offset: LevelLoad | None = None
        if load.offset is not None:
            self.offset = LevelLoad(load.offset, space, detail, parts, cache, law, samples)
        self.varying = [term for term in self.found.forms if term.term.form.inputs]
        self._kept, self._done = [dict(each) for each in self.found.vectors], [0, 0]
        endless = {*samples.model.spectrum.own, samples.model.lognormal_input} if samples else set()
        #: Whether it has terms beyond those of any finite set of parameters and degrees.
        self.is_endless: bool = bool(
            any(k in endless for term in self.varying for k in term.term.form.inputs)
            or (self.offset and self.offset.is_endless)
        )

    def _assembled(self, parameters: range, fine: bool, keep: bool) -> dict[Monomial, Floats]:
        layout, found = self.layouts[fine], []
        for term in self.varying if parameters else ():
            assert self.samples is not None and isinstance(layout, Space)
            for own, choices in self.samples.choices(term.term.form.products, parameters, keep):
                found += [{own: term.vector(layout, choice)} for choice in choices]
        return added(found)

    def terms(self, rows: Sequence[Index], fine: bool = False, keep: bool = True) -> dict:
        """Its vectors by monomial, on X or the `fine` detail space, as far as these rows need them.

        A log-normal field stands at its mean. Rows in very many modes should not `keep` them.
        """
        lengths, done = [len(k) for k in rows] or [0], self._done[fine]
        top = max(*lengths, self.samples.model.in_view(0) if self.samples else 0)
        first = done + 1 if keep else max(done + 1, min(lengths))
        found = added([self._kept[fine], self._assembled(range(first, top + 1), fine, keep)])
        if keep:
            self._kept[fine], self._done[fine] = found, max(done, top)
        return found

    def realised(self, factors: Mapping[int, float], inputs: InputValues) -> Floats:
        """Its vector without the offset, for these values of the y_m - E y_m and of the inputs."""
        result = evaluated(self.found.vectors[0], factors)
        for term in self.varying:
            assert self.samples is not None
            result += term.vector(self.space, inputs) - term.vector(self.space, self.samples.mean)
        return result


def evaluated(polynomial: Mapping[Monomial, Floats], factors: Mapping[int, float]) -> Floats:
    """A polynomial's value for these y_m - E y_m; 0 if it has no term."""
    return fixed(polynomial, factors).get((), 0.0)
