"""The one place that decides whether the form stays coercive as the parameters vary.

It follows two kinds of energy: the margins of the cells, and those of the softest functions. If one
can reach zero, its `Risk` says how likely that is. All is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..errors import InputError
from ..parallel import largest, total
from ..stochastic.coupling import Coupling
from ..stochastic.monomials import Monomial
from .negative_terms import negative_terms
from .parametric_system import ParametricSystem
from .positivity import SOFTEST, least_of_mean, risks_of_soft_functions, risks_of_zero
from .risk import NEGLIGIBLE_CHANCE, SAFE_DISTANCE, Risk
from .soft_functions import SoftFunctions, softest_functions

_NO_CHANCE = 1e-20  # a smaller one is not given as a number


@dataclass
class _Passed:
    """What `check` has let pass on one mesh."""

    #: The number of parameters that it has looked at.
    parameters: int = -1
    risks: list[Risk] = field(default_factory=list)


def _passed(system: ParametricSystem) -> _Passed:
    """The system's one record of it, which starts empty."""
    return system.kept(_passed, _Passed, is_large=False)


def check(system: ParametricSystem, parameters: int) -> None:
    """Raise `InputError` if the first `parameters` parameters may well take coercivity away.

    This takes all parameters as independent. If they are not, `reduced.singularity` decides.
    """
    passed = _passed(system)
    if parameters <= passed.parameters or not system.model.has_independent_form:
        return
    _ = system.samples.mean  # samples all the modes of the last mesh together, which is faster
    risks = []
    for margin in system.affine_margins:
        for risk in risks_of_zero(system.samples, margin, parameters):
            # The advice must count the further modes, although the refusal does not.
            replace(risk, rest=system.model.spectrum.left(margin.input, parameters)).check()
            risks.append(risk)
    if (soft := soft_functions(system)) is not None:
        energies, peaks = soft_energies(system, parameters), system.space.peaks(soft.functions)
        for risk in risks_of_soft_functions(system.model, energies, peaks, soft.corner):
            risk.check()
            risks.append(risk)
    passed.parameters, passed.risks = parameters, risks


def bounds(system: ParametricSystem, parameters: int) -> Floats:
    """`Risk.bounds` of all risks that `check` has let pass: (bounds, parameters)."""
    rows = [risk.bounds(parameters) for risk in _passed(system).risks]
    return np.vstack([np.zeros((0, parameters)), *rows])


def check_polynomials(
    system: ParametricSystem, coupling: Coupling, parameters: int, degree: int
) -> None:
    """`check`; and raise `LimitError` if the polynomials of a `coupling`, up to this total degree,
    reach the rare parameters at which an energy is not positive."""
    check(system, parameters)
    if degree > fitted.HARMLESS_DEGREE:
        for risk in _passed(system).risks:
            risk.check_operator(coupling)


def check_ahead(system: ParametricSystem, parameters: int) -> None:
    """`check` for modes that a later level will need, unless zero is safely far even for all."""
    for margin in system.affine_margins:
        deviation = system.model.spectrum.left(margin.input, 0) ** 0.5
        is_near = least_of_mean(system.samples, margin) < SAFE_DISTANCE * deviation
        if system.comm.allreduce(np.count_nonzero(is_near)):
            check(system, parameters)


def check_realisations(
    system: ParametricSystem, realisations: Sequence[InputValues], parameters: int
) -> None:
    """Raise `InputError` if a coefficient is not positive in a cell of some realisation.

    They were drawn in so many `parameters`.
    """
    for margin in system.affine_margins:
        if not margin.is_coefficient:
            continue
        is_wrong = [margin.at(system.samples, inputs) <= 0 for inputs in realisations]
        if system.comm.allreduce(np.count_nonzero(is_wrong)):
            modes = system.model.inputs[margin.input].modes(parameters)
            with_modes = f"with {modes} modes " if modes else ""
            raise InputError(
                f"{margin.name} must stay positive, but {with_modes}some of its "
                "realisations do not; lower its deviation"
            )


def warnings(system: ParametricSystem, in_view: int | None) -> list[str]:
    """What the user must know of the risks that `check` has let pass.

    If the modes past the first `in_view` parameters count too, their variance adds to the risks.
    """
    passed = _passed(system).risks
    messages = []
    for margin in system.affine_margins:
        checked = [risk for risk in passed if risk.name == margin.name]
        with_all_modes = []
        if in_view is not None:
            rest = system.model.spectrum.left(margin.input, in_view)
            with_all_modes = risks_of_zero(system.samples, margin, in_view, rest)
        messages.append(_warning(with_all_modes or checked, is_checked=bool(checked)))
    of_functions = [risk for risk in passed if risk.name == SOFTEST and risk.chance > _NO_CHANCE]
    messages.append(_warning(of_functions, is_checked=True))
    has_lognormal = any(k in system.model.form.inputs for k in system.model.lognormal_inputs)
    if has_lognormal and negative_terms(system) is not None:
        messages.append(
            "the form has a log-normal field beside a term that can be negative, so for rare "
            "parameters it may not be coercive; that is not checked, and the results leave it out"
        )
    return list(dict.fromkeys(message for message in messages if message is not None))


def _warning(risks: list[Risk], is_checked: bool) -> str | None:
    """The warning for the likeliest of these risks. A negligible one gets it only if the run's own
    modes have it, which `is_checked` says."""
    if not risks:
        return None
    risk = max(risks, key=lambda candidate: candidate.chance)
    if risk.chance >= NEGLIGIBLE_CHANCE:
        return (
            f"with all its modes {risk.name} is not positive near {risk.where}, with a "
            f"chance of about {risk.chance:.1g}; the results leave that out. {risk.advice()}"
        )
    if not is_checked:
        return None
    chance = f"about {risk.chance:.1g}" if risk.chance > _NO_CHANCE else f"below {_NO_CHANCE:g}"
    return (
        f"{risk.name} can come down to zero, but even at the worst point the chance of "
        f"that is {chance}"
    )


def soft_functions(system: ParametricSystem) -> SoftFunctions | None:
    """The mesh's softest functions; None if the margins tell all, or the form is certain.

    They are found with the listed parameters and the first mode of each series.
    """

    def find() -> SoftFunctions | None:
        # Convection may take coercivity away where a problem is still well posed.
        if not system.num_free or not system.is_symmetric or _margins_tell_all(system):
            return None
        matrices = system.stiffness(system.model.leading_parameters)
        if list(matrices) == [()]:
            return None
        solve, law = system.mean_solver.solve, system.model.law
        return softest_functions(system.space, system.free, matrices, solve, law)

    return system.kept(soft_functions, find, is_large=False)


def _margins_tell_all(system: ParametricSystem) -> bool:
    """They do for diffusion, for one input that multiplies the whole form, and for a form of
    gradients alone in which no two inputs share a cell."""
    principal_part, form = system.model.principal_part, system.model.form
    if principal_part is None or (len(form.products) == 1 and len(form.inputs) <= 1):
        return True
    margins_by_cell = np.zeros(system.grid.num_cells)
    for margin in system.affine_margins:
        margins_by_cell[margin.cells] += 1
    return principal_part.is_whole_form and largest(system.comm, margins_by_cell) <= 1


def soft_energies(system: ParametricSystem, parameters: int) -> dict[Monomial, Floats]:
    """For each term t in the first `parameters` parameters, v^T A_t v / v^T A_0 v for each of the
    `soft_functions` v; empty if there are none."""
    if (soft := soft_functions(system)) is None:
        return {}
    matrices = system.stiffness(max(parameters, system.model.parameters.listed))
    columns = np.ascontiguousarray(soft.functions.T)
    local = [np.einsum("nk,nk->k", columns, matrix @ columns) for matrix in matrices.values()]
    energies = dict(zip(matrices, total(system.comm, local), strict=True))
    return {term: values / energies[()] for term, values in energies.items()}
