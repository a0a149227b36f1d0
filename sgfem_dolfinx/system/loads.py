"""A functional on one grid, as a polynomial chaos expansion of vectors."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..assembly.detail import Detail, Subdivision
from ..assembly.loads import Load
from ..assembly.space import Layout, Space, fixed_unknowns
from ..chaos.lognormal.loads import Density, ExponentialLoad
from ..mesh.refinement import CellCache
from ..parallel import total
from ..stochastic.coupling import Coupling, Laws, chaos_rows, reached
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
        self._space, self._law, self._samples = space, law, samples
        self._layouts: list[Layout] = [space] if detail is None else [space, detail.layout]
        holds = samples is not None and any(term.form.inputs for term in load.forms)
        inputs = (samples.mean, samples.typical) if samples and holds else (InputValues({}),) * 2
        #: Its part with the forms' inputs at their means.
        self.found = load.assemble(space, detail, parts, cache, *inputs)
        #: Its solution's values on the local unknowns, where those are fixed, by monomial.
        self.boundary: dict[Monomial, Floats] = {}
        if load.fixed:
            self.boundary = fixed_unknowns(space, load.fixed)[1]
        self.offset = load.offset and LevelLoad(
            load.offset, space, detail, parts, cache, law, samples
        )
        self._varying = [term for term in self.found.forms if term.term.form.inputs]
        self._kept, self._done = [dict(each) for each in self.found.vectors], [0, 0]
        self._exponential = None
        if samples and (
            own := [t for t in self._varying if samples.model.lognormal_input in t.term.form.inputs]
        ):
            self._exponential = ExponentialLoad(own, self._layouts, samples)
        series = samples.model.spectrum.own if samples else {}
        #: Whether it has terms beyond those of any finite set of parameters and degrees.
        self.is_endless: bool = bool(
            self._exponential
            or any(k in series for term in self._varying for k in term.term.form.inputs)
            or (self.offset and self.offset.is_endless)
        )

    def _assembled(self, parameters: range, fine: bool, keep: bool) -> dict[Monomial, Floats]:
        layout, found = self._layouts[fine], []
        for term in self._varying if parameters else ():
            assert self._samples is not None and isinstance(layout, Space)
            for own, choices in self._samples.choices(term.term.form.products, parameters, keep):
                found += [{own: term.vector(layout, choice)} for choice in choices]
        return added(found)

    def terms(self, rows: Sequence[Index], fine: bool = False, keep: bool = True) -> dict:
        """Its vectors by monomial, on X or the `fine` detail space, as far as these rows need them.

        A log-normal field stands at its mean. Rows in very many modes should not `keep` them.
        """
        lengths, done = [len(k) for k in rows] or [0], self._done[fine]
        top = max(*lengths, self._samples.model.in_view(0) if self._samples else 0)
        first = done + 1 if keep else max(done + 1, min(lengths))
        found = added([self._kept[fine], self._assembled(range(first, top + 1), fine, keep)])
        if keep:
            self._kept[fine], self._done[fine] = found, max(done, top)
        return found

    def rows(
        self, rows: Sequence[Index], fine: bool = False, keep: bool = True
    ) -> Iterator[tuple[int, Floats]]:
        """Positions i, some more than once, with vectors that add up to E[L_y P_rows[i]]."""
        yield from chaos_rows(self.terms(rows, fine, keep), rows, self._law)
        if self._exponential is not None:
            yield from enumerate(self._exponential.rows(rows, fine))

    def add_to(self, out: Floats, rows: Sequence[Index], fine: bool = False) -> Floats:
        """Add its `rows` to an array (rows, local unknowns), and return that."""
        for i, vector in self.rows(rows, fine):
            out[i] += vector
        return out

    def mean_of(self, local: Floats, own: Sequence[Index]) -> float:
        """E[L_y(u)] without the offset, for u's coefficients (`own` indices, local unknowns)."""
        return self._space.grid.comm.allreduce(float(sum(v @ local[i] for i, v in self.rows(own))))

    def reach(self, own: Sequence[Index]) -> list[Index]:
        """`own`, and the other indices of L_y(u) in their parameters, unless it `is_endless`."""
        top = max(self._samples.model.in_view(0) if self._samples else np.inf, *map(len, own))

        def within(load: LevelLoad) -> list[Monomial]:
            return [term for term in load.terms(own) if term and term[-1] <= top]

        more = reached(within(self.offset), [()], self._law) if self.offset else []
        return list(dict.fromkeys([*reached(within(self), own, self._law), *more]))

    def applied(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """E[L_y(u) P_k] for the k in `rows`, without the offset."""
        terms = self.terms(rows, keep=keep)
        values = total(self._space.grid.comm, [local @ vector for vector in terms.values()])
        result = Coupling(rows, own, self._law, list(terms)).apply(values)
        if self._exponential is not None:
            result += self._exponential.applied(local, own, rows)
        return result

    def whole(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """The same with the offset."""
        sums = np.zeros(len(rows))
        for i, vector in self.offset.rows(rows, keep=keep) if self.offset else ():
            sums[i] += vector.sum()
        return self.applied(local, own, rows, keep) + total(self._space.grid.comm, sums)

    def beyond(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """`whole`, but zero for the rows within `reach`."""
        if not self.is_endless:
            return np.zeros(len(rows))
        within = set(self.reach(own))
        return self.whole(local, own, rows, keep) * [k not in within for k in rows]

    def densities(self, local: Floats) -> list[Density]:
        """Those of its parts that a log-normal field multiplies, applied to one function."""
        own = [] if self._exponential is None else [self._exponential.density(local)]
        return own + (self.offset.densities(np.ones_like(local)) if self.offset else [])

    def realised(self, factors: Mapping[int, float], inputs: InputValues) -> Floats:
        """Its vector without the offset, for these values of the y_m - E y_m and of the inputs."""
        result = evaluated(self.found.vectors[0], factors)
        for term in self._varying:
            assert self._samples is not None
            result += term.vector(self._space, inputs) - term.vector(
                self._space, self._samples.mean
            )
        return result


def evaluated(polynomial: Mapping[Monomial, Floats], factors: Mapping[int, float]) -> Floats:
    """A polynomial's value for these y_m - E y_m; 0 if it has no term."""
    return fixed(polynomial, factors).get((), 0.0)
