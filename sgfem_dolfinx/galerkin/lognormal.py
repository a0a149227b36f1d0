"""The operator of a log-normal coefficient, applied point by point."""

from collections.abc import Callable, Container, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats, Ints
from ..assembly.loads import LoadVectors
from ..assembly.pointwise import padded
from ..assembly.space import Space
from ..data.functions import Points
from ..linalg.pointwise import Side, apply_pointwise
from ..mesh import simplex
from ..model import Model
from ..parallel import collective, total
from ..stochastic.indices import Index, IndexSet, shifted, with_predecessors
from ..stochastic.shift import inverted, shift_steps, transposed
from .blocks import Blocks
from .operator import IndexErrors, Operator, Terms
from .solution_field import combined

_NUMBERS_AT_ONCE = 2_000_000  # of the residuals on detail indices, on one rank
_CELLS_AT_ONCE = 4096
_HEAVY = 12  # the most indices through which far modes act


class _Shell(NamedTuple):
    apply: Callable[[Floats], Floats]
    shape: tuple[int, int]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r.reshape(self.shape)).ravel()


class LogNormalOperator(Operator):
    """B = D^T a_0 C L L^T D + I (x) A_c, as a PETSc shell; no expansion of a is cut off.

    D and C are those of `PointwiseForm`, L is the shift by the modes' values at each point, and A_c
    is the part of the form that is free of a. With L^-T L^-1 for L L^T the same kernel gives B'.
    A_0^-1 B' A_0^-1 is an upper bound of B^-1: it preconditions, and it measures residuals.
    """

    def __init__(self, blocks: Blocks, indices: IndexSet) -> None:
        super().__init__(blocks, indices)
        self._form, self._own = blocks.scheme.pointwise, range(len(indices))
        self._shift = self._steps(indices)

    @staticmethod
    def admissible(indices: IndexSet) -> IndexSet:
        return IndexSet(with_predecessors([()], indices))

    def _steps(self, indices: Sequence[Index]) -> np.ndarray:
        return shift_steps(indices, self.blocks.model.coefficient.modes(max(map(len, indices)))[-1])

    def _at_points(self, modes: Sequence[int], cells: Ints) -> list[Floats]:
        """a_0 for m = 0 and else t_m, each (cells, padded points)."""
        grid, parts = self.blocks.grid, []
        with collective(grid.comm):
            for batch in np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1):
                points = Points(
                    grid, batch, simplex.positions(grid.vertices[batch], self._form.points)
                )
                values = self.blocks.model.coefficient.values(points, modes)
                parts.append([padded(each.T) for each in values])
        return [np.ascontiguousarray(np.concatenate(each)) for each in zip(*parts, strict=True)]

    def _modes(self, *sweeps: np.ndarray) -> list[Floats]:
        count = max(steps["mode"].max(initial=-1) for steps in sweeps) + 1
        keys = [("at points", m) for m in range(1, count + 1)]
        return self.blocks.cache.get(keys, lambda new, c: self._at_points([m for _, m in new], c))

    @cached_property
    def _tensors(self) -> Floats:
        grid = self.blocks.grid

        def compute(_: list, cells: Ints) -> list[Floats]:
            (mean,) = self._at_points([0], np.arange(grid.num_cells))
            return [self._form.tensors(grid, mean)[cells]]

        return self.blocks.cache.get(["tensors"], compute)[0]

    @cached_property
    def _constant(self) -> sparse.csr_array | None:
        """A_c, unless it is zero."""
        blocks = self.blocks
        if blocks.model.form is None:
            return None
        matrix = blocks.assemble(0, 0 * blocks.samples(0)[0].projected)
        return matrix if blocks.comm.allreduce(np.count_nonzero(matrix.data)) else None

    def _side(self, rows: range, space: Space | None = None) -> Side:
        space = space or self.blocks.space
        return Side(space.cell_nodes, self._form.table(space.basis), space.halo.size, rows)

    def _forward(self, local: Floats, shift: np.ndarray, test: Side) -> tuple[Floats, Floats]:
        """D^T a_0 C L L^T D u with the L of a larger set's `shift`; and the energies of L^T D u."""
        sweeps, ones = (transposed(self._shift), shift), np.ones(len(local))
        trial, modes = self._side(self._own), self._modes(*sweeps)
        return apply_pointwise(self._tensors, modes, sweeps, trial, test, local, ones)

    def _backward(
        self, x: Floats, shift: np.ndarray, weights: Floats, wanted: bool = True
    ) -> tuple[Floats, Floats]:
        """B' x if `wanted`, and x^T B' x by row, with these `weights` on the rows of L^-1 D x."""
        sweeps = (inverted(shift), transposed(inverted(shift)))
        sides = self._side(range(len(x))), self._side(range(len(x) * wanted))
        modes = self._modes(shift)
        result, energies = apply_pointwise(self._tensors, modes, sweeps, *sides, x, weights)
        if self._constant is None:
            return result, energies
        more = weights[:, None] * (x @ self._constant)
        return result + more[: len(result)], energies + np.einsum("kn,kn->k", more, x)

    def _share(self, local: Floats) -> Floats:
        """This rank's cells' share of B u."""
        result = self._forward(local, self._shift, self._side(self._own))[0]
        return result if self._constant is None else result + local @ self._constant

    def _loads(self, vectors: dict[int, Floats], rows: Sequence[Index]) -> Floats:
        result, place = np.zeros((len(rows), len(vectors[0]))), {k: i for i, k in enumerate(rows)}
        for m, vector in vectors.items():
            if (i := place.get(shifted((), m, 1) if m else ())) is not None:
                result[i] = vector
        return result

    def matrix(self) -> PETSc.Mat:
        blocks, halo = self.blocks, self.blocks.space.halo
        free, shape = blocks.free[: halo.owned], (len(self.indices), halo.owned)
        # These may refuse the problem, so they come before PETSc's objects.
        _ = self._tensors, self._modes(self._shift), self._constant, blocks.mean_solver

        def apply(x: Floats) -> Floats:
            return np.where(free, halo.collect(self._share(halo.spread(x * free))), x)

        sizes = ((shape[0] * shape[1], None),) * 2
        return PETSc.Mat().createPython(sizes, _Shell(apply, shape), comm=blocks.comm).setUp()

    def precondition(self, loads: Floats, out: Floats) -> None:
        halo, solver = self.blocks.space.halo, self.blocks.mean_solver
        solver.solve(loads, out)
        middle = self._backward(halo.spread(out), self._shift, np.ones(len(out)))[0]
        solver.solve(halo.collect(middle) * self.blocks.free[: halo.owned], out)

    def residual(self, load: LoadVectors, owned: Floats) -> Floats:
        halo = self.blocks.space.halo
        local = self._loads(load.coarse, self.indices) - self._share(halo.spread(owned))
        return np.ascontiguousarray(halo.collect(local))

    def _inverted(self, owned: Floats) -> Floats:
        """A_0^-1 of these loads, on the local unknowns."""
        result = np.empty(owned.shape)
        self.blocks.mean_solver.invert(owned, result)
        return self.blocks.space.halo.spread(result)

    def measure(self, residual: Floats) -> float:
        x, ones = self._inverted(residual), np.ones(len(residual))
        squares = self._backward(x, self._shift, ones, wanted=False)[1]
        return float(self.blocks.comm.allreduce(squares.sum()) ** 0.5)

    def pairings(self, residual: Floats, dual: Floats) -> Floats:
        """Nothing: `index_errors` takes this residual in with the others."""
        return np.zeros((len(residual), len(dual)))

    def energies(self, local: list[Floats]) -> Floats:
        parts = [self._forward(u, self._shift[:0], self._side(range(0)))[1] for u in local]
        if self._constant is not None:
            parts += np.array([np.einsum("kn,kn->k", u @ self._constant, u) for u in local])
        return total(self.blocks.comm, parts)

    def sensitivities(self, local: list[Floats]) -> tuple[Floats, Floats]:
        """The integral of E[a grad u . grad z]."""
        found = [self._forward(u, self._shift, self._side(self._own)) for u in local]
        whole = total(self.blocks.comm, [[np.vdot(v, share) for v in local] for share, _ in found])
        return whole, total(self.blocks.comm, [energies[0] for _, energies in found])

    def space_residuals(self, local: list[Floats]) -> list[Floats]:
        """L^-1 r, with each node's mean of the t_m: the mean of exp(t . y) is at least that."""
        blocks, detail = self.blocks, self.blocks.detail
        fine, mean = detail.layout, blocks.samples(0)[0].projected
        assert isinstance(fine, Space)  # `Model` sees to it
        weights = blocks.scheme.means(mean)
        scale, constant = 1 / fine.around(weights), None
        if self._constant is not None:  # it counts as a part with t = 0
            constant = detail.matrix(0, 0 * mean)
            part, whole = (fine.halo.collect(detail.diagonal(a)) for a in (0 * mean, mean))
            scale *= np.clip(1 - part / whole, 0, 1)
        t = [scale * fine.around(weights * self._form.means(m)) for m in self._modes(self._shift)]
        result = []
        for load, u in zip(blocks.loads, local, strict=True):
            share = self._loads(load.detail, self.indices)
            share -= self._forward(u, self._shift, self._side(self._own, fine))[0]
            rows = fine.halo.collect(share if constant is None else share - u @ constant.T)
            for target, source, m, factor in inverted(self._shift).tolist():
                rows[target] += factor * t[m] * rows[source]
            result.append(rows)
        return result

    def index_errors(self, local: list[Floats], candidates: list[Index]) -> IndexErrors:
        """With e = A_0^-1 B' A_0^-1 r on the enlarged set: r(e) by candidate, and Q(e)."""
        return self._errors(local, candidates, is_whole=True)

    def _errors(self, local: list[Floats], candidates: list[Index], is_whole: bool) -> IndexErrors:
        """Only if `is_whole` does e hold what CG left."""
        blocks, halo, count = self.blocks, self.blocks.space.halo, len(self.indices)
        goal = blocks.loads[1].coarse if len(blocks.loads) == 2 else {}
        duals = self._inverted(halo.collect(np.array(list(goal.values())))) if goal else None
        squares, signed, terms = np.zeros((len(local), len(candidates))), 0.0, dict[Index, float]()
        pairs = list(zip(blocks.loads, local, strict=False))
        left = [self._inverted(self.residual(load, u[:, : halo.owned])) for load, u in pairs]
        # Candidates with the same last parameter have most of their predecessors in common.
        order = sorted(range(len(candidates)), key=lambda i: len(candidates[i]))
        step = max(count, _NUMBERS_AT_ONCE * blocks.comm.size // max(blocks.num_free, 1))
        for start in range(0, len(order), step):
            chosen = order[start : start + step]
            enlarged = with_predecessors(self.indices, (candidates[i] for i in chosen))
            new, shift = range(count, len(enlarged)), self._steps(enlarged)
            place = {k: i for i, k in enumerate(enlarged)}
            places, weights = [place[candidates[i]] for i in chosen], np.zeros(len(enlarged))
            weights[places] = 1  # the predecessors count in their own batch
            weights[:count] = start == 0 and is_whole
            for i, (load, u) in enumerate(pairs):
                share = self._loads(load.coarse, enlarged[count:])
                share -= self._forward(u, shift, self._side(new))[0]
                x = np.vstack([left[i], self._inverted(halo.collect(share))])
                found, energies = self._backward(x, shift, weights, i == 0 and bool(goal))
                squares[i, chosen] = energies[places]
                if i == 0:
                    primal = found
                else:
                    signed += np.vdot(primal, x)
            if duals is not None:
                laws = blocks.model.distributions(max(map(len, enlarged)))
                part = combined(list(goal), total(blocks.comm, duals @ primal.T), enlarged, laws)
                for k, value in zip(part.indices, part.coefficients.tolist(), strict=True):
                    terms[k] = terms.get(k, 0.0) + value
        entries = (list(terms.values()), (range(len(terms)), [0] * len(terms)))
        correction = sparse.coo_array(entries, (len(terms), count))
        squares = np.maximum(total(blocks.comm, squares), 0)
        return IndexErrors(squares, blocks.comm.allreduce(signed), (list(terms), correction))

    def far_terms(
        self, local: list[Floats], modes: range, heavy: int, seen: Container[Index], budget: float
    ) -> Iterator[Terms]:
        raised = (shifted(nu, m, 1) for m in modes for nu in self.indices[: min(heavy, _HEAVY)])
        yield self._errors(
            local[:1], [k for k in dict.fromkeys(raised) if k not in seen], False
        ).terms

    @staticmethod
    def bytes_per_cell(model: Model, indices: IndexSet, mean: float, matrix: float) -> float:
        form = model.scheme(model.degree).pointwise
        numbers = len(form.points) * (
            4 * form.size**2 + 3 * model.in_view(2 * indices.num_parameters + 12)
        )
        # A batch of detail indices takes about as much as the solutions and their residuals.
        return 8 * numbers / (model.shape or (1,))[0] ** 2 + 3 * matrix * len(indices)
