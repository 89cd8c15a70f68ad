"""Item curves."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayes_mrdd.latent.parameters import Parameters
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, ORANGE, canvas, literal

_PANELS_A_ROW = 5


@any_script
def item_plot(rows: LatentRows, predicted: np.ndarray) -> Figure:
    """`predicted` is (scores, items). Only people who answered every item are shown."""
    n_rows = math.ceil(len(rows.items) / _PANELS_A_ROW)
    figure, axes = plt.subplots(
        n_rows,
        _PANELS_A_ROW,
        sharex=True,
        sharey=True,
        figsize=(9, 0.6 + 1.6 * n_rows),
        layout="constrained",
    )
    complete = (rows.responses >= 0).all(axis=1)
    by_score = pd.DataFrame(rows.responses[complete]).groupby(rows.score[complete])
    shares, sizes = by_score.mean(), by_score.size()
    for k, ax in enumerate(axes.flat):
        if k >= len(rows.items):
            ax.set_visible(False)
            continue
        canvas(ax)
        ax.plot(predicted[:, k], color=BLUE, linewidth=1)
        ax.scatter(shares.index, shares[k], 2 + 16 * sizes / sizes.max(), ORANGE, linewidths=0)
        ax.set_title(literal(rows.items[k]), size=9)
    figure.supxlabel("Score", size=10)
    figure.supylabel("Share right: data (points) and model (line)", size=10)
    return figure


@any_script
def item_curves_plot(items: tuple[str, ...], p: Parameters, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax)
    ability = np.linspace(-3, 3, 121) * math.hypot(1, p.site_ability_sd)
    colours = plt.get_cmap("viridis")(np.argsort(np.argsort(p.easiness)) / len(items))
    for name, a, d, colour in zip(items, p.discrimination, p.easiness, colours, strict=True):
        ax.plot(ability, special.expit(a * ability + d), color=colour, lw=1, label=literal(name))
    ax.set(xlabel="Ability (SD 1 within sites)", ylabel="Chance of a right answer", ylim=(0, 1))
    if len(items) <= 40:
        columns = math.ceil(len(items) / 20)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, fontsize=7)
    return figure
