"""The package's exceptions, and the checks of a user's values that word most of them.

A check takes the `name` by which its message calls the value, and raises `InputError`.
"""

import difflib
import math
import re
from collections.abc import Iterable
from numbers import Real

import numpy as np


class InputError(ValueError):
    """The problem, a setting or a file cannot be used. Raised on all ranks."""


class SolverError(RuntimeError):
    """A linear solve did not converge. Raised on all ranks."""


class OwnSpaceError(InputError):
    """A script's space cannot be refined. `Problem.from_forms` then takes it as it is."""


class LimitError(InputError):
    """A stated size limit is passed. The adaptive loop reports it as a status."""


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a finite float in [low, high], or in (low, high] if `above`."""
    try:
        result = float(value) if isinstance(value, Real) else math.nan
    except OverflowError:
        result = math.inf
    if isinstance(value, bool) or not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {value!r:.60}")
    if result < low or (above and result == low):
        relation = "above" if above else "at least"
        raise InputError(f"{name} must be {relation} {low:g}, not {value}")
    if result > high:
        raise InputError(f"{name} must be at most {high:.10g}, not {value}")
    return result


def numbers(name: str, values: object) -> np.ndarray:
    """Return `values` as an array of floats."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array of them, not {values!r:.60}"
        ) from None


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    return number(name, value, 0, above=True)


def integer(name: str, value: object, low: float = 0, high: float = math.inf) -> int:
    """Return `value` as an int in [low, high]; 2.0 counts as 2."""
    result = number(name, value, low, high)
    if not result.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(result)


def unknown(what: str, given: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = [str(name) for name in known]
    # The likeliest first: a slip of the pen, a known name with an ending, a looser likeness.
    nearest = difflib.get_close_matches(str(given), names, n=1, cutoff=0.8)
    nearest += [name for name in names if len(name) > 2 and str(given).startswith(name)]
    nearest += difflib.get_close_matches(str(given), names, n=1, cutoff=0.6)
    hint = f"did you mean '{nearest[0]}'? " if nearest else ""
    listing = ", ".join(names)
    if not listing:
        listing = "none"
    return InputError(f"unknown {what} {given!r:.60}; {hint}known: {listing}")


def choice(what: str, given: object, known: Iterable[str]) -> str:
    """Return the member of `known` that `given` names, whatever its case or dashes."""
    spellings = {name.replace("_", "-"): name for name in known}
    member = spellings.get(str(given).strip().lower().replace("_", "-"))
    if member is None:
        raise unknown(what, given, spellings.values())
    return member


def place(x: Iterable[float], size: float = 0.0) -> str:
    """A point as messages print it, without the rounding of coordinates of that `size`."""
    values = [float(value) for value in x]
    noise = 1e-9 * max(size, *map(abs, values))
    return "(" + ", ".join(f"{value if abs(value) > noise else 0:.6g}" for value in values) + ")"


def not_affine(what: str, name: str) -> str:
    """The message for something that depends on an uncertain input in another way."""
    return (
        f"{what} is not affine in {name}, which here may be added, and multiplied by other things, "
        "but not divided by, squared or put into a function. Make that whole expression the "
        "uncertain input instead"
    )


def beyond_chaos(reason: str) -> str:
    """The message for a problem that the paper's method is asked for and cannot take."""
    return (
        f"{reason}, so the paper's method cannot take this problem; run adapt with "
        "method='reduced', which is the default for it"
    )


def plain_name(name: str) -> str:
    """A user's name for use in file names, and in XML that its writer does not escape."""
    return re.sub(r"[^\w-]+", "_", name)[:60]
