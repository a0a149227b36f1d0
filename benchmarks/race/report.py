"""The race's tables."""

import statistics
from collections.abc import Mapping

from ..pages import table
from .cases import Case
from .entries import MESHES, OURS, RIVALS
from .timing import Entry
from .truth import truth_of


def problem_table(name: str, case: Case, entries: Mapping[str, Entry]) -> str:
    """The truth, and all entries."""
    truth = truth_of(case)
    (mean, std), (of_mean, of_std) = truth.statistics, truth.uncertainty
    heading = (
        f"**`{name}`**, to {case.accuracy:.1%} of the deviation. The true mean is {mean:.6g} and "
        f"the true deviation {std:.5g}, uncertain by {of_mean:.3%} and {of_std:.3%} of the latter."
    )
    rows = [
        [
            method,
            f"{1e3 * entry.seconds:,.0f}",
            *(f"{abs(error):.2%}" for error in entry.error),
            entry.how if case.is_right(entry.error) else f"**not right** within {entry.how}",
        ]
        for method, entry in entries.items()
    ]
    columns = ["Method", "ms", "Error of the mean", "Of the deviation", "How"]
    return f"{heading}\n\n{table(columns, rows)}"


def summary(
    races: Mapping[str, tuple[Case, Mapping[str, Entry]]], units: Mapping[str, float]
) -> str:
    """Our whole run's time; and the better rival's over ours, for each of our entries and each kind
    of mesh. `units` has the unit's seconds, as measured right after each race."""
    columns = {
        f"({letter}) against {kind}": [_ratio(*race, own, kind) for race in races.values()]
        for letter, own in zip("ab", OURS, strict=True)
        for kind in MESHES
    }
    for ratios in columns.values():
        mean = statistics.geometric_mean(ratio for ratio, _ in ratios)
        ratios.append((mean, "".join(sorted({mark for _, marks in ratios for mark in marks}))))
    texts = [[f"{shown(ratio)}{marks}" for ratio, marks in ratios] for ratios in columns.values()]
    seconds = {name: entries[OURS[1]].seconds for name, (_, entries) in races.items()}
    times = [f"{seconds[name]:.1f} s ({seconds[name] / units[name]:.0f})" for name in races]
    names = [f"`{name}`" for name in races]
    rows = zip([*names, "geometric mean"], [*times, ""], *texts, strict=True)
    text = table(["Problem", "Our time (units)", *columns], rows)
    notes = {
        "†": "Our result is not right.",
        "‡": "Neither rival is right, so it is a lower bound.",
    }
    return "\n\n".join([text, *(f"{mark} {note}" for mark, note in notes.items() if mark in text)])


def _ratio(case: Case, entries: Mapping[str, Entry], own: str, kind: str) -> tuple[float, str]:
    """With the marks of its footnotes."""
    rivals = [entries[f"{name}, {kind}"] for name in RIVALS]
    right = [entry for entry in rivals if case.is_right(entry.error)]
    marks = "†" * (not case.is_right(entries[own].error)) + "‡" * (not right)
    return min(right or rivals).seconds / entries[own].seconds, marks


def shown(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio >= 1 else f"{ratio:#.2g}"
