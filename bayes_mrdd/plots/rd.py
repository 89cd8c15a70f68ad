"""The regression discontinuity picture: binned outcomes and the fitted jump."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.data.products import invert, reduce_rows
from bayes_mrdd.data.rd_rows import RDLabels, RDRows
from bayes_mrdd.plots.style import BLUE, ORANGE, canvas, literal
from bayes_mrdd.text import number


def rd_plot(
    rows: RDRows,
    labels: RDLabels,
    effect: pd.Series,
    site_effects: np.ndarray,
    bins: int,
    level: float,
    ax: Axes | None,
    fuzzy: bool = False,
) -> Figure:
    figure, ax = canvas(ax)
    adjusted, intercept, slopes = _average_site(rows, effect["estimate"], site_effects)
    cutoff = labels.cutoff or 0.0
    names = ("Not assigned", "Assigned") if fuzzy else ("Control", "Treated")
    for treated, colour, name in zip((False, True), (BLUE, ORANGE), names, strict=True):
        side = rows.treated == treated
        x = rows.x[side]
        reach = x[np.argmax(np.abs(x))]
        position = np.minimum(x / (reach or 1) * bins, bins - 1).astype(int)
        means = pd.DataFrame({"x": x, "y": adjusted[side]}).groupby(position).mean()
        ax.plot(cutoff + means["x"], means["y"], "o", color=colour, markersize=5, label=name)
        grid = np.linspace(0, reach, 100)
        curve = rows.terms.columns(grid, np.full(len(grid), treated)) @ slopes
        ax.plot(cutoff + grid, intercept + treated * effect["estimate"] + curve, color=colour)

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


def _average_site(
    rows: RDRows, effect: float, site_effects: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Outcomes as in an average site, with the intercept and score slopes that fit them."""
    site = rows.sites.codes
    score = rows.terms.columns(rows.x, rows.treated)
    covariates = rows.covariates.values - rows.covariates.values.mean(axis=0)
    untreated = rows.outcome - rows.treated * site_effects[site]
    products = reduce_rows(np.column_stack([score, covariates, untreated]), site)
    gram = products.gram.sum(axis=0)
    slopes = invert(gram[:-1, :-1]) @ gram[:-1, -1]
    intercepts = products.mean[:, -1] - products.mean[:, :-1] @ slopes
    intercept = float(np.average(intercepts, weights=products.n))
    n_score = score.shape[1]
    adjusted = untreated - intercepts[site] - covariates @ slopes[n_score:]
    return adjusted + intercept + rows.treated * effect, intercept, slopes[:n_score]
