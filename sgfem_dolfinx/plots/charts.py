"""Charts of a run and of its quantity of interest."""

from typing import Any

import numpy as np

from ..stochastic.expansion import Expansion, all_names


def axes(ax: Any) -> Any:
    """`ax`, or new axes. matplotlib is slow to import, so that waits until now."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def _whole_ticks(*which: Any) -> None:
    for axis in which:
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def convergence(history: Any, ax: Any = None, *, reference: float | None = None) -> Any:
    """A `History`'s estimates against the unknowns; with a `reference` goal, its true errors."""
    ax, dofs = axes(ax), np.maximum(history["dofs"], 1)
    curves = {r"$\mu$ (primal)": np.hypot(history["mu_space"], history["mu_param"])}
    if history[0].goal is not None:
        curves[r"$\zeta$ (dual)"] = np.hypot(history["zeta_space"], history["zeta_param"])
        curves["error estimate"] = history["estimate"]
        if reference is not None:
            curves["true error"] = np.abs(reference - history["goal"])
            curves["true error, corrected"] = np.abs(reference - history["corrected_goal"])
    for (label, values), marker in zip(curves.items(), "dso^v", strict=False):
        shown = np.where(values > 0, values, np.nan)
        ax.plot(dofs, shown, marker=marker, markersize=4, label=label)
    for label, (top, bottom) in ((r"$\mu$ (primal)", (1, 3)), ("error estimate", (2, 3))):
        if label in curves and dofs[-1] > 4 * dofs[0] and curves[label][-1] > 0:
            ends = np.array([np.sqrt(dofs[0] * dofs[-1]), dofs[-1]])
            line = 2 * curves[label][-1] * (ends / dofs[-1]) ** (-top / bottom)
            ax.plot(ends, line, "k--", linewidth=0.8)
            middle = np.sqrt([ends.prod(), line.prod()])
            ax.annotate(f"$N^{{-{top}/{bottom}}}$", middle, (2, 3), textcoords="offset points")
    if any(np.any(values > 0) for values in curves.values()):
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel="unknowns $N$", ylabel="error")
    ax.tick_params(axis="x", which="minor", labelrotation=60, labelsize="x-small")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def indices(result: Any, ax: Any = None) -> Any:
    """The growth of a `Result`'s index set: size, active parameters and highest degree."""
    ax, sizes = axes(ax), result.history["indices"]
    curves = {
        "indices": sizes,
        "active parameters": [max(map(len, result.indices[:size])) for size in sizes],
        "highest total degree": [max(map(sum, result.indices[:size])) for size in sizes],
    }
    for (label, values), marker in zip(curves.items(), "os^", strict=True):
        levels = result.history["level"]
        ax.step(levels, values, where="post", marker=marker, markersize=3, label=label)
    ax.set(xlabel="level", ylabel="number", ylim=(0, None))
    _whole_ticks(ax.xaxis, ax.yaxis)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def density(quantity: Expansion, ax: Any = None, *, samples: int = 200_000, seed: int = 0) -> Any:
    """A histogram of the quantity, with its mean and its 5% and 95% quantiles."""
    ax, values = axes(ax), quantity.sample(samples, seed=seed)
    if np.ptp(values) > 1e-12 * abs(quantity.mean()):
        ends = np.quantile(values, [0.01, 0.99])  # a long tail must not squeeze the rest
        ends = np.clip(ends + np.ptp(ends) * np.array([-0.3, 0.3]), values.min(), values.max())
        ends = ends if np.ptp(ends) else np.array([values.min(), values.max()])
        weights = np.full(samples, 100 / np.ptp(ends) / samples)
        ax.hist(
            values, bins=100, range=tuple(ends), weights=weights, histtype="stepfilled", alpha=0.6
        )
    ax.axvline(quantity.mean(), color="k", label=f"mean {quantity.mean():.5g}")
    low, high = np.quantile(values, [0.05, 0.95])
    ax.axvline(low, color="k", linestyle=":", label="5% and 95%")
    ax.axvline(high, color="k", linestyle=":")
    ax.set(xlabel="quantity of interest", ylabel="probability density")
    ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax


def sobol(quantity: Expansion, ax: Any = None) -> Any:
    """Bars of the first-order and total Sobol indices, as far as any is large enough to see."""
    ax, numbers = axes(ax), np.arange(1, quantity.num_parameters + 1)
    ax.bar(numbers - 0.2, quantity.sobol_first(), 0.4, label="first order")
    ax.bar(numbers + 0.2, quantity.sobol_total(), 0.4, label="total")
    if quantity.variance() == 0:
        ax.set_ylim(0, 1)
        ax.text(0.5, 0.5, "the quantity is constant", ha="center", transform=ax.transAxes)
    last = max([min(len(numbers), 12), *numbers[quantity.sobol_total() > 1e-3]])
    ax.set(xlabel="parameter $m$", ylabel="share of the variance", xlim=(0.4, last + 0.6))
    _whole_ticks(ax.xaxis)
    if quantity.names != all_names((), len(numbers)):
        shown = numbers[: last : -(-last // 30) or 1]
        labels = [quantity.names[m - 1] for m in shown]
        turn = 90 * (sum(map(len, labels)) > 45)
        ax.set_xticks(shown, labels, parse_math=False, rotation=turn)
        ax.set_xlabel("parameter")
    ax.legend()
    return ax
