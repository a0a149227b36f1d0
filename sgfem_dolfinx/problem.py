"""What is to be solved, checked on entry."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import dolfinx
import ufl

from .arrays import Floats
from .data.boundary import Dirichlet, Neumann, Robin
from .data.formula import check_names
from .data.functional import Functional
from .data.functions import Data
from .errors import InputError, integer, number
from .fields.base import AffineField
from .fields.lognormal import LogNormalField
from .mesh.readings import Readings
from .mesh.tags import TaggedMesh
from .model import Model
from .model.script import Script
from .model.script_data import check_used
from .model.statement import Input, Statement, as_field, check_listed, law_of
from .parallel import collective


class Problem:
    """Find u(x, y) with E[b(a; u, v)] = E[F(v)] for all v, and the quantity Q(u). Collective.

    Args:
        mesh: The starting mesh, of triangles or tetrahedra. It is left as it is.
        coefficient: The random field a; or a function of space, for none.
        source: F: a `Functional`, a linear UFL form, or a function of space as its density.
        goal: Q, given in the same ways; or a dict of functionals and forms by name, for several.
            Without one, the energy error drives adaptivity.
        boundary: `Dirichlet`, `Neumann` and `Robin` conditions; parts not listed are insulated.
            The default is u = 0 on the whole boundary.
        degree: That of the Lagrange elements, 1 or 2.
        form: b, as a callable of (a, u, v) that returns a UFL form. It must be symmetric, coercive
            and affine in a. The default is diffusion, `a * inner(grad(u), grad(v)) * dx`.
        shape: That of the values of u: () for a scalar, (n,) for a vector.
        parameters: By name, distributions or numbers. Every formula may use these names; it
            must be affine in each that is uncertain.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | TaggedMesh,
        coefficient: AffineField | LogNormalField | Data,
        source: Functional | Data = 0.0,
        goal: Functional | Mapping[str, Functional] | Data = None,
        *,
        boundary: Sequence[Dirichlet | Neumann | Robin] | None = None,
        degree: int = 1,
        form: Callable[[Any, Any, Any], ufl.Form] | None = None,
        shape: Sequence[int] = (),
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        degree = integer("degree", degree, 1, 2)
        if not isinstance(shape, list | tuple) or len(shape) > 1:
            raise InputError(f"shape must be () or (n,), not {shape!r}")
        if not (form is None or callable(form)) or hasattr(form, "integrals"):
            raise InputError(
                "form must be a callable of (a, u, v) that returns a UFL form; "
                "Problem.from_forms takes a script's own forms"
            )
        if not isinstance(parameters := {} if parameters is None else parameters, Mapping):
            raise InputError("parameters must be a dict of distributions by name")
        check_names(parameters)
        constants = {k: number(k, v) for k, v in parameters.items() if isinstance(v, Real)}
        check_listed(len(parameters) - len(constants))
        conditions: Any = [Dirichlet()] if boundary is None else boundary
        #: The random field; None for a problem that comes from forms.
        self.coefficient: Any = as_field(coefficient)
        statement = Statement(
            mesh=mesh,
            degree=degree,
            shape=tuple(integer("shape", n, 1, 9) for n in shape),
            parameters={
                name: law_of(name, given)
                for name, given in parameters.items()
                if name not in constants
            },
            constants=constants,
            inputs=[Input("the coefficient", self.coefficient)],
            form=form,
            source=source,
            goal=dict(goal) if isinstance(goal, Mapping) else goal,
            boundary=list(conditions) if isinstance(conditions, list | tuple) else [conditions],
        )
        self._start(lambda _: statement, Readings())

    @classmethod
    def from_forms(
        cls,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[dolfinx.fem.DirichletBC] = (),
        goal: Any = None,
        random: Mapping[Any, Any] | None = None,
        *,
        names: Mapping[Any, str] | None = None,
        mesh: TaggedMesh | None = None,
        data: Mapping[dolfinx.fem.Function, Callable[[Floats], Any] | None] | None = None,
    ) -> "Problem":
        """The problem of a DOLFINx script, which is left as it is. Collective.

        Its Constants and Functions are read when a run starts.

        Args:
            a: The bilinear form, on a Lagrange space of degree 1 or 2. It must be symmetric and
                coercive.
            L: The linear form.
            bcs: The `dirichletbc` objects.
            goal: A form in the test function or in the script's solution, or a `Functional`; or a
                dict of these by name.
            random: For each uncertain Constant a distribution or a random field, and for each
                uncertain Function a random field. The forms must be affine in each of them. A
                vector Constant takes a list, with None for the components that are certain.
            names: Their names. The default is a Function's own, or else that of the variable.
            mesh: Tags that no measure of the forms has, and names for tags.
            data: For Functions in the forms, conditions and goals, the callables of x that they
                interpolate. The problem is then that of the callables, and the estimate counts
                what a mesh misses of them. None says that a Function is meant as it is, which
                spares it the warning about interpolated data.
        """
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        variables = {**caller.f_globals, **caller.f_locals} if caller else {}
        script = Script(
            forms=(a, L),
            bcs=bcs,
            goal=goal,
            random={} if random is None else random,
            names=names or {},
            mesh=mesh,
            data={} if data is None else data,
            variables=variables,
        )
        problem = cls.__new__(cls)
        problem.coefficient = None
        problem._start(script.statement, Readings(follows_functions=True))  # noqa: SLF001
        return problem

    def _start(self, state: Callable[[Readings], Statement], readings: Readings) -> None:
        model = Model(state(readings), readings)
        check_used(readings)
        self._state, self._model = state, model
        self.degree, self.shape = self._model.degree, self._model.shape
        self.mesh: dolfinx.mesh.Mesh = self._model.grid.origin.mesh

    @property
    def num_parameters(self) -> int | None:
        """The number of parameters; None for infinitely many."""
        model = self._model
        counts = [a.field.num_modes for a in model.inputs]
        ends = [model.parameters.number(k, count) for k, count in enumerate(counts) if count]
        return None if None in counts else model.in_view(max(ends, default=0))


def model_of(problem: Problem) -> Model:
    """What stands behind a problem, with the values that its Constants have now. Collective."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r:.60}")
    grid = problem._model.grid  # noqa: SLF001
    with collective(grid.comm):  # a reading may call the user's code
        is_stale = grid.readings.are_stale()
    if grid.comm.allreduce(is_stale):
        problem._start(problem._state, grid.readings.renewed())  # noqa: SLF001
    return problem._model  # noqa: SLF001
