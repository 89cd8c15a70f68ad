"""`result.plot` for effects by score."""

import math
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.products import FEW_PEOPLE
from bayes_mrdd.data.rows import RDLabels
from bayes_mrdd.reference.extrapolation import Extrapolator
from bayes_mrdd.results import style, support
from bayes_mrdd.results.checks import Check
from bayes_mrdd.results.display import COLUMNS, t_rows
from bayes_mrdd.results.plots import Plots
from bayes_mrdd.results.score_axis import ScoreAxis
from bayes_mrdd.results.style import BLUE, GREEN, GREY, ORANGE, PINK, Axes, Figure, literal
from bayes_mrdd.support.errors import DataError, check_range
from bayes_mrdd.support.lazy import plt

# The share of the height that the scores' histogram takes.
_HISTOGRAM = 0.16
_BINS, _PANELS_A_ROW = 14, 3
# Opaque, as the cutoff's line may pass behind it.
_SMALL_LEGEND: dict[str, Any] = {
    "fontsize": 7,
    "frameon": True,
    "framealpha": 1,
    "edgecolor": "none",
}
_OTHERS = ("black", GREEN, PINK, "#E69F00", "#56B4E9")
_EVIDENCE = {
    support.BOTH_ARMS: BLUE,
    support.COMPARISON: GREEN,
    support.OUTCOME_PRIOR: "#E69F00",
    support.EFFECT_PRIOR: GREY,
    support.STRAIGHT_LINES: GREY,
}


class ScorePlots(Plots):
    """Figures of a result that has effects away from the cutoff."""

    def ate(self, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
        """The effect by score, with the ordinary RD estimate at the cutoff.

        The scores' histogram is coloured by what the estimate there rests on.
        """
        return _one_panel(self._result, {}, level, ax)

    def extrapolation(
        self, times: Iterable[float] = (0.1, 5), *, level: float = 0.95, ax: Axes | None = None
    ) -> Figure:
        """What the effect by score rests on, in panels.

        Above are the outcome with its extrapolated untreated curve, the effect, and the back-test.
        Below is the effect under straight lines, and with the curves' roughness multiplied by each
        of `times`, by generalised least squares. Given an `ax`, it draws the effects alone, there.
        """
        result, multiples = self._result, tuple(times) if isinstance(times, Iterable) else (times,)
        for multiple in multiples:
            check_range("times", multiple, 0)
        names = {0.0: "Straight lines"} | {x: f"{x:g} times as rough" for x in multiples if x}
        names |= {} if result._context.support else {1.0: "Flexible"}
        study, scores, others = result._source.assignment, result._axis.scores, {}
        for multiple, name in sorted(names.items()):
            estimate, se = study.extrapolator.effects(scores, multiple)
            others[name] = pd.DataFrame(t_rows(estimate, se, math.inf, level), columns=COLUMNS)
        if ax is not None:
            return _one_panel(result, others, level, ax)
        return _panels(result, study.extrapolator, study.back_test, others, level)

    def _axes(self) -> RDLabels:
        raise DataError(
            "This figure is of a model of the cutoff alone. For this one, use plot.extrapolation()."
        )


@style.any_script
def _one_panel(
    result: Any, others: dict[str, pd.DataFrame], level: float, ax: Axes | None
) -> Figure:
    figure, ax = style.canvas(ax)
    for (name, other), colour in zip(others.items(), cycle(_OTHERS), strict=False):
        ax.plot(result._axis.scores, other["estimate"], color=colour, linewidth=1.2, label=name)
        ax.plot(result._axis.scores, other[["lower", "upper"]], "--", color=colour, linewidth=0.6)
    _draw_effect(ax, result, level)
    ax.set_xlabel(_score_label(result._axis))
    ax.plot([], [], ":", color="black", linewidth=0.8, label="Cutoff")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, fontsize=8)
    if failed := result._failed_checks():
        ax.set_title(_caution(failed), color=ORANGE, size=10)
    return figure


@style.any_script
def _panels(
    result: Any, model: Extrapolator, test: Check, others: dict[str, pd.DataFrame], level: float
) -> Figure:
    n_rows, axis = 1 + math.ceil(len(others) / _PANELS_A_ROW), result._axis
    figure, grid = plt.subplots(
        n_rows, _PANELS_A_ROW, sharex=True, figsize=(11, 0.9 + 3.1 * n_rows), layout="constrained"
    )
    outcome, effect, back, *rest = (style.canvas(ax)[1] for ax in grid.flat)
    _draw_outcome(outcome, result, model, level)
    _draw_effect(effect, result, level)
    _draw_back_test(back, test, axis, level)
    own, shown = result.ate(level=level), rest[: len(others)]
    for ax, (name, other) in zip(shown, others.items(), strict=True):
        ax.fill_between(axis.scores, other["lower"], other["upper"], color=GREY, alpha=0.25, lw=0)
        ax.plot(axis.scores, other["estimate"], color="black", linewidth=1.2, label=name)
        ax.plot(axis.scores, own["estimate"], color=BLUE, linewidth=1, label="As fitted")
        ax.legend(**_SMALL_LEGEND)
        ax.axhline(0, color="black", linewidth=0.6)
        ax.set_title(f"The effect: {name.lower()}", loc="left", size=10)
        ax.set_ylim(effect.get_ylim())
        _mark_cutoffs(ax, axis)
    for ax in rest[len(others) :]:
        ax.set_visible(False)
    shown[0].set_ylabel(effect.get_ylabel())
    outcome.set_title("The outcome", loc="left", size=10)
    effect.set_title("The effect, and what it rests on", loc="left", size=10)
    outcome.legend(**_SMALL_LEGEND)
    effect.legend(loc="upper center", ncols=2, **_SMALL_LEGEND)
    figure.supxlabel(_score_label(axis), size=10)
    if failed := result._failed_checks():
        figure.suptitle(_caution(failed), color=ORANGE, size=11)
    return figure


def _draw_effect(ax: Axes, result: Any, level: float) -> None:
    axis, curve, local = result._axis, result.ate(level=level), result._context.local
    scores, band = axis.scores, f"{100 * level:g}% interval"
    ax.fill_between(
        scores, curve["lower"], curve["upper"], color=BLUE, alpha=0.18, lw=0, label=band
    )
    ax.plot(scores, curve["estimate"], color=BLUE, label=result._name_in_figures)
    if (unseen := ~curve["observed"].to_numpy()).any():
        hollow: Any = {"color": BLUE, "markerfacecolor": "white", "label": "Not in the data"}
        ax.plot(scores[unseen], curve["estimate"][unseen], "o", **hollow)
    if local is not None:
        margin = stats.t.ppf((1 + level) / 2, local.df) * local.se
        at = result._where_local_rd_is
        ax.errorbar(at, local.estimate, margin, fmt="o", color=ORANGE, label="Local RD")
    ax.axhline(0, color="black", linewidth=0.6)
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * _HISTOGRAM / (1 - _HISTOGRAM), high + (high - low) / 5)
    _mark_cutoffs(ax, axis)

    heights, width = _HISTOGRAM * axis.counts / axis.counts.max(), 0.9 * np.diff(scores).min()
    kinds = result.rests_on().to_numpy()
    for kind in (kind for kind in _EVIDENCE if kind in kinds):
        look: Any = {"color": _EVIDENCE[kind], "label": f"Rests on {kind}"}
        own, on_axis = kinds == kind, ax.get_xaxis_transform()
        ax.bar(scores[own], heights[own], width, alpha=0.55, transform=on_axis, **look)
    ax.set_ylabel(f"Mean {style.effect_label(result._facts.outcome_label)}")


def _draw_outcome(ax: Axes, result: Any, model: Extrapolator, level: float) -> None:
    rows, (fitted, residual), axis = model.scored, model.partial_residuals(), result._axis
    table = pd.DataFrame({"score": rows.score, "fitted": fitted, "observed": fitted + residual})
    shown = table["score"].between(axis.scores[0], axis.scores[-1])
    groups = {"Comparison group": (rows.comparison, GREEN), "Untreated": (rows.control, BLUE)}
    for name, (own, colour) in (groups | {"Treated": (rows.treated, ORANGE)}).items():
        if (own & shown).any():
            means = _in_bins(table[own & shown])
            ax.plot(means["score"], means["observed"], "o", color=colour, markersize=3, label=name)
            ax.plot(means["score"], means["fitted"], color=colour, linewidth=1)
    curve = result.ate(level=level)
    without = {
        name: means["fitted"] - np.interp(means["score"], axis.scores, curve[name])
        for name in ("estimate", "lower", "upper")
    }
    ax.plot(
        means["score"], without["estimate"], "--", color=GREY, label="Treated, had they not been"
    )
    ax.fill_between(means["score"], without["lower"], without["upper"], color=GREY, alpha=0.2, lw=0)
    ax.set_ylabel(f"Mean {literal(result._facts.outcome_label)}, adjusted")
    _mark_cutoffs(ax, axis)


def _in_bins(table: pd.DataFrame) -> pd.DataFrame:
    """Means in bins of one width, less those that would show a few people's outcomes."""
    bins = table.groupby(pd.cut(table["score"], _BINS, labels=False))
    return bins.mean()[bins.size() >= FEW_PEOPLE]


def _draw_back_test(ax: Axes, test: Check, axis: ScoreAxis, level: float) -> None:
    ax.set_title(f"The back-test: {test.verdict}", loc="left", size=10)
    ax.set_ylabel("Observed minus extrapolated")
    _mark_cutoffs(ax, axis)
    if test.numbers.empty:
        return
    numbers, margin = test.numbers, stats.norm.ppf((1 + level) / 2) * test.numbers["se"]
    ax.errorbar(numbers.index, numbers["estimate"], margin, fmt="o", color="black", markersize=4)
    ax.axhline(0, color="black", linewidth=0.6)
    false = numbers["false_cutoff"].iloc[0]
    ax.axvline(false, color=PINK, linewidth=1, linestyle="--", label="False cutoff")
    ax.legend(**_SMALL_LEGEND)


def _mark_cutoffs(ax: Axes, axis: ScoreAxis) -> None:
    if len(axis.cutoffs) > _PANELS_A_ROW:
        ax.axvspan(axis.cutoffs[0], axis.cutoffs[-1], color=GREY, alpha=0.08, linewidth=0)
    for cutoff in axis.cutoffs[[0, -1]] if len(axis.cutoffs) > _PANELS_A_ROW else axis.cutoffs:
        ax.axvline(cutoff, color="black", linestyle=":", linewidth=0.8)
    if axis.dates:
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=6))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis.whole:
        ax.xaxis.set_major_locator(plt.MaxNLocator("auto", integer=True))


def _score_label(axis: ScoreAxis) -> str:
    return f"{literal(axis.label)} (treated where {axis.rule} the cutoff, which is dotted)"


def _caution(failed: list[str]) -> str:
    return f"Do not rely on this curve. Checks warn:\n{', '.join(failed)}"
