"""The look that the figures share."""

from typing import cast

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.plots.fonts import drawable

# From Okabe and Ito's palette, which people with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
GREY = "#8A8A8A"

_MAX_LABELLED_SITES = 100


def canvas(ax: Axes | None, width: float = 7, height: float = 4.5) -> tuple[Figure, Axes]:
    if ax is None:
        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return cast(Figure, ax.figure.figure), ax


def site_canvas(ax: Axes | None, sites: pd.Index, order: str) -> tuple[Figure, Axes, float]:
    """Axes with a row for each site, from 0 up, and a marker size that suits their number."""
    labelled = len(sites) <= _MAX_LABELLED_SITES
    figure, ax = canvas(ax, height=1.8 + 0.17 * len(sites) if labelled else 9)
    if labelled:
        ax.set_yticks(range(len(sites)), [literal(label) for label in sites], fontsize=8)
        ax.set_ylabel(literal(sites.name))
    else:
        ax.set(yticks=[], ylabel=f"{len(sites):,} sites, in order of {order}")
    ax.set_ylim(-1, len(sites))
    return figure, ax, 4 if labelled else 2


def literal(text: object) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics."""
    return drawable(str(text)).replace("$", r"\$")


def effect_label(outcome: str | None) -> str:
    return f"effect on {literal(outcome)}" if outcome else "effect"
