"""The direct solver, against dense solves."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM
from scipy import sparse

import sgfem_dolfinx as sg
from sgfem_dolfinx.linalg.direct import Direct
from sgfem_dolfinx.linalg.options import PetscOptions
from sgfem_dolfinx.parallel import Halo

pytestmark = pytest.mark.ranks


def unknowns():
    space = fem.functionspace(sg.domains.unit_square(h=0.25), ("P", 1))
    return Halo(COMM, space.dofmap.index_map)


def banded(halo, offsets, seed):
    """A rank's contribution that is not symmetric, and the dense sum of all ranks'."""
    rng = np.random.default_rng([seed, COMM.rank])
    bands = [rng.random(halo.size - abs(offset)) + 4 * (offset == 0) for offset in offsets]
    contribution = sparse.csr_array(sparse.diags(bands, offsets))
    size = COMM.allreduce(halo.owned)
    dense = np.zeros((size, size))
    dense[np.ix_(halo.numbers, halo.numbers)] = contribution.toarray()
    return contribution, COMM.allreduce(dense)


def solver_of(halo, contribution):
    free, sizes = np.ones(halo.size, dtype=bool), 1.0 + halo.numbers
    return Direct(halo, contribution, free, sizes, PetscOptions({}, "test_"))


@pytest.mark.parametrize("later_offsets", [(-2, 0, 3), (-1, 0, 1)], ids=["other", "same"])
def test_a_replaced_matrix_and_its_transpose_are_solved(later_offsets):
    halo = unknowns()
    first, _ = banded(halo, (-1, 0, 1), seed=0)
    later, dense = banded(halo, later_offsets, seed=1)
    loads = np.random.default_rng(2).random((3, len(dense)))
    owned = halo.numbers[: halo.owned]
    found, found_transposed = np.zeros((2, len(loads), halo.owned))

    solver = solver_of(halo, first)
    solver.replace_matrix(later)
    solver.invert(loads[:, owned], found)
    solver.invert_transposed(loads[:, owned], found_transposed)
    solver.destroy()

    assert found == pytest.approx(np.linalg.solve(dense, loads.T).T[:, owned])
    assert found_transposed == pytest.approx(np.linalg.solve(dense.T, loads.T).T[:, owned])


def test_a_singular_replacement_is_refused():
    halo = unknowns()
    first, _ = banded(halo, (-1, 0, 1), seed=0)
    without_a_row = sparse.csr_array(sparse.diags(1.0 * (halo.numbers != 3)) @ first)
    solver = solver_of(halo, first)
    with pytest.raises(sg.InputError, match="singular"):
        solver.replace_matrix(without_a_row)
