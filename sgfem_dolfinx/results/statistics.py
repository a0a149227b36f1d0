"""The statistics that a problem file asks for, beside the run itself."""

import warnings
from typing import Any, NamedTuple

from ..stochastic.expansion import Expansion


class Requests(NamedTuple):
    """The keys `quantiles` and `thresholds` of a goal."""

    quantiles: list[float]
    thresholds: list[float]


def statistics(quantity: Expansion, requests: Requests) -> tuple[dict[str, Any], list[str]]:
    """Their entries in the summary, and the warnings about them, not yet issued."""
    levels, thresholds = requests.quantiles, requests.thresholds
    found: dict[str, Any] = {"quantiles": [], "exceedance": [], "exceedance_range": []}
    with warnings.catch_warnings(record=True, action="always") as caught:
        if levels:
            found["quantiles"] = quantity.quantile(levels).tolist()
        if thresholds:
            found["exceedance"] = quantity.exceedance(thresholds).tolist()
            found["exceedance_range"] = quantity.exceedance_range(thresholds).tolist()
    return found, [str(each.message) for each in caught or ()]


def lines(found: dict[str, Any], requests: Requests) -> list[tuple[str, str]]:
    """The same as labelled lines."""
    levels = zip(requests.quantiles, found["quantiles"], strict=True)
    result = [(f"{100 * p:g}% quantile", f"{value:.6g}") for p, value in levels]
    chances = (requests.thresholds, found["exceedance"], found["exceedance_range"])
    for threshold, p, (low, high) in zip(*chances, strict=True):
        text = f"{p:.3g}, between {low:.3g} and {high:.3g}"
        if p in (0, 1):
            text = f"above 1 - {1 - low:.2g}" if p else f"below {high:.2g}"
        result.append((f"P(Q > {threshold:g})", text))
    return result
