"""How much softer than on the present mesh the form's softest function is.

A mesh makes every function stiffer than it could be, so on a coarse one a form can look far from
resonance while it is near. The error of the eigenvalue b of A(y) v = b A_0 v is about the energy of
its residual, which the detail functions measure as they do for a solution.
"""

import math

from .. import fitted
from ..arrays import Floats, Mask
from ..system.coercivity import soft_functions
from ..system.parametric_system import ParametricSystem


def softening(system: ParametricSystem, active: Mask, diagonal: Floats) -> float:
    """The factor by which 1 - b may yet grow. Collective.

    Args:
        system: The problem on the level's mesh.
        active: Which owned unknowns of the detail space belong to detail functions phi_j.
        diagonal: B_0(phi_j, phi_j) for those unknowns.
    """
    soft, detail, samples = soft_functions(system), system.detail, system.samples
    if soft is None or soft.least >= 1:
        return 1.0
    if system.num_free <= system.space.block:
        return math.inf  # with one free node the residuals can vanish, however large the error is
    function = soft.functions[0]
    at_corner = detail.matrix(samples.at(soft.corner)) @ function
    at_mean = detail.matrix(samples.mean) @ function
    residual = detail.layout.halo.collect(at_corner - soft.least * at_mean)[active]
    square = system.comm.allreduce(float(residual @ (residual / diagonal[active])))
    return 1 + fitted.RELIABILITY * square / (1 - soft.least)
