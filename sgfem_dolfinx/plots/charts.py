"""Charts of a run and of its quantity of interest."""

import textwrap
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..arrays import Floats
from ..stochastic.expansion import Expansion
from ..stochastic.random_variable import samples_of
from ..stochastic.surrogate import ROUNDING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# The types of a run's `History` and `Result`, which are defined in a layer above this one.
History: TypeAlias = Any
Result: TypeAlias = Any

_PRIMAL = r"$\mu$ (primal)"
_ESTIMATE = "error estimate"
_MOST_BARS = 20


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or new axes. matplotlib is slow to import, so that waits until now."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    return ax


def _whole_ticks(axis: "Axis") -> None:
    """Put ticks at whole numbers only."""
    locator: Any = axis.get_major_locator()  # its base class does not declare these parameters
    locator.set_params(integer=True, min_n_ticks=1)


def convergence(
    history: History, ax: "Axes | None" = None, *, reference: float | None = None
) -> "Axes":
    """Draw a run's error estimates against its unknowns.

    Args:
        history: The run's `History`.
        ax: The axes to draw on; by default new ones.
        reference: The true mean of the quantity. If it is given, the true errors are drawn too.
    """
    ax = axes(ax)
    dofs = np.maximum(history["dofs"], 1)
    curves = {_PRIMAL: _energy_errors(history, "mu")}
    if history[0].goal is not None:
        curves[r"$\zeta$ (dual)"] = _energy_errors(history, "zeta")
        curves[_ESTIMATE] = history["estimate"]
        if reference is not None:
            curves["true error"] = np.abs(reference - history["goal"])
            curves["true error, corrected"] = np.abs(reference - history["corrected_goal"])
    for (label, values), marker in zip(curves.items(), "dso^v", strict=False):
        shown = np.where(values > 0, values, np.nan)
        ax.plot(dofs, shown, marker=marker, markersize=4, label=label)
    _draw_rate(ax, dofs, curves[_PRIMAL], thirds=1)
    if _ESTIMATE in curves:
        _draw_rate(ax, dofs, curves[_ESTIMATE], thirds=2)
    if any(np.any(values > 0) for values in curves.values()):
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel="unknowns $N$", ylabel="error")
    ax.tick_params(axis="x", which="minor", labelrotation=60, labelsize="x-small")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _energy_errors(history: History, solution: str) -> Floats:
    """A solution's estimate on each level. It holds the mesh's part if all levels have one."""
    of_mesh, of_basis = history[f"{solution}_space"], history[f"{solution}_param"]
    return of_basis if np.isnan(of_mesh).any() else np.hypot(of_mesh, of_basis)


def _draw_rate(ax: "Axes", dofs: Floats, errors: Floats, thirds: int) -> None:
    """A dashed line N^(-thirds / 3) above the later half of a curve, unless that is short."""
    first_dofs = dofs[0]
    last_dofs = dofs[-1]
    last_error = errors[-1]
    if not (last_dofs > 4 * first_dofs and last_error > 0):
        return
    x = np.array([np.sqrt(first_dofs * last_dofs), last_dofs])
    y = 2 * last_error * (x / last_dofs) ** (-thirds / 3)
    ax.plot(x, y, "k--", linewidth=0.8)
    middle = (np.sqrt(x.prod()), np.sqrt(y.prod()))  # on logarithmic axes
    ax.annotate(f"$N^{{-{thirds}/3}}$", middle, xytext=(2, 3), textcoords="offset points")


def indices(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the growth of a run's index set: its size, active parameters and highest degree.

    For the reduced method it is the size of the basis alone.

    Args:
        result: The run's `Result`.
        ax: The axes to draw on; by default new ones.
    """
    ax = axes(ax)
    sizes = result.history["indices"]
    if "reduced" in result.history["method"]:
        curves = {"size of the basis": sizes}
    else:  # each level's set is a beginning of the last one
        curves = {
            "indices": sizes,
            "active parameters": [max(map(len, result.indices[:size])) for size in sizes],
            "highest total degree": [max(map(sum, result.indices[:size])) for size in sizes],
        }
    for (label, values), marker in zip(curves.items(), "os^", strict=False):
        levels = result.history["level"]
        ax.step(levels, values, where="post", marker=marker, markersize=3, label=label)
    ax.set(xlabel="level", ylabel="number", ylim=(0, None))
    _whole_ticks(ax.xaxis)
    _whole_ticks(ax.yaxis)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def density(
    quantity: Expansion, ax: "Axes | None" = None, *, samples: int | None = None, seed: int = 0
) -> "Axes":
    """Draw a histogram of a quantity, with its mean and its 5% and 95% quantiles.

    Args:
        quantity: The quantity, such as `result.quantity`.
        ax: The axes to draw on; by default new ones.
        samples: The number of samples, as for `Expansion.quantile`.
        seed: The seed of the random numbers.
    """
    ax = axes(ax)
    drawn = samples_of(quantity, samples, seed)
    if np.ptp(drawn.values) > ROUNDING * abs(quantity.mean()):
        edges, densities = drawn.histogram(bins=100)
        ax.hist(
            edges[:-1], bins=edges.tolist(), weights=densities, histtype="stepfilled", alpha=0.6
        )
    ax.axvline(quantity.mean(), color="k", label=f"mean {quantity.mean():.5g}")
    low, high = drawn.quantile(np.array([0.05, 0.95]))
    ax.axvline(low, color="k", linestyle=":", label="5% and 95%")
    ax.axvline(high, color="k", linestyle=":")
    ax.set_xlabel(_label(quantity), parse_math=False)
    ax.set_ylabel("probability density")
    ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax


def _label(quantity: Expansion) -> str:
    """Its name, unless that is the default one."""
    return "quantity of interest" if quantity.name in ("", "goal") else quantity.name


def sobol(quantity: Expansion, ax: "Axes | None" = None) -> "Axes":
    """Draw bars of the first-order and total Sobol indices, for the 20 inputs that matter most.

    A field is one input, and so is each group of correlated parameters.

    Args:
        quantity: The quantity, such as `result.quantity`.
        ax: The axes to draw on; by default new ones.
    """
    ax = axes(ax)
    by_input = quantity.sobol()
    leading = sorted(by_input, key=lambda label: -by_input[label].total)[:_MOST_BARS]
    labels = [label for label in by_input if label in leading]
    rows = np.arange(len(labels))
    ax.barh(rows - 0.2, [by_input[label].first for label in labels], 0.4, label="first order")
    ax.barh(rows + 0.2, [by_input[label].total for label in labels], 0.4, label="total")
    ax.set_yticks(rows, [textwrap.fill(label, 24) for label in labels], parse_math=False)
    ax.set_ylim(max(len(labels), 3) - 0.4, -0.6)
    ax.set_xlabel(f"{_label(quantity)}: share of the variance", parse_math=False)
    if quantity.variance() == 0:
        ax.set_xlim(0, 1)
        ax.text(0.5, 0.5, "the quantity is constant", ha="center", transform=ax.transAxes)
    ax.legend()
    return ax
