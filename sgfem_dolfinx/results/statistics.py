"""The statistics that a problem file asks for, beside the run itself."""

import warnings
from typing import Any, NamedTuple

from ..stochastic.expansion import Expansion


class Requests(NamedTuple):
    """The keys `quantiles` and `thresholds` of a goal, or of [fields]."""

    quantiles: list[float]
    thresholds: list[float]


def statistics(quantity: Expansion, requests: Requests) -> tuple[dict[str, Any], list[str]]:
    """The summary's entries for the requested statistics, and the warnings that are still due."""
    levels = requests.quantiles
    thresholds = requests.thresholds
    answers: dict[str, Any] = {"quantiles": [], "exceedance": [], "exceedance_range": []}
    with warnings.catch_warnings(record=True, action="always") as caught:
        if levels:
            answers["quantiles"] = quantity.quantile(levels).tolist()
        if thresholds:
            answers["exceedance"] = quantity.exceedance(thresholds).tolist()
            answers["exceedance_range"] = quantity.exceedance_range(thresholds).tolist()
    assert caught is not None
    return answers, [str(warning.message) for warning in caught]


def lines(answers: dict[str, Any], requests: Requests) -> list[tuple[str, str]]:
    """The `answers` of `statistics` for printing, each as a label and a text."""
    labelled = []
    for level, value in zip(requests.quantiles, answers["quantiles"], strict=True):
        labelled.append((f"{100 * level:g}% quantile", f"{value:.6g}"))
    for threshold, chance, (low, high) in zip(
        requests.thresholds, answers["exceedance"], answers["exceedance_range"], strict=True
    ):
        if chance == 0:
            text = f"below {high:.2g}"
        elif chance == 1:
            text = f"above 1 - {1 - low:.2g}"
        else:
            text = f"{chance:.3g}, between {low:.3g} and {high:.3g}"
        labelled.append((f"P(Q > {threshold:g})", text))
    return labelled
