"""What is to be solved, checked on entry.

`Problem` is the public face. Both of its constructors make a `Statement` of their arguments, and
from that a `Model`, with which the rest of the package works; `model_of` hands it out. A script
whose space cannot be refined gets an `OwnModel`.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from types import FrameType

import dolfinx
import ufl
from ufl.core.expr import Expr

from .arrays import Floats
from .data.boundary import Dirichlet, Neumann, Robin
from .data.formula import check_names
from .data.functional import Functional
from .data.functions import Data
from .errors import InputError, beyond_chaos, integer, number
from .fields.base import AffineField
from .fields.kinds import as_field
from .fields.lognormal import LogNormalField
from .mesh.readings import Readings
from .mesh.tags import TaggedMesh
from .model import Model
from .model.own_model import OwnModel
from .model.script import Script
from .model.statement import FormOfCoefficient, Input, Statement, Symbol, check_listed, law_of
from .parallel import collective, lasting
from .stochastic.laws import Copula

AnyModel = Model | OwnModel

#: The most components that a solution may have.
_MAX_COMPONENTS = 9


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
        degree: The degree of the Lagrange elements, 1 or 2.
        form: b, as a callable of (a, u, v) that returns a UFL form. It must be coercive, and
            affine in a. The default is diffusion, `a * inner(grad(u), grad(v)) * dx`.
        shape: The shape of the values of u: () for a scalar, (n,) for a vector.
        parameters: By name, distributions or numbers. Every formula may use these names.
        correlation: By pair of those names, the correlation of the parameters' normal scores. Pairs
            that are not given have none.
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
        form: FormOfCoefficient | None = None,
        shape: Sequence[int] = (),
        parameters: Mapping[str, object] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
    ) -> None:
        degree = integer("degree", degree, 1, 2)
        if not isinstance(shape, list | tuple) or len(shape) > 1:
            raise InputError(f"shape must be () or (n,), not {shape!r}")
        _check_form(form)
        if parameters is None:
            parameters = {}
        constants, given_laws = _split_parameters(parameters)
        field = as_field(coefficient)
        #: The random field; None for a problem that comes from forms.
        self.coefficient: AffineField | LogNormalField | None = field
        statement = Statement(
            mesh=mesh,
            degree=degree,
            shape=tuple(integer("shape", length, 1, _MAX_COMPONENTS) for length in shape),
            parameters={name: law_of(name, given) for name, given in given_laws.items()},
            constants=constants,
            copula=Copula.of({} if correlation is None else correlation, list(given_laws)),
            inputs=[Input("the coefficient", field)],
            form=form,
            source=source,
            goal=dict(goal) if isinstance(goal, Mapping) else goal,
            boundary=_conditions_of(boundary),
        )
        self._script: Script | None = None
        self._make_model(lambda readings: Model(statement, readings), Readings())

    @classmethod
    def from_forms(
        cls,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[dolfinx.fem.DirichletBC] = (),
        goal: ufl.Form | Functional | Mapping[str, ufl.Form | Functional] | None = None,
        random: Mapping[Symbol, object] | None = None,
        *,
        names: Mapping[Symbol, str] | None = None,
        mesh: TaggedMesh | None = None,
        data: Mapping[dolfinx.fem.Function, Callable[[Floats], Floats] | None] | None = None,
        correlation: Mapping[tuple[object, object], float] | None = None,
    ) -> "Problem":
        """The problem of a DOLFINx script, which is left as it is. Collective.

        Its Constants and Functions are read when a run starts.

        Args:
            a: The bilinear form, on any space. The mesh is refined, and its error estimated, if the
                form is coercive and the space is a Lagrange one of degree 1 or 2 on simplices.
            L: The linear form.
            bcs: The `dirichletbc` objects.
            goal: A scalar form in the test function or in the script's solution, or a `Functional`;
                or a dict of these by name.
            random: For each uncertain Constant a distribution or a random field, and for each
                uncertain Function a random field. The forms must be affine in each field. A
                vector Constant takes a list, with None for the components that are certain, or a
                `scipy.stats.multivariate_normal`.
            names: The names of the uncertain Constants and Functions. The default is a Function's
                `name`, or else the name of the variable that holds it.
            mesh: Tags that no measure of the forms has, and names for tags.
            data: For Functions in the forms, conditions and goals, the callables of x that they
                interpolate. The problem is then that of the callables, and the estimate counts
                what a mesh misses of them. None says that a Function is meant as it is, which
                spares it the warning about interpolated data.
            correlation: By pair of uncertain Constants, their components or their names, the
                correlation of their normal scores. Pairs that are not given have none.
        """
        script = Script(
            a=a,
            L=L,
            bcs=bcs,
            goal=goal,
            random={} if random is None else random,
            names=names if names else {},
            correlation={} if correlation is None else correlation,
            mesh=mesh,
            data={} if data is None else data,
            variables=_variables_of_caller(inspect.currentframe()),
        )
        problem = cls.__new__(cls)
        problem.coefficient = None
        problem._script = script  # noqa: SLF001
        problem._make_model(script.model, Readings(follows_functions=True))  # noqa: SLF001
        return problem

    def _make_model(self, read: Callable[[Readings], AnyModel], readings: Readings) -> None:
        """Read the user's data and check it. Collective.

        Args:
            read: Makes the model with the values that the user's data has at the time. It is kept,
                to be called again when they have changed.
            readings: Takes the values that are read.
        """
        self._read = read
        self._readings = readings
        self._model = model = read(readings)
        #: The degree of the elements.
        self.degree: int = model.degree
        #: The shape of the solution's values.
        self.shape: tuple[int, ...] = model.shape
        #: The starting mesh.
        self.mesh: dolfinx.mesh.Mesh = (
            model.grid.origin.mesh if isinstance(model, Model) else model.space.mesh
        )

    def _current_model(self) -> AnyModel:
        """The model, made anew if the user's data may have changed since it was read.
        Collective."""
        comm = lasting(self.mesh.comm)
        with collective(comm):  # reading may call the user's code
            has_changed = isinstance(self._model, OwnModel) or self._readings.are_stale()
        if comm.allreduce(has_changed):
            self._make_model(self._read, self._readings.renewed())
        return self._model

    @property
    def num_parameters(self) -> int | None:
        """The number of parameters; None for infinitely many."""
        model = self._model
        last_parameter = 0
        for k, coefficient in enumerate(model.inputs if isinstance(model, Model) else []):
            num_modes = coefficient.field.num_modes
            if num_modes is None:
                return None
            if num_modes > 0:
                last_parameter = max(last_parameter, model.parameters.number(k, num_modes))
        return model.in_view(last_parameter) - len(model.derived)

    def __repr__(self) -> str:
        parameters = "infinite" if self.num_parameters is None else self.num_parameters
        cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        return (
            f"Problem(cells={cells}, degree={self.degree}, "
            f"shape={self.shape}, parameters={parameters}, goals={self._model.goals})"
        )


def model_of(problem: Problem) -> AnyModel:
    """What stands behind a problem, with the values that its Constants have now. Collective."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r:.60}")
    return problem._current_model()  # noqa: SLF001


def chaos_model_of(problem: Problem) -> Model:
    """The same, if the paper's method can take the problem. Collective."""
    model = model_of(problem)
    if model.beyond_chaos is not None:
        raise InputError(beyond_chaos(model.beyond_chaos))
    assert isinstance(model, Model)
    return model


def own_model_of(problem: Problem, reason: str) -> OwnModel | None:
    """The problem on its script's own space, for this reason; None if that cannot be.
    Collective."""
    script = problem._script  # noqa: SLF001
    return None if script is None or script.has_fields else script.own_model(reason)


def with_test_function(problem: Problem, expression: Expr, name: str) -> Expr:
    """An expression with the test function in place of a script's solution."""
    script = problem._script  # noqa: SLF001
    return expression if script is None else script.with_test_function(expression, name)


def _check_form(form: object) -> None:
    is_ufl_form = hasattr(form, "integrals")  # which is callable too
    if form is not None and (is_ufl_form or not callable(form)):
        raise InputError(
            "form must be a callable of (a, u, v) that returns a UFL form; "
            "Problem.from_forms takes a script's own forms"
        )


def _split_parameters(parameters: object) -> tuple[dict[str, float], dict[str, object]]:
    """The named parameters that are numbers, and those that are meant as distributions."""
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must be a dict of distributions by name")
    check_names(parameters)
    constants = {}
    given_laws = {}
    for name, given in parameters.items():
        if isinstance(given, Real):
            constants[name] = number(name, given)
        else:
            given_laws[name] = given
    check_listed(len(given_laws))
    return constants, given_laws


def _conditions_of(boundary: Data) -> list[Dirichlet | Neumann | Robin]:
    """The argument `boundary` as a list; `Model` checks its entries."""
    if boundary is None:
        return [Dirichlet()]
    return list(boundary) if isinstance(boundary, list | tuple) else [boundary]


def _variables_of_caller(frame: FrameType | None) -> dict[str, object]:
    """The global and local variables of the code that called the function of this frame."""
    if frame is None or frame.f_back is None:
        return {}
    return {**frame.f_back.f_globals, **frame.f_back.f_locals}
