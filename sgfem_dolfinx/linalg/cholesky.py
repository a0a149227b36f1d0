"""A direct solver for many right-hand sides, by substructuring.

A rank's *interior* unknowns are those that no other rank has; the rest are the *interface*. SuperLU
factors each rank's interior, and MUMPS the Schur complement on the interface. Nearly all work is
then local sweeps (triangular solves), which take all right-hand sides at once. In 3D the factor is
mostly dense blocks, which MUMPS is far better at, so there all unknowns count as interface.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..arrays import Floats, Ints, Mask
from ..errors import InputError
from ..parallel import Exchange, Halo, collective, first_row, total
from . import kernels
from .matrices import Pattern, solve_columns

NOT_COERCIVE = (
    "the problem is singular or its form is not coercive: "
    "check that the boundary conditions hold every part of the domain in place, and that no "
    "coefficient has the wrong sign"
)
_ROUNDING = 1e-14  # of the geometric mean of an entry's two diagonal ones
_SINGULAR = (-6, -10, -40)  # MUMPS's statuses; its other failures are of allocation
# Positions in MUMPS's arrays ICNTL and INFOG.
_ICNTL_WITHOUT_SCALAPACK = 13
_INFOG_STATUS = 1
_INFOG_NEGATIVE_PIVOTS = 12


class Cholesky:
    """A = L D L^T on the free unknowns. All is collective.

    Args:
        halo: The layout of the unknowns over the ranks.
        contribution: What this rank's cells add to A, (local unknowns, local unknowns).
        free: Which local unknowns have no Dirichlet value.
        dim: The dimension of the mesh.
    """

    def __init__(self, halo: Halo, contribution: sparse.csr_array, free: Mask, dim: int) -> None:
        self._halo = halo
        comm = halo.comm
        is_interface = np.ones(halo.size, dtype=bool) if dim == 3 else halo.shared()
        interior = np.flatnonzero(free & ~is_interface)
        interface = np.flatnonzero(free & is_interface)
        self._num_interior = len(interior)
        self._num_free = len(interior) + len(interface)
        with collective(comm):
            kernels.library()  # compiles them now, while all ranks can learn of a failure
            contribution = _without_rounding(contribution)
            interior = interior[_nested_dissection(contribution[interior][:, interior])]
            order = np.append(interior, interface)
            schur = self._factor_interior(contribution[order][:, order])
        # For each local unknown, its row in the factors, or -1 if it is fixed.
        self._rows = np.full(halo.size, -1, dtype=np.int32)
        self._rows[order] = np.arange(self._num_free)
        self._ksp: PETSc.KSP = None  # solves on the interface, if any rank has one
        if comm.allreduce(len(interface)) > 0:
            self._factor_interface(self._assemble_schur(interface, schur))

    def _factor_interior(self, matrix: sparse.csr_array) -> sparse.coo_array:
        """Factor a matrix whose interior unknowns I come before its interface ones G.

        Returns this rank's contribution A_GG - A_GI A_II^-1 A_IG to the Schur complement. Not
        collective.
        """
        num_interior = self._num_interior
        num_interface = self._num_free - num_interior
        if num_interior == 0:
            self._lower = self._upper = sparse.csc_array(matrix.shape)
            self._pivots = np.zeros(0)
            self._forward_scales = np.ones(self._num_free)
            return matrix.tocoo()
        # A rank without Dirichlet nodes has a singular matrix. A shift on the interface cures
        # that, and changes nothing but the Schur complement's diagonal.
        shift = np.abs(matrix.diagonal())
        shift[:num_interior] = 0
        if num_interface > 0:
            matrix = matrix + sparse.diags(shift)
        lu = _lu_without_pivoting(matrix)
        self._lower = lu.L
        self._upper = lu.U  # D L^T
        self._pivots = self._upper.diagonal()
        if not np.all(self._pivots > 0):
            raise InputError(NOT_COERCIVE)
        # The forward sweep must not eliminate interface unknowns from each other.
        in_interface_columns = slice(self._upper.indptr[num_interior], None)
        is_in_interface_row = self._upper.indices[in_interface_columns] >= num_interior
        self._upper.data[in_interface_columns][is_in_interface_row] = 0
        self._forward_scales = np.append(1 / self._pivots[:num_interior], np.ones(num_interface))
        # The shifted Schur complement is L_GG D_G L_GG^T.
        interface = slice(num_interior, None)
        corner = self._lower[:, interface][interface].toarray()
        shifted_schur = (corner * self._pivots[interface]) @ corner.T
        return sparse.coo_array(shifted_schur - np.diag(shift[interface]))

    def _assemble_schur(self, interface: Ints, contribution: sparse.coo_array) -> PETSc.Mat:
        """Number the `interface` unknowns of all ranks, and sum the Schur complement on them."""
        halo = self._halo
        comm = halo.comm
        owned_interface = interface[interface < halo.owned]
        num_owned = len(owned_interface)
        owned_numbers = np.zeros(halo.owned, dtype=np.int64)
        owned_numbers[owned_interface] = first_row(comm, num_owned) + np.arange(num_owned)
        numbers = halo.spread(owned_numbers)[interface]
        self._num_owned_interface = num_owned
        self._exchange = Exchange(comm, num_owned, numbers)
        pattern = Pattern(
            comm, num_owned, rows=numbers[contribution.row], columns=numbers[contribution.col]
        )
        schur = pattern.summed(contribution.data)
        pattern.destroy()
        return schur

    def _factor_interface(self, schur: PETSc.Mat) -> None:
        """Factor the Schur complement with MUMPS. This takes the matrix over."""
        comm = self._halo.comm
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(schur)
        self._ksp.setType(PETSc.KSP.Type.PREONLY)
        preconditioner = self._ksp.getPC()
        preconditioner.setType(PETSc.PC.Type.CHOLESKY)
        preconditioner.setFactorSolverType("mumps")
        # ScaLAPACK, which would distribute a large last block, does not count its negative pivots.
        preconditioner.setFactorSetUpSolverType()
        preconditioner.getFactorMatrix().setMumpsIcntl(_ICNTL_WITHOUT_SCALAPACK, 1)
        self._ksp.setUp()
        schur.destroy()
        status = preconditioner.getFactorMatrix().getMumpsInfog(_INFOG_STATUS)
        negative_pivots = preconditioner.getFactorMatrix().getMumpsInfog(_INFOG_NEGATIVE_PIVOTS)
        has_failed = preconditioner.getFailedReason() != 0 or negative_pivots > 0
        if comm.allreduce(has_failed, op=MPI.LOR):
            self.destroy()
            if comm.allreduce(status < 0 and status not in _SINGULAR, op=MPI.LOR):
                raise MemoryError(f"MUMPS has run out of room, with the status {status}")
            raise InputError(NOT_COERCIVE)

    def _forward(self, loads: Floats) -> tuple[Floats, Floats]:
        """Eliminate the interior from `loads`, (systems, unknowns), and solve on the interface.

        Returns:
            The kernels' work array, (free unknowns, padded systems), with D^-1 L^-1 loads in the
            interior and the solution on the interface; and this rank's contribution to the loads
            of the Schur complement, (interface unknowns, systems).
        """
        num_systems = len(loads)
        work = kernels.to_work(loads, self._rows, self._num_free)
        kernels.sweep(self._upper, self._forward_scales, range(self._num_free), work)
        on_interface = work[self._num_interior :, :num_systems]
        schur_loads = on_interface.copy()
        if self._ksp is not None:
            owned_loads = np.zeros((self._num_owned_interface, num_systems))
            self._exchange.push(schur_loads, owned_loads)
            owned_solutions = solve_columns(self._ksp, owned_loads.T).T
            on_interface[:] = self._exchange.pull(owned_solutions)
        return work, schur_loads

    def solve(self, loads: Floats, out: Floats) -> None:
        """out = A^-1 loads, both of shape (systems, owned unknowns)."""
        work, _ = self._forward(loads)
        interior_backward = range(self._num_interior - 1, -1, -1)
        kernels.sweep(self._lower, np.ones(self._num_free), interior_backward, work)
        kernels.from_work(work, self._rows, out)

    #: An accurate solve. Only for `Multigrid` does it differ from `solve`.
    invert = solve

    def products(self, residuals: Floats) -> Floats:
        """result[i, j, k] = r_ik^T A^-1 r_jk, with shape (solutions, solutions, columns).

        `residuals` is this rank's contribution to the r_ik, (solutions, columns, local unknowns).
        The forward sweep alone suffices: with w = D^-1 L^-1 r, the interior adds w_i^T D w_j.
        """
        num_solutions, num_columns, size = residuals.shape
        work, schur_loads = self._forward(residuals.reshape(num_solutions * num_columns, size))
        pivots = self._pivots[: self._num_interior]
        interior = work[: self._num_interior]
        interface = work[self._num_interior :]
        products = np.empty((num_solutions, num_solutions, num_columns))
        for i, j in zip(*np.triu_indices(num_solutions), strict=True):
            of_i = slice(i * num_columns, (i + 1) * num_columns)
            of_j = slice(j * num_columns, (j + 1) * num_columns)
            from_interior = np.einsum("n,nk,nk->k", pivots, interior[:, of_i], interior[:, of_j])
            from_interface = np.sum(schur_loads[:, of_i] * interface[:, of_j], axis=0)
            products[i, j] = products[j, i] = from_interior + from_interface
        return total(self._halo.comm, products)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._ksp is not None:
            self._ksp.destroy()


def _without_rounding(matrix: sparse.csr_array) -> sparse.csr_array:
    """A copy without the entries that are zero but for rounding.

    They would fill the factors with subnormal numbers, on which arithmetic is many times slower.
    """
    matrix = matrix.copy()
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    noise = _ROUNDING * np.repeat(sizes, np.diff(matrix.indptr)) * sizes[matrix.indices]
    matrix.data[np.abs(matrix.data) < noise] = 0
    matrix.eliminate_zeros()
    return matrix


def _lu_without_pivoting(matrix: sparse.csr_array) -> SuperLU:
    """SuperLU's factors of a symmetric matrix in its given order. Refuses a zero pivot."""
    try:
        lu = splu(
            sparse.csc_array(matrix.T),  # the transpose of CSR is CSC without a copy
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True, "Equil": False},
        )
    except (RuntimeError, SystemError) as error:
        if "singular" not in str(error):  # its other failures are of allocation
            raise MemoryError(str(error)) from None
        raise InputError(NOT_COERCIVE) from None
    if np.any(lu.perm_r != np.arange(matrix.shape[0])):  # it has swapped rows after all
        raise InputError(NOT_COERCIVE)
    return lu


def _nested_dissection(matrix: sparse.csr_array) -> Ints:
    """An order of the unknowns in which the factors stay sparse."""
    if matrix.shape[0] < 2:
        return np.arange(matrix.shape[0])
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    graph = PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=PETSc.COMM_SELF)
    rows, columns = graph.getOrdering(PETSc.Mat.OrderingType.ND)
    order = rows.getIndices()
    for petsc_object in (rows, columns, graph):
        petsc_object.destroy()
    return order
