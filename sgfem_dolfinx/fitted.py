"""The table of fitted constants: those that a result depends on, and that no theory fixes.

Each has three entries: what it is, how it was *found*, and what would show it *wrong*. Sizes of
batches and bounds on rounding are not here, as they change no result.
"""

# --- Quadrature and the shape of cells ------------------------------------------------------------


# --- Random fields and distributions --------------------------------------------------------------

#: A log-normal y gets polynomials in its p-th root, with the least p for which log_std^2 / p is at
#: most this.
#: Found: the polynomials then come within about 1e-10 of 1 / y before they stall.
#: Wrong if: the error of a run with a log-normal parameter stalls above its tolerance.
LOGNORMAL_ROOT_VARIANCE = 0.0625

#: A parameter without bounds is taken to reach as far as this many deviations of a normal one.
#: Found: by judgement.
#: Wrong if: values of a parameter beyond that reach change a quantity by more than its estimate.
UNBOUNDED_REACH_DEVIATIONS = 6


# --- Coercivity -----------------------------------------------------------------------------------


# --- The spatial estimate -------------------------------------------------------------------------


# --- The parametric estimate ----------------------------------------------------------------------

#: The fraction of the error estimate that a group of dropped terms of a quantity may have.
#: Found: by judgement.
#: Wrong if: keeping all terms moves the quantity by a noticeable part of its estimate.
NEGLIGIBLE = 0.03

#: A parameter counts in the norms of products P_k P_n only if that of its highest degrees passes
#: this.
#: Found: by judgement; the norms are near 1 for a uniform law.
#: Wrong if: products that were dropped as small hold a noticeable part of a quantity's variance.
LARGE_PRODUCT_NORM = 2

#: Where multigrid stands in for a factorisation, CG finds r^T A_0^-1 r to this relative tolerance.
#: Found: by judgement; the energy is off by about its square.
#: Wrong if: estimates with multigrid fall short of those with a factorisation.
MULTIGRID_ENERGY_RTOL = 0.05

#: That tolerance where multigrid may do badly, and wherever A_0^-1 r itself is needed.
#: Found: by judgement.
#: Wrong if: estimates on thin cells or nearly incompressible solids change with a tighter one.
MULTIGRID_CAREFUL_RTOL = 1e-3


# --- Log-normal chaos -----------------------------------------------------------------------------


# --- The data of scripts --------------------------------------------------------------------------


# --- Marking and stopping -------------------------------------------------------------------------
