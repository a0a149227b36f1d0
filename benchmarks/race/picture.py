"""The picture of the race on large meshes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..pages import DOCS

_SIDES = {
    "ours": ("this library, with its error estimates", "C0"),
    "Dakota": ("Dakota's adaptive sparse grid, stopped when right", "0.45"),
    "Sobol": ("Sobol points, stopped when right", "0.75"),
}


def draw(seconds: Mapping[str, Mapping[str, float]]) -> None:
    """`seconds` has each problem's, by side."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ax = figure.subplots()
    for offset, (side, (label, colour)) in zip((-0.27, 0, 0.27), _SIDES.items(), strict=True):
        times = [by_side[side] for by_side in seconds.values()]
        bars = ax.bar(np.arange(len(times)) + offset, times, 0.27, label=label, color=colour)
        ax.bar_label(bars, [f"{time:,.0f}" for time in times], fontsize="small")
    ax.set_xticks(range(len(seconds)), list(seconds))
    ax.set(yscale="log", ylabel="seconds to a mean and a deviation")
    ax.set_ylim(1, 20 * ax.get_ylim()[1])
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    figure.savefig(DOCS / "images" / "race.png", dpi=110)
