"""The figures of an RD: its bins and curves, the weights of its scores, and its smoothness."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.products import FEW_PEOPLE, invert, reduce_rows
from bayes_mrdd.data.rows import RDLabels, Rows
from bayes_mrdd.data.scale import AS_GIVEN, Scale
from bayes_mrdd.reference.jumps import jump_weights, pooled_errors
from bayes_mrdd.reference.solution import row_variances
from bayes_mrdd.results.display import with_interval
from bayes_mrdd.results.style import BLUE, GREY, ORANGE, Axes, Figure, any_script, canvas, literal
from bayes_mrdd.storage.records import saved

_POINTS, _WEIGHT_BINS, _NAMED_SITES, _TICKS = 100, 40, 8, 5


@saved("rd_picture")
@dataclass(frozen=True)
class RDPicture:
    """Frames of `x` and `y`, for the control side and then the treated.

    Bins have an `n` too. Lines have an `se` and its `df`, but not those of the first format.
    The score's axis is even on the `scale`.
    """

    bins: tuple[pd.DataFrame, ...]
    lines: tuple[pd.DataFrame, ...]
    scale: Scale = AS_GIVEN

    def without_small_bins(self) -> "RDPicture":
        return replace(self, bins=tuple(side[side["n"] >= FEW_PEOPLE] for side in self.bins))


@dataclass(frozen=True)
class Fitted:
    """What a result says of one response: its jump, with an SE, and each site's.

    Attributes
    ----------
    draws : (draws, columns)
        A fit's, of the jump and the score's terms, if they are in the response's units.
    site_se
        Of the `site_jumps`.
    site_draws : (draws, coefficients, sites)
        With `draws`: of each site's jump, and then of any departures from the mean slopes.
    has_slopes
        Whether those are all the slopes by site that the result has.
    """

    jump: float
    se: float
    site_jumps: np.ndarray
    site_se: np.ndarray
    draws: np.ndarray | None = None
    site_draws: np.ndarray | None = None
    has_slopes: bool = False


class AverageSite(NamedTuple):
    """The intercept and the score's terms, and what the covariates add to each row."""

    intercept: float
    slopes: np.ndarray
    of_covariates: np.ndarray
    site_intercepts: np.ndarray


def picture(rows: Rows, fitted: Fitted, n_bins: int) -> RDPicture:
    average, site = average_site(rows, fitted), rows.sites.codes
    adjusted = rows.outcome - average.of_covariates
    adjusted += rows.treated * (fitted.jump - fitted.site_jumps[site])
    adjusted += average.intercept - average.site_intercepts[site]
    centre, covariance, level_variance, df = uncertainty(rows, fitted)
    bins, lines = [], []
    for treated in (False, True):
        side, scale = rows.treated == treated, rows.trend.scale
        bins.append(binned(rows, side, adjusted, n_bins))
        grid, arm = grid_for(rows.x[side], scale), np.full(_POINTS, treated)
        columns = np.column_stack([arm, *rows.trend.values(grid, arm, heaps=False).values()])
        se = np.sqrt(row_variances(columns - centre, covariance).clip(0) + level_variance)
        y = average.intercept + columns @ np.append(fitted.jump, average.slopes)
        lines.append(pd.DataFrame({"x": grid, "y": y, "se": se, "df": df}))
    return RDPicture(tuple(bins), tuple(lines), axis_scale(rows))


def axis_scale(rows: Rows) -> Scale:
    """On an even axis, a long tail of scores would crowd the rest."""
    return rows.trend.scale if rows.trend.scale.is_logarithmic else AS_GIVEN


def binned(rows: Rows, side: np.ndarray, values: np.ndarray, n_bins: int) -> pd.DataFrame:
    """Means in bins that are equally wide on the curve's scale, on one side of the cutoff."""
    distance = np.abs(rows.trend.scale(rows.x[side]))
    position = np.minimum(distance / (distance.max() or 1) * n_bins, n_bins - 1).astype(int)
    weights = np.ones(len(position)) if rows.weights is None else rows.weights[side]
    points = pd.DataFrame({"x": rows.x[side], "y": values[side]})
    bins = points.mul(weights, axis=0).groupby(position)
    totals = pd.Series(weights).groupby(position).sum()
    return bins.sum().div(totals, axis=0).assign(n=bins.size())


def grid_for(x: np.ndarray, scale: Scale) -> np.ndarray:
    """From the cutoff to the farthest of one side's scores."""
    return scale.inverse(np.linspace(0, scale(x[np.argmax(np.abs(x))]), _POINTS))


def average_site(rows: Rows, fitted: Fitted) -> AverageSite:
    """With the result's jumps, and what it does not give by least squares."""
    site, terms = rows.sites.codes, rows.terms.only("controls", "outcome")
    controls = rows.predictors[:, rows.terms.at("controls")]
    columns = np.column_stack([controls, rows.outcome - rows.treated * fitted.site_jumps[site]])
    if rows.site_curves:
        rows.site_curves.whiten(columns)
    products = reduce_rows(columns, site, rows.precision)
    gram, trend, others = products.gram.sum(axis=0), terms.at("trend"), terms.at("covariate")
    contrast = terms.regress(gram + terms.penalty).contrast
    if fitted.draws is not None:
        contrast[trend], contrast[others] = -fitted.draws[:, rows.terms.at("trend")].mean(axis=0), 0
        contrast[others] = -invert(gram[others, others]) @ gram[others] @ contrast
    intercepts = products.mean @ contrast
    intercept = float(np.average(intercepts, weights=products.n))
    of_covariates = -controls[:, others] @ contrast[others]
    return AverageSite(intercept, -contrast[trend], of_covariates, intercepts)


def uncertainty(rows: Rows, fitted: Fitted) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The means and covariance of the jump's and the score's terms; the mean's variance; the df."""
    regression = (errors := pooled_errors(rows)).regression
    shown, jump = regression.terms.columns("effect", "trend"), regression.terms.column("effect")
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance, df = errors.of_least_squares(shown)
    if fitted.draws is not None:
        covariance, df = np.cov(fitted.draws.T), np.full(len(df), np.inf)
    elif fitted.se > 0 and covariance[jump, jump] > 0:
        # Least squares says how the slopes follow the jump, and the result how sure that is.
        follows = covariance[jump] / covariance[jump, jump]
        excess = fitted.se**2 - covariance[jump, jump]
        covariance = covariance + excess * np.outer(follows, follows)
    left = errors.by_row(regression.least_squares.contrast[:, None]).ravel() * errors.roots
    totals = np.bincount(rows.clusters.codes, left) if rows.clusters else left
    level_variance = float(totals @ totals) / (errors.roots @ errors.roots) ** 2
    return regression.cells.mean()[shown], covariance, level_variance, df[jump]


@any_script
def rd_plot(
    picture: RDPicture,
    sites: dict[object, pd.DataFrame],
    labels: RDLabels,
    effect: pd.Series,
    level: float,
    ax: Axes | None,
    has_sites: bool,
    fuzzy: bool = False,
    whose: str = "",
) -> Figure:
    figure, ax = canvas(ax)
    cutoff = _score_axis(ax, labels)
    for k, (site, curve) in enumerate(sites.items()):
        style = {"color": GREY, "alpha": 0.35}
        if len(sites) <= _NAMED_SITES:
            style = {"color": f"C{k + 2}", "label": f"Site {literal(site)}"}
        ax.plot(cutoff + curve["x"], curve["y"], linewidth=0.8, **style)  # type: ignore[arg-type]
    draw_sides(ax, picture, cutoff, level, fuzzy)
    ax.legend(frameon=False)
    ax.set_ylabel(literal(labels.outcome) + (" in an average site" if has_sites else ""))
    ax.set_title(f"{'Mean jump' if fuzzy else 'Mean effect'} {with_interval(effect, level)}{whose}")
    return figure


def draw_sides(
    ax: Axes, picture: RDPicture, cutoff: float, level: float, fuzzy: bool, size: float = 5
) -> None:
    for bins, line, (colour, name) in zip(picture.bins, picture.lines, _sides(fuzzy), strict=True):
        ax.plot(cutoff + bins["x"], bins["y"], "o", color=colour, markersize=size, label=name)
        ax.plot(x := cutoff + line["x"], line["y"], color=colour)
        if "se" in line:
            margin = stats.t.ppf((1 + level) / 2, line["df"]) * line["se"]
            limits = line["y"] - margin, line["y"] + margin
            ax.fill_between(x, *limits, color=colour, alpha=0.2, lw=0)
    _mark(ax, cutoff, picture.scale)


def row_weights(rows: Rows) -> np.ndarray:
    """The pooled estimate of the jump is these times the outcome."""
    errors = pooled_errors(rows)
    weights = errors.by_row(jump_weights(errors.regression)[:, None]) * errors.roots[:, None]
    if rows.site_curves:
        rows.site_curves.whiten(weights, transposed=True)
    return weights.ravel()


@any_script
def weights_plot(rows: Rows, labels: RDLabels, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, height=4)
    cutoff, weights, distance = _score_axis(ax, labels), row_weights(rows), np.abs(rows.x)
    scaled = np.abs((scale := axis_scale(rows))(rows.x))
    step = scaled.max() / _WEIGHT_BINS
    for treated, (colour, name) in enumerate(_sides(bool(rows.takeup.names))):
        side = rows.treated == treated
        sign, bins = np.sign(rows.x[side].sum()), (scaled[side] / step).astype(int)
        totals = np.bincount(bins, weights[side]) * (1 if treated else -1)
        edges = cutoff + scale.inverse(sign * np.arange(len(totals) + 1) * step)
        ax.bar(edges[:-1], totals, np.diff(edges), align="edge", color=colour, label=name)
    order = np.argsort(distance)
    variance = np.cumsum(weights[order] ** 2)
    reach = distance[order][np.searchsorted(variance, 0.9 * weights @ weights)]
    ax.axhline(0, color="black", linewidth=0.6)
    _mark(ax, cutoff, scale)
    ax.legend(frameon=False)
    ax.set_ylabel("Weight; each side's adds up to 1")
    ax.set_title(f"Scores within {reach:.3g} of the cutoff give 90% of the estimate's variance")
    return figure


@any_script
def smoothness_plot(table: pd.DataFrame, label: str, level: float, ax: Axes | None) -> Figure:
    """`table` has estimates and their limits, by the multiple of the roughness."""
    figure, ax = canvas(ax, height=4)
    for part, colour in ((table, BLUE), (table.loc[[1]], ORANGE)):
        ax.vlines(part.index, part["lower"], part["upper"], color=colour)
        ax.plot(part.index, part["estimate"], "o", color=colour)
    ax.annotate("As chosen", (1.1, table["estimate"].loc[1]), va="center", color=ORANGE)
    ax.set_xscale("log")
    ax.set_xticks(table.index, [f"{x:g}" if x >= 1 else f"1/{1 / x:g}" for x in table.index])
    ax.minorticks_off()
    ax.set_xlabel("Multiple of the curve's roughness: from nearly straight to nearly free")
    ax.set_title(f"{literal(label)}, with {100 * level:g}% intervals", fontsize=11)
    return figure


def _sides(fuzzy: bool) -> list[tuple[str, str]]:
    names = ("Not assigned", "Assigned") if fuzzy else ("Control", "Treated")
    return list(zip((BLUE, ORANGE), names, strict=True))


def score_label(labels: RDLabels) -> str:
    return literal(labels.running) + (" minus the cutoff" if labels.cutoff is None else "")


def _score_axis(ax: Axes, labels: RDLabels) -> float:
    """Label it, and return where the cutoff stands."""
    ax.set_xlabel(score_label(labels))
    return labels.cutoff or 0.0


def _mark(ax: Axes, cutoff: float, scale: Scale) -> None:
    """Draw the cutoff, and give the axis its scale, with ticks in the user's units."""
    ax.axvline(cutoff, color="black", linewidth=0.6, linestyle=":")
    if scale == AS_GIVEN:
        return
    maps: Any = lambda x: scale(x - cutoff), lambda u: cutoff + scale.inverse(u)
    ax.set_xscale("function", functions=maps)
    ends = scale(np.array(ax.dataLim.intervalx) - cutoff)
    places = maps[1](np.linspace(ends[0], ends[1], 2 * _TICKS + 1)[1::2])
    digits = 1 - np.floor(np.log10(np.gradient(places))).astype(int)
    ticks = [round(x, k) for x, k in zip(places, digits, strict=True)]
    ax.set_xticks(ticks, [f"{x:,.12g}" for x in ticks])
    ax.set_xlim(*maps[1](ends + np.diff(ends) * [-0.03, 0.03]))
