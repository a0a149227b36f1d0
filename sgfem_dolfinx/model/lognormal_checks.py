"""Where the paper's method can take a log-normal field, and where not. Nothing here communicates.

Such a field has terms of all degrees in its parameters, so it cannot be multiplied out as an affine
one is. It gets an operator of its own, which works from the values of the field, u, v, grad u and
grad v at points of the cells.
"""

from collections.abc import Sequence

import ufl

from ..assembly.forms import Multiaffine
from ..fields.coefficient import Coefficient
from .checks import factors_of_products


def lognormal_obstacle(inputs: Sequence[Coefficient], forms: Sequence[Multiaffine]) -> str | None:
    """What that operator cannot do in this problem; or None.

    Args:
        inputs: All inputs of the problem.
        forms: Its bilinear form, and then the forms of its loads.
    """
    lognormal = [field for field in inputs if not field.is_polynomial]
    if len(lognormal) > 1:
        return f"{lognormal[0].name} and {lognormal[1].name} are both log-normal fields"
    for form in forms:
        for factors in factors_of_products(form, inputs):
            if len(factors) > 1 and any(factor in lognormal for factor in factors):
                names = " by ".join(factor.name for factor in factors)
                return f"{form.name} multiplies {names}, one of which is a log-normal field"
    if lognormal and not _is_pointwise(forms[0], inputs.index(lognormal[0])):
        return "a log-normal field multiplies more than u, v and their first derivatives over dx"
    return None


def _is_pointwise(form: Multiaffine, k: int) -> bool:
    """False if input k is on facets, under a derivative, or times second derivatives."""
    if k not in form.inputs:
        return True
    field = form.symbols[k]
    # The form is affine in the field, so this derivative is its part that holds the field.
    part_with_field = form.derivative(k, field).form
    gradients = ufl.algorithms.extract_type(part_with_field, ufl.classes.Grad)
    differentiated = {gradient.ufl_operands[0] for gradient in gradients}
    not_to_differentiate = {field, *map(ufl.grad, part_with_field.arguments())}
    is_on_facets = bool(part_with_field.integrals_by_type("exterior_facet"))
    return not is_on_facets and differentiated.isdisjoint(not_to_differentiate)
