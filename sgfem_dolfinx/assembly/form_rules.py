"""The quadrature rules of UFL integrals: which ones the user fixed, and how to raise them.

A rule is *fixed* if the measure names a degree or a rule, as `dx(degree=2)` does. Otherwise FFCx
chooses one from the integrand's estimated degree.
"""

from collections.abc import Sequence

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.core.expr import Expr

from .. import fitted

#: The operators that make polynomials of polynomials.
_POLYNOMIAL_OPERATORS = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.ListTensor,
    classes.Grad,
    classes.Variable,
)


def fixed_degree(integral: ufl.Integral) -> int | None:
    """The degree of the rule that the user fixed, or None. A rule by name alone has degree 1."""
    metadata = integral.metadata()
    if "quadrature_degree" not in metadata:
        return 1 if "quadrature_rule" in metadata else None
    degree = metadata["quadrature_degree"]
    return degree if isinstance(degree, int) and degree >= 0 else None


def is_piecewise_polynomial(form: ufl.Form) -> bool:
    """Whether the integrands are polynomials on each cell.

    So they are if only what is constant on cells is divided by, or put into a function.
    """
    for node in extract_type(form, classes.Operator):
        if isinstance(node, _POLYNOMIAL_OPERATORS):
            continue
        nonlinear_operands = node.ufl_operands
        if isinstance(node, classes.Division):
            _, denominator = node.ufl_operands
            nonlinear_operands = [denominator]
        if any(_varies_within_cells(operand) for operand in nonlinear_operands):
            return False
    return True


def _varies_within_cells(expression: Expr) -> bool:
    terminals = extract_type(expression, (classes.SpatialCoordinate, ufl.Coefficient))
    return not all(ufl.checks.is_cellwise_constant(terminal) for terminal in terminals)


def with_fixed_rule_raised(integral: ufl.Integral, rise: int) -> ufl.Integral:
    """The integral with its rule `rise` degrees higher, if that rule is fixed; else unchanged."""
    degree = fixed_degree(integral)
    if degree is None or rise == 0:
        return integral
    return integral.reconstruct(metadata={"quadrature_degree": degree + rise})


def with_finer_rules(integrals: Sequence[ufl.Integral], is_linear: bool) -> list[ufl.Integral]:
    """The integrals of a linear or a bilinear form, with rules that reveal quadrature errors."""
    if not is_linear:
        # A bilinear form's rules are good unless they are fixed, and finer ones are dear.
        rise = fitted.FINER_RULE_RISE_OF_MATRICES
        return [with_fixed_rule_raised(integral, rise) for integral in integrals]
    finer = []
    for integral in integrals:
        degree = fixed_degree(integral)
        if degree is None:
            degree = estimate_total_polynomial_degree(integral.integrand())
        metadata = {"quadrature_degree": degree + fitted.FINER_RULE_RISE_OF_LOADS}
        finer.append(integral.reconstruct(metadata=metadata))
    return finer
