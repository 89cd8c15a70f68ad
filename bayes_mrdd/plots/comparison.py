"""One quantity in several results, and what each site does to a result."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, ORANGE, canvas, literal, site_canvas

_NAMED_SITES = 3


@any_script
def comparison_plot(table: pd.DataFrame, label: str, level: float, ax: Axes | None) -> Figure:
    table = table[::-1]
    figure, ax, _ = site_canvas(ax, table.index, "label")
    y = np.arange(len(table))
    ax.hlines(y, table["lower"], table["upper"], color=BLUE)
    ax.plot(table["estimate"], y, "o", color=BLUE)
    ax.axvline(0, color="black", linewidth=0.6, linestyle=":")
    ax.set_xlabel(f"{literal(label)}, with {100 * level:g}% intervals")
    return figure


@any_script
def influence_plot(
    shifts: pd.DataFrame, unreliable: np.ndarray, outcome: str | None, ax: Axes | None
) -> Figure:
    """`shifts` are in posterior SDs. A model with no cross-site SD shows the sites in a row."""
    figure, ax = canvas(ax)
    x = shifts.iloc[:, 0].to_numpy()
    y = shifts.iloc[:, 1].to_numpy() if shifts.shape[1] > 1 else np.arange(len(x))
    ax.plot(x[~unreliable], y[~unreliable], "o", color=BLUE, alpha=0.6, markersize=5)
    if unreliable.any():
        ax.plot(x[unreliable], y[unreliable], "X", color=ORANGE, label="Rough: Pareto k is high")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    for j in np.argsort(-np.linalg.norm(shifts, axis=1))[:_NAMED_SITES]:
        ax.annotate(literal(shifts.index[j]), (x[j], y[j]), (4, 4), textcoords="offset points")
    for line in (ax.axhline, ax.axvline)[2 - shifts.shape[1] :]:
        line(0, color="black", linewidth=0.6, linestyle=":")
    ax.margins(0.15)
    labels = [f"Change in {literal(name)}, in posterior SDs" for name in shifts] + ["Sites"]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    on = f": effect on {literal(outcome)}" if outcome else ""
    ax.set_title(f"Leaving out one {literal(shifts.index.name)}{on}")
    return figure
