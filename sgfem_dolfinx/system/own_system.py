"""The `System` of a script's own space. `provider` explains the attributes and methods."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues, is_symmetric
from ..assembly.nonlinear_goals import Integral, Maximum, Summand
from ..assembly.own_forms import OwnForm
from ..assembly.own_space import OwnSpace
from ..assembly.point_values import Holders
from ..errors import InputError
from ..linalg.cholesky import Cholesky
from ..linalg.direct import Direct
from ..linalg.options import PetscOptions
from ..model.own_model import NonlinearPieces, OwnModel
from ..stochastic.monomials import Monomial
from .loads import evaluated
from .provider import AffineTerms, Expressions, Realisation, System, symmetric_part
from .samples import by_number

T = TypeVar("T")

_LARGE_PROPERTIES = ("reference_matrix", "mean", "reference", "expressions")


class OwnSystem(System):
    """Every y gets a direct solve."""

    model: OwnModel
    space: OwnSpace

    def __init__(self, model: OwnModel, options: PetscOptions) -> None:
        self.model = model
        self.options = options
        self.space = model.space
        self.comm = model.space.comm
        self.free = model.free
        self.num_free = self.comm.allreduce(int(self.free[: self.space.halo.owned].sum()))
        self._means = np.array([law.mean() for law in model.distributions(0)])

    # --- The problem at given parameters ----------------------------------------------------------

    def inputs_at(self, centred: Floats) -> list[InputValues]:
        return [InputValues({})] * len(centred)  # the parameters say all

    def _realised(self, centred: Floats, inputs: InputValues) -> Realisation:
        model = self.model
        model.symbols.set(self._means + centred)
        loads = np.array(
            [model.source.vector(), *(goal.linear.vector() for goal in model.goal_forms)]
        )
        boundary = np.zeros_like(loads)
        boundary[0] = evaluated(model.boundary, by_number(centred))
        offsets = np.array([goal.offset.scalar() for goal in model.goal_forms])
        return Realisation(model.form.matrix(), loads, boundary, offsets)

    @property
    def boundary_values(self) -> Sequence[Mapping[Monomial, Floats]]:
        return [self.model.boundary, *({} for _ in self.model.goals)]

    def _term(self, monomial: Monomial, assemble: Callable[[], T]) -> T:
        """A form's coefficient of `()` or of one centred parameter."""
        y = self._means.copy()
        if monomial:
            is_affine = np.ones(len(y), dtype=bool)
            is_affine[self.model.derived.copies] = False
            y[is_affine] = 0
            y[monomial[0] - 1] = 1
        self.model.symbols.set(y, one=0.0 if monomial else 1.0)
        return assemble()

    def _terms(self, form: OwnForm, assemble: Callable[[], T]) -> dict[Monomial, T]:
        return {term: self._term(term, assemble) for term in _monomials(form)}

    def affine_terms(self, parameters: int) -> AffineTerms:
        model = self.model
        loads = [model.source, *(goal.linear for goal in model.goal_forms)]
        return AffineTerms(
            matrices=(
                (term, self._term(term, model.form.matrix)) for term in _monomials(model.form)
            ),
            loads=[self._terms(load, load.vector) for load in loads],
            offsets=[self._terms(goal.offset, goal.offset.scalar) for goal in model.goal_forms],
        )

    @cached_property
    def expressions(self) -> Expressions | None:
        expressions = _OwnExpressions(self.model)
        return expressions if expressions.inseparable or expressions.nonlinear else None

    # --- What kind of matrix it is ----------------------------------------------------------------

    @cached_property
    def reference_matrix(self) -> sparse.csr_array:
        return self.realised(np.zeros(len(self._means)), InputValues({})).matrix

    @cached_property
    def is_symmetric(self) -> bool:
        matrices = self.affine_terms(0).matrices
        return all(is_symmetric(self.comm, matrix) for _, matrix in matrices)

    def check_positive(self, matrix: sparse.csr_array) -> None:
        Cholesky(self.space.halo, matrix, self.free, self.space.mesh.topology.dim).destroy()

    @cached_property
    def is_coercive(self) -> bool:
        with contextlib.suppress(InputError):
            self.check_positive(symmetric_part(self.reference_matrix))
            return True
        return False

    @cached_property
    def _own_diagonal(self) -> Floats:
        """That of A_0, with the sign that most unknowns have."""
        diagonal = self.space.halo.summed(self.reference_matrix.diagonal())
        votes = self.comm.allreduce(np.sign(diagonal[: self.space.halo.owned]).sum())
        return diagonal if votes >= 0 else -diagonal

    @cached_property
    def multipliers(self) -> Mask | None:
        is_multiplier = self._own_diagonal <= 0
        return is_multiplier if self.comm.allreduce(np.count_nonzero(is_multiplier)) else None

    @cached_property
    def mean(self) -> sparse.csr_array:
        if self.is_coercive:
            return symmetric_part(self.reference_matrix)
        # A multiplier gets about the diagonal of the Schur complement.
        halo, diagonal = self.space.halo, self._own_diagonal
        inverse_roots = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        of_others = halo.summed(abs(self.reference_matrix) @ inverse_roots) ** 2
        sizes = np.where(diagonal > 0, diagonal, of_others - diagonal)
        sizes[halo.owned :] = 0
        return sparse.csr_array(sparse.diags(sizes))

    @cached_property
    def reference(self) -> Direct:
        return self.direct_solver(self.reference_matrix)

    def release(self) -> None:
        computed = vars(self)  # where `cached_property` keeps its values
        if "reference" in computed:
            self.reference.destroy()
        for name in _LARGE_PROPERTIES:
            computed.pop(name, None)


def _monomials(form: OwnForm) -> list[Monomial]:
    return [(), *((m,) for m in sorted(form.parameters))]


class _OwnExpressions(Expressions):
    def __init__(self, model: OwnModel) -> None:
        super().__init__(model)
        self.holders = Holders(
            mesh=model.space.mesh, numbers=model.symbols.named, state=model.state
        )
        self.inseparable = [piece for form in model.forms for piece in form.inseparable]
        self.nonlinear = {
            number: [self._summand(stated) for stated in goal.nonlinear]
            for number, goal in enumerate(model.goal_forms)
            if goal.nonlinear
        }

    def _summand(self, stated: NonlinearPieces) -> Summand:
        if stated.is_maximum:
            return Maximum(stated.pieces[0], self.holders, stated.factor)
        return Integral(stated.pieces, self.holders, stated.factor)
