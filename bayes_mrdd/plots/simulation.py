"""Figures of simulation studies and of calibration."""

from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayes_mrdd.errors import DataError
from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, GREEN, GREY, ORANGE, PINK, canvas, literal

_LABELS = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "width": "Mean interval width"}


@any_script
def performance_plot(
    table: pd.DataFrame, measure: str, quantity: str, level: float, ax: Axes | None
) -> Figure:
    """`table` has a row for each scenario and estimator."""
    scenarios, estimators = table.index.unique("scenario"), table.index.unique("estimator")
    figure, ax = canvas(ax, 7.5, 1.3 + len(scenarios) * (0.14 + 0.08 * len(estimators)))
    looks = zip(cycle([BLUE, ORANGE, GREEN, PINK, "black", GREY]), cycle("os^DvPX"))
    handles = []
    for i, (name, (colour, marker)) in enumerate(zip(estimators, looks, strict=False)):
        rows = table.xs(name, level="estimator").reindex(scenarios).replace(np.inf, np.nan)
        y = np.arange(len(scenarios)) + 0.7 * ((i + 0.5) / len(estimators) - 0.5)
        margin = 1.96 * rows[f"{measure}_mcse"]
        handles.append(ax.errorbar(rows[measure], y, xerr=margin, fmt=marker, color=colour, ms=4))
    for row in range(0, len(scenarios), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.1, linewidth=0)
    ax.axvline(level if measure == "coverage" else 0, color="black", linewidth=0.6, linestyle=":")
    ax.set_yticks(range(len(scenarios)), [literal(name) for name in scenarios])
    ax.set_ylim(len(scenarios) - 0.5, -0.5)
    ax.set_xlabel(f"{_LABELS[measure]} for {literal(quantity)}, with 95% Monte Carlo intervals")
    labels = [literal(name) for name in estimators]
    ax.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@any_script
def rank_plot(counts: pd.DataFrame, ranks: int, axes: Any) -> Figure:
    """`counts` has a row a bin and a column a quantity."""
    bins, columns = counts.shape
    if axes is None:
        size = (3.4 * columns, 2.8)
        axes = plt.subplots(1, columns, figsize=size, layout="constrained", sharey=True)[1]
    if np.size(axes) != columns:
        raise DataError(f"Give one Axes for each of the {columns} quantities.")
    edges = np.linspace(0, ranks, bins + 1)[:-1]
    for ax, (name, heights) in zip(np.ravel(axes), counts.items(), strict=True):
        figure, ax = canvas(ax)
        ax.axhspan(
            *stats.binom.interval(0.99, heights.sum(), 1 / bins), color=GREY, alpha=0.3, lw=0
        )
        ax.bar(edges, heights, ranks / bins, align="edge", color=BLUE, edgecolor="white", alpha=0.8)
        ax.set(xlabel=f"Rank of the true {literal(name)}", xlim=(0, ranks))
    np.ravel(axes)[0].set_ylabel("Replicates (99% band)")
    return figure
