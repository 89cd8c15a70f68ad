"""Raw and shrunken site effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, GREY, ORANGE, effect_label, site_canvas


@any_script
def forest_plot(
    sites: pd.DataFrame, effect: pd.Series, level: float, outcome: str | None, ax: Axes | None
) -> Figure:
    sites = sites.sort_values("estimate", kind="stable")
    figure, ax, size = site_canvas(ax, sites.index, "effect")
    y, width = np.arange(len(sites)), size / 3

    ax.axvspan(effect["lower"], effect["upper"], color=ORANGE, alpha=0.15, linewidth=0)
    ax.axvline(effect["estimate"], color=ORANGE, linewidth=1, label="Mean effect")
    ax.hlines(y - 0.15, sites["lower"], sites["upper"], color=BLUE, linewidth=width)
    ax.plot(sites["estimate"], y - 0.15, "o", color=BLUE, markersize=size, label="Shrunken")

    # Few rows or a weak instrument can give a wild raw estimate. Do not let it set the scale.
    low, high = sites["lower"].min(), sites["upper"].max()
    known = sites["raw"].dropna()
    if len(known):
        reach = 1.5 * (high - low)
        low = np.clip(known.quantile(0.05), low - reach, low)
        high = np.clip(known.quantile(0.95), high, high + reach)
    low, high = low - 0.25 * (high - low), high + 0.25 * (high - low)
    raw = sites["raw"].to_numpy()
    margin = stats.norm.ppf((1 + level) / 2) * sites["raw_se"].to_numpy()
    ax.hlines(y + 0.15, raw - margin, raw + margin, color=GREY, alpha=0.5, linewidth=width / 2)
    ax.plot(
        raw,
        y + 0.15,
        "o",
        color=GREY,
        markerfacecolor="white",
        markersize=size,
        label="Raw" if len(known) else None,
    )
    for beyond, edge, marker in ((raw < low, low, "<"), (raw > high, high, ">")):
        at = np.full(beyond.sum(), edge)
        ax.plot(at, y[beyond] + 0.15, marker, color=GREY, markersize=size, clip_on=False)
    ax.axvline(0, color="black", linewidth=0.6, linestyle=":")

    ax.set_xlim(low, high)
    ax.set_xlabel(f"Site's {effect_label(outcome)}, with {100 * level:g}% intervals")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure
