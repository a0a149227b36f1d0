"""Assembles a form on one grid, again and again, with different values of its inputs.

An *input* is a scalar in a form that may be uncertain, such as the coefficient. It is given by its
*samples*: a few numbers on each cell, which here are the nodal values of a polynomial.

Nothing is summed over the ranks: a vector or matrix is this rank's contribution, which is what its
cells add to its owned and ghost unknowns.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..arrays import Floats, Ints
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import Halo, total
from .form_binding import BoundParts
from .forms import TRIAL, Multiaffine
from .space import CellPolynomials, Space

_SYMMETRY_ROUNDING = 1e-10  # of the largest entry
_HUGE = 1e300


class InputValues(NamedTuple):
    """Where to evaluate a form, or one of its mixed derivatives in the inputs."""

    #: By input number, the samples (cells, samples). An input that is a mere number has one.
    values: Mapping[int, Floats]
    #: The inputs whose values are directions: the form is differentiated in these.
    varied: Collection[int] = ()

    def derivative_in(self, directions: Mapping[int, Floats]) -> "InputValues":
        """The mixed derivative in the inputs of `directions`, with the others at these values."""
        return InputValues({**self.values, **directions}, varied=tuple(directions))


class BoundForm:
    """A form on some spaces of one grid, whose inputs can be given new values. All is collective.

    Args:
        form: The form.
        grid: The grid that the spaces live on.
        spaces: The test space; then, for a bilinear form, the trial space.
        finer: Whether to use much finer quadrature rules.
        trial: If the form is a `Multiaffine.action`, the Function that it acts on.
    """

    def __init__(
        self,
        form: Multiaffine,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        finer: bool = False,
        trial: fem.Function | None = None,
    ) -> None:
        self._form = form
        self._grid = grid
        self._spaces = spaces
        self._finer = finer
        self._trial = {} if trial is None else {TRIAL: trial}
        # These three are made at the first use, when the number of samples is known.
        self._fields: dict[int, CellPolynomials] = {}
        self._constants: dict[int, fem.Constant] = {}
        self._bound_parts: BoundParts | None = None

    def _bind(self, inputs: InputValues) -> BoundParts:
        """Make a Function or a Constant for each input in the form, and bind the form to them."""
        grid = self._grid
        symbols_in_form = set(self._form.form.coefficients())
        for k, symbol in self._form.symbols.items():
            if symbol not in symbols_in_form or k in self._trial:
                continue
            if k in self._form.numbers:
                self._constants[k] = fem.Constant(grid.mesh, 0.0)
            else:
                samples_per_cell = inputs.values[k].shape[1]
                degree = simplex.basis_of_size(grid.dim, samples_per_cell).degree
                element = simplex.element(grid.dim, degree, broken=True)
                self._fields[k] = CellPolynomials(grid, element)
        functions = {k: field.function for k, field in self._fields.items()}
        holders = functions | self._constants | self._trial
        return self._form.bind(grid, self._spaces, holders, finer=self._finer)

    def with_inputs(self, inputs: InputValues) -> BoundParts:
        """The forms that DOLFINx can assemble. They hold these values until the next call."""
        if self._bound_parts is None:
            self._bound_parts = self._bind(inputs)
        for k, field in self._fields.items():
            field.set(inputs.values[k])
        if self._grid.num_cells > 0:
            for k, constant in self._constants.items():
                constant.value = inputs.values[k][0, 0]  # the same on all cells
        # A switch multiplies the terms that lack its input, which the derivative drops.
        for k, switch in self._form.switches.items():
            switch.value = 0.0 if k in inputs.varied else 1.0
        return self._bound_parts

    def vector(self, inputs: InputValues) -> Floats:
        """This rank's contribution to the vector of a linear form: (owned and ghost unknowns,)."""
        (test_space,) = self._spaces
        dofmap = test_space.dofmap
        num_nodes = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        vector = np.zeros(num_nodes * dofmap.index_map_bs)
        for form in self.with_inputs(inputs).holding(inputs.varied):
            fem.assemble_vector(vector, form)
        return vector


class Workspace:
    """A DOLFINx matrix that is assembled into, and read as a SciPy matrix over the local unknowns.

    Args:
        widest: A form whose matrix has room for the entries of all that are to be assembled.
        test: The unknowns of the rows.
        trial: The unknowns of the columns.
        block: The number of unknowns at a node.
    """

    def __init__(self, widest: fem.Form, test: Halo, trial: Halo, block: int) -> None:
        self._matrix = matrix = fem.create_matrix(widest)
        self._shape = (test.size, trial.size)
        self._indices = matrix.indices.copy()
        self._indptr = matrix.indptr.astype(np.int32)
        #: For each CSR entry, its position in `matrix.data`.
        self._positions: Ints | slice = slice(None)
        if block == 1 and test.comm.size == 1:
            return
        # DOLFINx stores dense blocks, and leaves room for columns that other ranks add to. To see
        # where each entry goes, convert a matrix whose entries are their own positions, plus 1.
        stored_columns = max(trial.size, block * (self._indices.max(initial=0) + 1))
        labels = np.arange(1, matrix.data.size + 1).reshape(-1, block, block)
        stored = sparse.bsr_array(
            (labels, self._indices, self._indptr), (test.size, stored_columns)
        )
        csr = stored.tocsr()[:, : trial.size]
        self._positions, self._indices, self._indptr = csr.data - 1, csr.indices, csr.indptr

    def assembled(self, forms: Sequence[fem.Form]) -> sparse.csr_array:
        """This rank's contribution to the sum of the forms. All share `indices` and `indptr`."""
        self._matrix.data[:] = 0
        for form in forms:
            fem.assemble_matrix(self._matrix, form)
        entries = self._matrix.data[self._positions].copy()
        return sparse.csr_array((entries, self._indices, self._indptr), self._shape)


class MatrixAssembler:
    """Assembles one bilinear form for many values of its inputs. All is collective.

    The matrices that it returns all use the same arrays `indices` and `indptr`.

    Args:
        form: The bilinear form.
        test: The space of the rows.
        trial: The space of the columns.
        finer: Whether to raise the quadrature rules that the user has fixed.
    """

    def __init__(self, form: Multiaffine, test: Space, trial: Space, finer: bool = False) -> None:
        spaces = [test.function_space, trial.function_space]
        self._bound_form = BoundForm(form, test.grid, spaces, finer=finer)
        self._test = test
        self._trial = trial
        self._workspace: Workspace | None = None

    def __call__(self, inputs: InputValues) -> sparse.csr_array:
        """This rank's contribution to the matrix: (local test unknowns, local trial unknowns)."""
        bound_parts = self._bound_form.with_inputs(inputs)
        if self._workspace is None:
            test = self._test
            self._workspace = Workspace(bound_parts.widest, test.halo, self._trial.halo, test.block)
        return self._workspace.assembled(bound_parts.holding(inputs.varied))


def is_symmetric(comm: MPI.Comm, contribution: sparse.csr_array) -> bool:
    """Whether each rank's contribution to a matrix is; `InputError` if one is not finite."""
    matrix = contribution.copy()  # its pattern is shared with other matrices
    matrix.eliminate_zeros()  # a material's part has few entries
    local_size = np.abs(matrix.data).max(initial=0)
    local_asymmetry = np.abs((matrix - matrix.T).data).max(initial=0)
    size, asymmetry = total(comm, np.nan_to_num([local_size, local_asymmetry], nan=np.inf), MPI.MAX)
    if not size < _HUGE:
        raise InputError("the form is not finite")
    return bool(asymmetry <= _SYMMETRY_ROUNDING * size)


def summed(
    assemble: Callable[[InputValues], sparse.csr_array], summands: Sequence[InputValues]
) -> sparse.csr_array:
    """The sum of the matrices for one or more values of the inputs. Collective.

    `assemble` must always give the same pattern, which the sum keeps, zeros included.
    """
    matrix = assemble(summands[0])
    for inputs in summands[1:]:
        matrix.data += assemble(inputs).data
    return matrix
