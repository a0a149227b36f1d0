"""A script's forms on its own space, as sums over the parameters. All is collective.

DOLFINx assembles them as they are written, with any measures. Only the uncertain Constants are
replaced: by one Constant for each named or derived parameter.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from .. import compat
from ..arrays import Floats, Ints
from ..errors import InputError
from ..stochastic.derived import Derivations
from .assemblers import Workspace
from .factored import deriver, factored
from .own_space import OwnSpace
from .point_values import Piece
from .separation import NotSeparableError
from .symbols import UncertainInputs, with_integrands

_CAUSE = "the script has its own space"


class OwnSymbols:
    """The Constants that stand for the parameters in all forms of one script.

    Args:
        space: The script's space.
        uncertain: Which named parameter, from 0, each of the script's uncertain Constants is.
        named: How many those are.
        derivations: Numbers the derived parameters.
    """

    def __init__(
        self, space: OwnSpace, uncertain: UncertainInputs, named: int, derivations: Derivations
    ) -> None:
        self.space = space
        self.derivations = derivations
        self._constants: dict[int, fem.Constant] = {}
        #: The factor of all that holds no parameter, but for copies.
        self.one = fem.Constant(space.mesh, 1.0)
        self.named = [self.of(m) for m in range(1, named + 1)]
        self._replacements = {
            constant: self._in_symbols(constant, number) for constant, number in uncertain.items()
        }

    def of(self, m: int) -> fem.Constant:
        """The Constant for y_m."""
        if m not in self._constants:
            self._constants[m] = fem.Constant(self.space.mesh, 0.0)
        return self._constants[m]

    def _in_symbols(self, constant: fem.Constant, number: int | list[int | None]) -> Expr:
        if not isinstance(number, list):
            return self.named[number]
        components = [constant[i] if k is None else self.named[k] for i, k in enumerate(number)]
        return ufl.as_vector(components)

    def translated(self, form: ufl.Form, name: str) -> ufl.Form:
        """A form with these Constants in place of the script's, and its derivatives expanded."""
        if extract_type(form, ufl.classes.ComplexValue):
            raise InputError(f"{name} has a complex number, but the problem must be real")
        return remove_complex_nodes(expand_derivatives(ufl.replace(form, self._replacements)))

    def set(self, y: Floats, one: float = 1.0) -> None:
        """Give all parameters these values."""
        for m, constant in self._constants.items():
            constant.value = y[m - 1]
        self.one.value = one


class OwnForm:
    """A translated form with two arguments, one or none. It reads the symbols' present values."""

    def __init__(self, form: ufl.Form, symbols: OwnSymbols, name: str) -> None:
        self._name = name
        self._space = symbols.space
        #: The numbers m of the parameters that it is affine in.
        self.parameters: set[int] = set()
        #: The functions in which numbers and space cannot be separated.
        self.inseparable: list[Piece] = []
        integrals = []
        for integral in form.integrals():
            try:
                parts = factored(
                    integral.integrand(),
                    named=dict(enumerate(symbols.named)),
                    fields=(),
                    symbol_of=symbols.of,
                    derive=deriver(symbols.derivations, name, _CAUSE),
                )
            except NotSeparableError:
                raise InputError(f"{name} is not linear in its test and trial functions") from None
            summands = [symbols.of(m) * term for m, term in parts.terms.items()]
            if parts.certain is not None:
                summands.append(symbols.one * parts.certain)
            integrals += [integral.reconstruct(summand) for summand in summands]
            self.parameters |= set(parts.terms)
            self.inseparable += [
                piece_of(integral, self._space, part) for part in parts.inseparable
            ]
        self._form = ufl.Form(integrals)

    @cached_property
    def _compiled(self) -> fem.Form | None:
        if self._form.empty():
            return None
        try:
            return fem.form(self._form)
        except Exception as error:
            reason = " ".join(str(error).split())
            raise InputError(f"{self._name} cannot be compiled: {reason:.300}") from error

    @cached_property
    def _workspace(self) -> Workspace:
        halo, block = self._space.halo, self._space.function_space.dofmap.index_map_bs
        return Workspace(self._compiled, halo, halo, block)

    def matrix(self) -> sparse.csr_array:
        """This rank's contribution, (local unknowns, local unknowns)."""
        return self._workspace.assembled([self._compiled])

    def vector(self) -> Floats:
        """This rank's contribution, (local unknowns,)."""
        vector = np.zeros(self._space.halo.size)
        if self._compiled is not None:
            fem.assemble_vector(vector, self._compiled)
        return vector

    def scalar(self) -> float:
        """This rank's contribution."""
        return 0.0 if self._compiled is None else float(fem.assemble_scalar(self._compiled))


def sum_of_forms(forms: Sequence[ufl.Form], factors: Sequence[float]) -> ufl.Form:
    """It is empty if there are none."""
    integrals = []
    for form, factor in zip(forms, factors, strict=True):
        integrals += with_integrands(form, lambda term, factor=factor: factor * term).integrals()  # type: ignore[misc]
    return ufl.Form(integrals)


def piece_of(integral: ufl.Integral, space: OwnSpace, expression: Expr | None = None) -> Piece:
    """An integral, or another expression on its cells or facets."""
    expression = integral.integrand() if expression is None else expression
    return Piece(expression, _entities(integral, space), integral.metadata())


def _entities(integral: ufl.Integral, space: OwnSpace) -> Ints:
    """The owned cells of an integral; or its facets, each with one of its cells."""
    topology, kind = space.mesh.topology, integral.integral_type()
    subdomain, data = integral.subdomain_id(), integral.subdomain_data()
    widths: Mapping[str, int] = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}
    if kind not in widths:
        raise InputError(f"an integral of the type {kind} cannot hold such a function")
    numbers = np.atleast_1d(subdomain).tolist()
    if isinstance(data, list) and subdomain != "everywhere":
        flat = np.concatenate([np.zeros(0), *(rows for tag, rows in data if tag in numbers)])
    else:
        dim = topology.dim - (kind != "cell")
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        if kind == "exterior_facet":
            entities = np.intersect1d(entities, exterior_facet_indices(topology))
        if subdomain != "everywhere":
            entities = np.intersect1d(entities, data.indices[np.isin(data.values, numbers)])
        flat = compat.integration_entities(kind, space.mesh, entities)
    rows = np.asarray(flat, dtype=np.int32).reshape(-1, widths[kind])
    return rows[:, 0] if kind == "cell" else rows[:, :2]
