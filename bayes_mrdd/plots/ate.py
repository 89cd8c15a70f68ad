"""The effect by score."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from bayes_mrdd.latent.outline import Outline
from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, GREY, ORANGE, canvas, effect_label
from bayes_mrdd.reference.local_rd import LocalRD

# The share of the height that the scores' histogram takes.
_HISTOGRAM = 0.16


@any_script
def ate_plot(
    curve: pd.DataFrame,
    outline: Outline,
    local: LocalRD | None,
    failed: list[str],
    level: float,
    outcome: str | None,
    ax: Axes | None,
) -> Figure:
    figure, ax = canvas(ax)
    scores, assignment = curve.index.to_numpy(), outline.assignment
    band = f"{100 * level:g}% interval"
    ax.fill_between(
        scores, curve["lower"], curve["upper"], color=BLUE, alpha=0.18, lw=0, label=band
    )
    ax.plot(scores, curve["estimate"], color=BLUE, label="Model")
    unseen = curve[~curve["observed"]]
    if len(unseen):
        ax.plot(
            unseen["estimate"], "o", color=BLUE, markerfacecolor="white", label="Not in the data"
        )
    if local is not None:
        margin = stats.t.ppf((1 + level) / 2, local.df) * local.se
        at = assignment.shares @ assignment.margins
        ax.errorbar(at, local.estimate, margin, fmt="o", color=ORANGE, label="Local RD")
    ax.axhline(0, color="black", linewidth=0.6)
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * _HISTOGRAM / (1 - _HISTOGRAM), high)
    on_axis = ax.get_xaxis_transform()
    ax.vlines(assignment.cutoffs, 0, 1, "black", ":", lw=0.8, transform=on_axis, label="Cutoff")

    step = scores[1] - scores[0]
    heights = _HISTOGRAM * outline.counts / outline.counts.max()
    who = "Sites" if outline.hierarchical else "People"
    ax.bar(scores, heights, 0.9 * step, color=GREY, alpha=0.4, transform=on_axis, label=who)

    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    score = "Site mean score" if outline.hierarchical else "Score"
    ax.set_xlabel(f"{score} (treated where {assignment.rule} cutoff)")
    ax.set_ylabel(f"Mean {effect_label(outcome)}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=6, frameon=False, fontsize=8)
    if failed:
        ax.set_title(
            f"Do not rely on this curve. Checks warn:\n{', '.join(failed)}", color=ORANGE, size=10
        )
    return figure
