"""Where a problem may hold a log-normal field, and where not. No check here communicates.

Such a field has terms of all degrees in its parameters, so it cannot be multiplied out as an affine
one is. It gets an operator of its own, which serves only the uses that pass these checks.
"""

from collections.abc import Sequence

import ufl

from ..assembly.forms import Multiaffine
from ..data.boundary import FixedValues
from ..errors import InputError
from ..fields.coefficient import Coefficient
from .checks import check_no_dirichlet_value, factors_of_products


def check_lognormal_inputs(
    inputs: Sequence[Coefficient], forms: Sequence[Multiaffine], fixed: Sequence[FixedValues]
) -> None:
    """Refuse a second log-normal field, one times another input, and one as a Dirichlet value.

    Args:
        inputs: All inputs of the problem.
        forms: Its bilinear form and the forms of its loads.
        fixed: Its Dirichlet conditions.
    """
    lognormal = [field for field in inputs if not field.is_polynomial]
    if len(lognormal) > 1:
        raise InputError(
            f"a problem may have one log-normal field, but has {lognormal[0].name} and "
            f"{lognormal[1].name}"
        )
    for form in forms:
        for factors in factors_of_products(form, inputs):
            if len(factors) > 1 and any(factor in lognormal for factor in factors):
                names = " by ".join(factor.name for factor in factors)
                raise InputError(
                    f"{form.name} multiplies {names}, but no other uncertain input may multiply a "
                    "log-normal field. A log-normal factor is one more mode of it, a constant one"
                )
    check_no_dirichlet_value(lognormal, fixed)


def check_lognormal_in_bilinear_form(form: Multiaffine, lognormal_input: int | None) -> None:
    """Refuse a log-normal field on facets, under a derivative, or times second derivatives.

    Its operator works from the values of the field, u, v, grad u and grad v at points of the cells.

    Args:
        form: The bilinear form.
        lognormal_input: The number of the input that is log-normal, if there is one.
    """
    if lognormal_input is None or lognormal_input not in form.inputs:
        return
    field = form.symbols[lognormal_input]
    # The form is affine in the field, so this derivative is its part that holds the field.
    part_with_field = form.derivative(lognormal_input, field).form
    gradients = ufl.algorithms.extract_type(part_with_field, ufl.classes.Grad)
    differentiated = {gradient.ufl_operands[0] for gradient in gradients}
    not_to_differentiate = {field, *map(ufl.grad, part_with_field.arguments())}
    if part_with_field.integrals_by_type("exterior_facet") or differentiated & not_to_differentiate:
        raise InputError(
            "a log-normal coefficient may only multiply u, v and their first derivatives, over dx"
        )
