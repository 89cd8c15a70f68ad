"""Many estimates of a trial's mean effect, grouped by what they estimate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, canvas, effect_label


@any_script
def estimators_plot(
    table: pd.DataFrame, meanings: Mapping[str, str], level: float, outcome: str, ax: Axes | None
) -> Figure:
    figure, ax = canvas(ax, height=6)
    estimands = table.index.get_level_values("estimand")
    # Each group leaves room above it for its heading.
    y = np.arange(len(table)) + 1.5 * pd.factorize(estimands)[0]
    ax.hlines(y, table["lower"], table["upper"], color=BLUE)
    ax.plot(table["estimate"], y, "o", color=BLUE, markersize=5)
    across = ax.get_yaxis_transform()
    for estimand in estimands.unique():
        heading, top = f"{estimand}: over {meanings[estimand]}", y[estimands == estimand][0]
        ax.text(0.02, top - 0.9, heading, transform=across, va="center", backgroundcolor="white")
    for row in y[table["estimate"].isna()]:
        ax.text(0.5, row, "not available", transform=across, ha="center", va="center", size=8)
    for row, at in zip(y, table["estimate"].where(table["se"].isna()), strict=True):
        if not np.isnan(at):
            ax.annotate("no SE", (at, row), (6, 0), textcoords="offset points", va="center", size=8)
    ax.axvline(0, color="black", linewidth=0.6, linestyle=":")
    ax.set_yticks(y, table.index.get_level_values("estimator"))
    ax.set_ylim(y[-1] + 0.8, -1.6)
    ax.set_xlabel(f"Mean {effect_label(outcome)}, with {100 * level:g}% intervals")
    return figure
