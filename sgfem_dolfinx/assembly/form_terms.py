"""The terms of a load that DOLFINx assembles: UFL forms, and averages of UFL expressions.

A *load* is a source or a goal. Unlike a term that is given as data, such a form may hold *inputs*,
the uncertain scalars of the problem. Vectors and matrices are this rank's contribution.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..mesh import simplex
from ..mesh.refinement import CellCache
from ..parallel import largest
from ..stochastic.monomials import Monomial
from .assemblers import BoundForm, InputValues, MatrixAssembler
from .averages import ProjectedWeight, Weight
from .forms import Multiaffine
from .load_errors import LoadErrors
from .load_terms import AssembledTerm, AssemblyContext
from .space import Space
from .symbols import WEIGHT


class FormTerm:
    """A `LoadTerm` that is a linear form.

    Args:
        form: The linear form.
        factor: A number that multiplies it.
        monomial: The product of raw parameters y_m that multiplies it.
        weight: For an average, what the form's symbol `WEIGHT` stands for.
    """

    def __init__(
        self, form: Multiaffine, factor: float, monomial: Monomial, weight: Weight | None
    ) -> None:
        self.form = form
        self.factor = factor
        self.monomial = monomial
        self.weight = weight
        self._derivatives: dict[int, Multiaffine] = {}

    def bind(self, space: Space, cache: CellCache) -> "BoundTerm":
        """The term on the grid of `space`. Collective."""
        return BoundTerm(self, space, cache)

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the energy norm bounds it: it has no derivative on facets, and no second one."""
        (v,) = self.form.form.arguments()
        gradients = ufl.algorithms.extract_type(self.form.form, ufl.classes.Grad)
        return not self.form.has_traces and ufl.grad(ufl.grad(v)) not in gradients

    def derivative(self, k: int) -> Multiaffine:
        """The bilinear form (w, v) -> the change of L(v) when input k changes by w."""
        if k not in self._derivatives:
            (v,) = self.form.form.arguments()
            trial = ufl.TrialFunction(v.ufl_function_space())
            # DOLFINx needs square blocks, so for a vector v, w is a vector's first component.
            change = trial[0] if v.ufl_shape else trial
            self._derivatives[k] = self.form.derivative(k, change)
        return self._derivatives[k]


class BoundTerm:
    """A `FormTerm` on the grid of the finite element space `space`. All is collective."""

    def __init__(self, term: FormTerm, space: Space, cache: CellCache) -> None:
        self.term = term
        self._space = space
        self._weight: ProjectedWeight | None = None
        if term.weight is not None:
            self._weight = term.weight.on(space.grid, space.basis.degree + 1, cache)
        #: By the id of the test space, and by whether the quadrature is finer.
        self._bound_forms: dict[tuple[int, bool], BoundForm] = {}

    def assemble(self, context: AssemblyContext) -> AssembledTerm:
        """The vectors with the inputs at their means. Only a detail space calls for errors."""
        on_space = self.vector(context.space, context.mean_inputs)
        if context.detail is None:
            no_errors = LoadErrors.zeros(self._space.grid.num_cells)
            return AssembledTerm(on_space=on_space, on_detail=None, errors=no_errors)
        detail_space = context.detail.layout
        assert isinstance(detail_space, Space)  # `Scheme` sees to it if a load has forms
        return AssembledTerm(
            on_space=on_space,
            on_detail=self.vector(detail_space, context.mean_inputs),
            errors=self._errors(context.typical_inputs),
        )

    def vector(self, space: Space, inputs: InputValues) -> Floats:
        """L(v) for the basis functions v of any space on this grid: (local unknowns,)."""
        return self._vector_on(space.function_space, inputs)

    def matrix(self, space: Space, k: int, samples: Space, mean: InputValues) -> sparse.csr_array:
        """The matrix that takes input k to the part of the vector that is linear in it.

        Args:
            space: The test space, whose local unknowns are the rows.
            k: The input's number.
            samples: The discontinuous space that holds the input; its unknowns are the columns.
            mean: The values of the other inputs.
        """
        assemble = MatrixAssembler(self.term.derivative(k), test=space, trial=samples)
        return self.term.factor * assemble(self._with_weight(InputValues(mean.values)))

    def errors_if_off_by(self, inputs: InputValues) -> LoadErrors:
        """The errors if, on each cell, the form were wrong by its whole value at `inputs`.

        For a derivative in the direction 1, these are the errors per unit error of that input.
        """
        return LoadErrors.of_element_vectors(self._element_vectors(inputs))

    def _errors(self, typical: InputValues) -> LoadErrors:
        """The errors of the form's quadrature, plus those of projecting an average's weight."""
        grid = self._space.grid
        errors = LoadErrors.zeros(grid.num_cells)
        if grid.curvature or not self.term.form.is_exact:
            change = self._element_vectors(typical, finer=True) - self._element_vectors(typical)
            errors += LoadErrors.of_element_vectors(fitted.FINER_RULE_SAFETY * change)
        weight = self._weight
        if weight is not None and largest(grid.comm, weight.defect + weight.missed_variance) > 0:
            unit_weight = InputValues({**typical.values, WEIGHT: np.ones_like(weight.nodal_values)})
            per_unit = self.errors_if_off_by(unit_weight)
            errors += per_unit.times(defect=weight.defect, variance=weight.missed_variance)
        return errors

    def _element_vectors(self, inputs: InputValues, finer: bool = False) -> Floats:
        """Each cell's own integrals, (cells, nodes, components), from a discontinuous space."""
        space = self._space
        element = simplex.element(space.grid.dim, space.basis.degree, space.shape, broken=True)
        broken_space = space.grid.function_space(element)
        vector = self._vector_on(broken_space, inputs, finer)
        return vector.reshape(-1, space.block)[broken_space.dofmap.list]

    def _vector_on(
        self, test_space: fem.FunctionSpace, inputs: InputValues, finer: bool = False
    ) -> Floats:
        """This rank's contribution to the term's vector on a space; with a much finer rule if
        `finer`. The form is bound to each space once."""
        key = (id(test_space), finer)
        if key not in self._bound_forms:
            grid = self._space.grid
            self._bound_forms[key] = BoundForm(self.term.form, grid, [test_space], finer=finer)
        return self.term.factor * self._bound_forms[key].vector(self._with_weight(inputs))

    def _with_weight(self, inputs: InputValues) -> InputValues:
        """The inputs together with an average's weight, unless they bring a weight themselves."""
        if self._weight is None:
            return inputs
        return InputValues({WEIGHT: self._weight.nodal_values, **inputs.values}, inputs.varied)
