"""Power against the size of the effect or of the study."""

from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, GREEN, GREY, ORANGE, PINK, canvas, literal

_LABELS = {"effect": "Effect, in SDs of the outcome", "schools": "Schools"}


@any_script
def power_plot(table: pd.DataFrame, x: str, ax: Axes | None) -> Figure:
    """A line for each combination of the table's other inputs."""
    figure, ax = canvas(ax)
    others = [name for name in table if name not in (x, "power")]
    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    colours, dashes = cycle([BLUE, ORANGE, GREEN, PINK, "black"]), cycle(["-", "--", "-.", ":"])
    for (values, rows), colour, dash in zip(groups, colours, dashes, strict=False):
        label = ", ".join(f"{name} = {value}" for name, value in zip(others, values, strict=True))
        rows = rows.sort_values(x)
        ax.plot(rows[x], rows["power"], color=colour, linestyle=dash, label=literal(label))
    ax.axhline(0.8, color=GREY, linewidth=0.6)
    ax.set(xlabel=_LABELS[x], ylabel="Power", ylim=(0, 1.01))
    if others:
        ax.legend(frameon=False)
    return figure
