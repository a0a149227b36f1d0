"""Chooses between the affine and the log-normal variant of the paper's method."""

from ..model import Model
from ..system.load_expansion import LoadExpansion
from .affine import AffineOperator
from .lognormal.loads import LogNormalExpansion
from .lognormal.operator import LogNormalOperator
from .operator import Variant


def variant_of(model: Model) -> Variant:
    """The operator and the loads for a problem. A log-normal field may stand in the loads alone."""
    if model.lognormal_input is None:
        return Variant(operator=AffineOperator, load=LoadExpansion)
    is_in_form = model.lognormal_input in model.form.inputs
    operator = LogNormalOperator if is_in_form else AffineOperator
    return Variant(operator=operator, load=LogNormalExpansion)
