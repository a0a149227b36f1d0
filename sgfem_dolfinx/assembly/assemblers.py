"""Assembles a form on one grid, for many choices of its inputs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..arrays import Floats
from ..mesh import simplex
from ..mesh.grid import Grid
from .forms import TRIAL, BoundParts, Multiaffine
from .space import CellPolynomials, Space


class InputValues(NamedTuple):
    """Values for a form's inputs, as samples on each cell; see `Scheme`."""

    values: Mapping[int, Floats]
    #: The inputs whose values are directions: the form is differentiated in these.
    varied: Collection[int] = ()

    def derivative_in(self, directions: Mapping[int, Floats]) -> "InputValues":
        """The derivative at these values."""
        return InputValues({**self.values, **directions}, tuple(directions))


class BoundForm:
    """A form on some spaces of one grid, for many choices of its inputs. All is collective.

    An `action` needs the Function that it acts on, as `trial`.
    """

    def __init__(
        self,
        form: Multiaffine,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        finer: bool = False,
        trial: fem.Function | None = None,
    ) -> None:
        self._form, self._grid, self._spaces, self._finer = form, grid, spaces, finer
        self._given = {} if trial is None else {TRIAL: trial}
        self._fields: dict[int, CellPolynomials] = {}
        self._numbers: dict[int, fem.Constant] = {}
        self._parts: BoundParts | None = None

    def _bind(self, choice: InputValues) -> BoundParts:
        form, grid = self._form, self._grid
        present = set(form.form.coefficients())
        for k, symbol in form.symbols.items():
            if symbol not in present or k in self._given:
                continue
            if k in form.numbers:
                self._numbers[k] = fem.Constant(grid.mesh, 0.0)
            else:
                degree = simplex.basis_of_size(grid.dim, choice.values[k].shape[1]).degree
                element = simplex.element(grid.dim, degree, broken=True)
                self._fields[k] = CellPolynomials(grid, element)
        functions = {k: field.function for k, field in self._fields.items()}
        return form.bind(grid, self._spaces, functions | self._numbers | self._given, self._finer)

    def parts(self, choice: InputValues) -> BoundParts:
        """What DOLFINx can assemble, with the choice's values until the next call."""
        if self._parts is None:
            self._parts = self._bind(choice)
        for k, field in self._fields.items():
            field.set(choice.values[k])
        if self._grid.num_cells:
            for k, constant in self._numbers.items():
                constant.value = choice.values[k][0, 0]
        for k, switch in self._form.switches.items():
            switch.value = 0.0 if k in choice.varied else 1.0
        return self._parts

    def vector(self, choice: InputValues) -> Floats:
        """This rank's cells' share of a linear form, over its owned and ghost unknowns."""
        dofmap = self._spaces[0].dofmap
        nodes = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        result = np.zeros(nodes * dofmap.index_map_bs)
        for form in self.parts(choice).holding(choice.varied):
            fem.assemble_vector(result, form)
        return result


class MatrixAssembler:
    """Assembles one bilinear form for many choices of its inputs. All is collective.

    The matrices hold this rank's cells' share, over its owned and ghost unknowns; they share
    their pattern and its arrays.
    """

    def __init__(self, form: Multiaffine, test: Space, trial: Space, finer: bool = False) -> None:
        self._bound = BoundForm(form, test.grid, [test.function_space, trial.function_space], finer)
        self._test, self._trial, self._matrix = test, trial, None

    def _prepare(self, form: fem.Form) -> Any:
        test, trial, matrix = self._test, self._trial, fem.create_matrix(form)
        # DOLFINx stores dense blocks, and leaves room for columns that other ranks add to.
        self._pattern = (matrix.indices.copy(), matrix.indptr.astype(np.int32))
        self._positions: Any = slice(None)
        if test.block > 1 or test.grid.comm.size > 1:
            width = max(trial.halo.size, test.block * (matrix.indices.max(initial=0) + 1))
            places = np.arange(1, matrix.data.size + 1).reshape(-1, test.block, test.block)
            pattern = sparse.bsr_array((places, *self._pattern), (test.halo.size, width))
            pattern = pattern.tocsr()[:, : trial.halo.size]
            self._pattern, self._positions = (pattern.indices, pattern.indptr), pattern.data - 1
        return matrix

    def __call__(self, choice: InputValues) -> sparse.csr_array:
        """The matrix."""
        parts = self._bound.parts(choice)
        self._matrix = matrix = self._matrix or self._prepare(parts.widest)
        matrix.data[:] = 0
        for form in parts.holding(choice.varied):
            fem.assemble_matrix(matrix, form)
        shape = (self._test.halo.size, self._trial.halo.size)
        return sparse.csr_array((matrix.data[self._positions].copy(), *self._pattern), shape)


def summed(
    assemble: Callable[[InputValues], sparse.csr_array], choices: Sequence[InputValues]
) -> Any:
    """The sum of the matrices for several choices, on their common pattern."""
    result = assemble(choices[0])
    for choice in choices[1:]:
        result.data += assemble(choice).data
    return result
