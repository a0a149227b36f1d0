"""A problem on one mesh, as sums over the same factors theta_t(y):

    A(y) = sum_t theta_t(y) A_t,    f(y) = sum_t theta_t(y) f_t.

Matrices and vectors are this rank's contribution, over its local unknowns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..parallel import total
from ..stochastic.monomials import Monomial
from ..stochastic.points import Directions
from ..surrogates.factors import Factors
from ..system import coercivity
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from .clusters import clusters_of
from .goal_rules import guides
from .inseparable import inseparable_terms
from .interpolation import Misfit
from .matrix_stack import MatrixStack, Split


@dataclass(frozen=True, eq=False, kw_only=True)
class Outline:
    """What a level takes over from the one before. The basis itself is made anew on each mesh."""

    #: How many are in view.
    parameters: int
    #: About how many a log-normal field is cut into.
    clusters: int
    #: The most through which an inseparable term or a nonlinear goal is interpolated.
    points: int
    #: Where the pool's points are stretched.
    directions: Directions


class _Block(NamedTuple):
    """Some consecutive terms."""

    #: Their matrices. There may be fewer than terms; the others are zero.
    matrices: Sequence[Split]
    #: For each solution, (terms, local unknowns); and (goals, terms).
    loads: Sequence[sparse.csr_array]
    offsets: Floats


class Terms:
    """The terms that an `Outline` asks for. Making them is collective.

    Raises:
        InputError: The parameters in view can take the form's coercivity away.
    """

    def __init__(self, system: System, outline: Outline) -> None:
        self.system = system
        self.parameters = parameters = outline.parameters
        bounds = np.zeros((0, parameters))
        clusters = []
        if isinstance(system, ParametricSystem):
            coercivity.check(system, parameters)
            bounds = coercivity.bounds(system, parameters)
            clusters = clusters_of(system, parameters, outline.clusters)
        by_monomial = [(each, term) for each in clusters for term in each.monomials]
        monomials, affine = self._affine_block([term for _, term in by_monomial])
        self.factors = Factors(
            laws=system.model.own_laws(parameters),
            derived=system.model.derived,
            monomials=monomials,
            cluster_modes=np.vstack([bounds[:0], *(each.modes for each, _ in by_monomial)]),
            cluster_monomials=np.array(
                [monomials.index(term) for each, term in by_monomial for _ in range(len(each))], int
            ),
            bounds=bounds,
        )
        blocks = [affine]
        for each, term in by_monomial:
            blocks.append(_Block([each.matrices(term)], each.loads(term), each.offsets(term)))
        #: Whether more clusters would change nothing.
        self.has_exact_clusters = all(each.is_exact for each in clusters)
        #: That of the inseparable terms, if there are any.
        self.misfits: list[Misfit] = []
        if system.expressions is not None and system.expressions.inseparable:
            blocks.append(self._inseparable_block(outline))

        #: The symmetric parts of the A_t, as stacks, each with the position of its first term; and
        #: their skew parts. The other A_t are zero.
        self.stacks: list[tuple[int, MatrixStack]] = []
        self.skew_stacks: list[tuple[int, MatrixStack]] = []
        self._add_stacks(blocks)
        #: For each nonlinear goal, the `NonlinearPart.guide` that its first f_t holds.
        self.guides = guides(system, self.factors)
        #: The f_t of the source and of each goal, each (terms, local unknowns).
        self.loads = [
            sparse.csr_array(sparse.vstack(by_block, format="csr"))
            for by_block in zip(*(block.loads for block in blocks), strict=True)
        ]
        for number, guide in self.guides.items():
            first_term = sparse.csr_array(([1.0], ([0], [0])), (len(self.factors), 1))
            self.loads[1 + number] += first_term @ sparse.csr_array(guide[None])
        #: The goals' parts that do not depend on u, (goals, terms); the same on all ranks.
        self.offsets = total(system.comm, np.hstack([block.offsets for block in blocks]))

    @property
    def is_interpolated(self) -> bool:
        """Whether some terms or goals are. No number of cases can show that to be exact."""
        return bool(self.misfits or self.guides)

    @property
    def is_exact(self) -> bool:
        """Whether the terms miss nothing of the problem in the parameters in view."""
        return self.has_exact_clusters and not self.is_interpolated

    def _affine_block(self, further: Sequence[Monomial]) -> tuple[list[Monomial], _Block]:
        """All monomials, among them some `further` ones, and their terms."""
        system = self.system
        affine = system.affine_terms(self.parameters)
        matrices = {
            term: Split.of_matrix(matrix, system.is_symmetric) for term, matrix in affine.matrices
        }
        polynomials: list[Mapping[Monomial, object]] = [
            matrices,
            *affine.loads,
            *affine.offsets,
            *system.boundary_values,
        ]
        in_use = [term for polynomial in polynomials for term in polynomial]
        monomials = list(dict.fromkeys([*in_use, *further]))
        size = system.space.halo.size
        loads = []
        for vectors in affine.loads:
            rows = [
                sparse.csr_array(vectors[t][None] if t in vectors else (1, size)) for t in monomials
            ]
            loads.append(sparse.vstack(rows))
        offsets = [[by_term.get(term, 0.0) for term in monomials] for by_term in affine.offsets]
        shape = (len(offsets), len(monomials))
        return monomials, _Block(list(matrices.values()), loads, np.reshape(offsets, shape))

    def _inseparable_block(self, outline: Outline) -> _Block:
        """The last terms. This completes the `factors`."""
        system = self.system
        terms = inseparable_terms(system, self.factors, outline.directions, outline.points)
        self.factors = replace(self.factors, interpolated=terms.factors)
        self.misfits.append(terms.misfit)
        matrices = [Split.of_matrix(matrix, system.is_symmetric) for matrix in terms.matrices]
        return _Block(matrices, [sparse.csr_array(rows) for rows in terms.loads], terms.offsets)

    def _add_stacks(self, blocks: Sequence[_Block]) -> None:
        first_of_block = 0
        for block in blocks:
            first = first_of_block
            for symmetric, skew in block.matrices:
                self.stacks.append((first, symmetric))
                if skew is not None:
                    self.skew_stacks.append((first, skew))
                first += len(symmetric)
            first_of_block += block.loads[0].shape[0]
