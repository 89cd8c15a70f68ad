"""The posterior of the cross-site SD against its prior."""

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.bayes.priors import Prior
from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, GREY, canvas, effect_label


@any_script
def effect_sd_plot(
    draws: np.ndarray, prior: Prior | None, level: float, outcome: str | None, ax: Axes | None
) -> Figure:
    figure, ax = canvas(ax, height=4)
    grid, density, _ = array_stats.kde(draws / draws.std())
    grid, density = grid * draws.std(), density / draws.std()
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    right = 1.3 * max(upper, np.quantile(draws, 0.99))

    ax.plot(grid, density, color=BLUE, label="Posterior")
    inside = (grid >= lower) & (grid <= upper)
    interval = f"{100 * level:g}% interval"
    ax.fill_between(grid[inside], density[inside], color=BLUE, alpha=0.2, lw=0, label=interval)
    if prior is not None:
        prior_grid = np.linspace(0, right, 400)[1:]
        ax.plot(prior_grid, prior.density(prior_grid), "--", color=GREY, label=f"Prior: {prior}")

    ax.set(xlim=(0, right), ylim=(0, None), ylabel="Density")
    ax.set_xlabel(f"Cross-site SD of the {effect_label(outcome)}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
    return figure
