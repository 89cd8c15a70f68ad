"""The regression discontinuity picture: binned outcomes and the fitted jump."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.data.rd_picture import RDPicture
from bayes_mrdd.data.rd_rows import RDLabels
from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, ORANGE, canvas, literal
from bayes_mrdd.text import number


@any_script
def rd_plot(
    picture: RDPicture,
    labels: RDLabels,
    effect: pd.Series,
    level: float,
    ax: Axes | None,
    fuzzy: bool = False,
) -> Figure:
    figure, ax = canvas(ax)
    cutoff = labels.cutoff or 0.0
    names = ("Not assigned", "Assigned") if fuzzy else ("Control", "Treated")
    for bins, line, colour, name in zip(
        picture.bins, picture.lines, (BLUE, ORANGE), names, strict=True
    ):
        ax.plot(cutoff + bins["x"], bins["y"], "o", color=colour, markersize=5, label=name)
        ax.plot(cutoff + line["x"], line["y"], color=colour)

    ax.axvline(cutoff, color="black", linewidth=0.6, linestyle=":")
    relative = "" if labels.cutoff is not None else " minus the cutoff"
    ax.set_xlabel(literal(labels.running) + relative)
    ax.set_ylabel(f"{literal(labels.outcome)} in an average site")
    estimate, lower, upper = (
        number(effect[name], 10 * effect["se"]) for name in ("estimate", "lower", "upper")
    )
    jump = "Mean jump" if fuzzy else "Mean effect"
    ax.set_title(f"{jump} {estimate} ({100 * level:g}% interval {lower} to {upper})")
    ax.legend(frameon=False)
    return figure
