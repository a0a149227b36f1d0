"""What is added to the paper's estimate where its assumptions fail.

This folder has the safeguards of the parametric estimate, and `estimation.safeguards` those of the
spatial one. Each is a file with one collective function, `added(residuals, so_far)`. It gets the
`Indicators` so far, and returns more of them, or None on all ranks if it need not act.
"""

from ...estimation.safeguards import BEYOND_DETAILS, OF_DETAILS, rounding
from ..lognormal import heavy_tail
from . import joint_modes, near_zero, thin_tails, unseen_modes

#: By name, in the order in which they act.
SAFEGUARDS = {
    **OF_DETAILS,
    "unseen modes": unseen_modes.added,
    "near zero": near_zero.added,
    "joint modes": joint_modes.added,
    "thin tails": thin_tails.added,
    **BEYOND_DETAILS,
    "heavy tail": heavy_tail.added,
    "rounding": rounding.added,
}
