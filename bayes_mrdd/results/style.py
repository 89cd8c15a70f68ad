"""The look that the figures share. Matplotlib is imported when the first is asked for."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, cast

import pandas as pd

from bayes_mrdd.results.fonts import add_fonts, drawable
from bayes_mrdd.support.errors import listening, warn
from bayes_mrdd.support.lazy import plt

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:
    Axes = Figure = Any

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


Arguments = ParamSpec("Arguments")


def any_script(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Let a figure show text in any script, and say each doubt about that once."""

    @wraps(plot)
    def with_fonts(*arguments: Arguments.args, **options: Arguments.kwargs) -> Figure:
        with listening(alone=True) as doubts:
            figure = plot(*arguments, **options)
        for doubt in doubts:
            warn(doubt)
        add_fonts(figure)
        return figure

    return with_fonts


def local_label(outcome: str, takeup: tuple[str, ...]) -> str:
    one_takeup = f" per unit of {takeup[0]}" if len(takeup) == 1 else ""
    return f"Local estimate of the effect on {outcome}{one_takeup}"
