"""Figures of all the sites together: their distribution, their ranks, and a funnel plot."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.results import style
from bayes_mrdd.results.style import BLUE, GREY, ORANGE, Axes, Figure

_MOST_DRAWS = 1000


@style.any_script
def distribution_plot(
    draws: np.ndarray, raw: np.ndarray, level: float, outcome: str | None, ax: Axes | None
) -> Figure:
    """`draws` are (draws, sites). Each has a histogram, and the band is of those."""
    figure, ax = style.canvas(ax, height=4)
    means, raw = draws.mean(axis=0), raw[np.isfinite(raw)]
    draws = draws[:: max(len(draws) // _MOST_DRAWS, 1)]
    low, high = np.quantile(draws, [0.001, 0.999])
    # A wild raw estimate must not set the scale.
    reach = np.clip(raw, low - (high - low) / 2, high + (high - low) / 2)
    low, high = reach.min(initial=low), reach.max(initial=high)
    step = (high - low) / np.clip(2 * np.sqrt(len(means)), 8, 50)
    # Zero is an edge, so that no bar mixes gains with harms.
    edges = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)

    def shares(values: np.ndarray) -> np.ndarray:
        return 100 * np.histogram(values, edges)[0] / len(values)

    each = np.array([shares(draw) for draw in draws])
    lower, upper = np.quantile(each, [(1 - level) / 2, (1 + level) / 2], axis=0)
    band: Any = {"color": BLUE, "alpha": 0.2, "lw": 0, "label": f"{100 * level:g}% band"}
    ax.stairs(
        each.mean(axis=0), edges, color=BLUE, lw=2, label="True effects (posterior)", zorder=3
    )
    ax.stairs(upper, edges, baseline=lower, fill=True, **band)
    ax.stairs(shares(means), edges, color=ORANGE, label="Partially pooled estimates")
    if len(raw):
        beyond = ((raw < edges[0]) | (raw > edges[-1])).sum()
        label = f"Raw estimates ({beyond:,} off the scale)" if beyond else "Raw estimates"
        ax.stairs(shares(raw), edges, color=GREY, linestyle="--", label=label)
    if edges[0] <= 0 <= edges[-1]:
        ax.axvline(0, color="black", linewidth=0.6, linestyle=":")
    ax.set(xlabel=f"Site's {style.effect_label(outcome)}", ylabel="Share of the study's sites (%)")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    return figure


@style.any_script
def ranks_plot(table: pd.DataFrame, level: float, outcome: str | None, ax: Axes | None) -> Figure:
    (note,), table = table.attrs["notes"], table.sort_values("rank", ascending=False, kind="stable")
    figure, ax, size = style.site_canvas(ax, table.index, "rank")
    y = np.arange(len(table))
    ax.hlines(y, table["lower"], table["upper"], color=BLUE, alpha=0.6, linewidth=size / 3)
    ax.plot(table["rank"], y, "o", color=BLUE, markersize=size)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_xlim(0.5, len(table) + 0.5)
    ax.set_xlabel(
        f"Rank of the site's {style.effect_label(outcome)}, with {100 * level:g}% intervals"
    )
    ax.set_title(textwrap.fill(note, 80), loc="left", fontsize=9)
    return figure


@style.any_script
def funnel_plot(
    sites: pd.DataFrame, mean: float, sd: float, level: float, outcome: str | None, ax: Axes | None
) -> Figure:
    """`sd` is the cross-site SD, or NaN."""
    figure, ax = style.canvas(ax)
    se, z = np.linspace(0, 1.05 * sites["raw_se"].max()), stats.norm.ppf((1 + level) / 2)
    within = f"{100 * level:g}% range"
    band: Any = {"color": GREY, "alpha": 0.2, "lw": 0, "label": f"{within} with one effect"}
    ax.fill_betweenx(se, mean - z * se, mean + z * se, **band)
    for side, label in ((-z, f"{within} with the cross-site SD"), (z, None)) if sd > 0 else ():
        ax.plot(mean + side * np.hypot(se, sd), se, "--", color=GREY, linewidth=1, label=label)
    ax.axvline(mean, color=ORANGE, linewidth=1, label="Mean effect")
    ax.plot(sites["raw"], sites["raw_se"], "o", color=BLUE, alpha=0.6, markersize=4)
    ax.set(ylim=(se[-1], 0), ylabel="Standard error")
    ax.set_xlabel(f"Site's raw estimate of the {style.effect_label(outcome)}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
    return figure
