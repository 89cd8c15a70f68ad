"""The figures of an RD: its bins and curves, the weights of its scores, and its smoothness."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.products import FEW_PEOPLE, invert, reduce_rows
from bayes_mrdd.data.rows import RDLabels, Rows
from bayes_mrdd.reference.jumps import jump_weights, pooled_errors
from bayes_mrdd.reference.mixed import fit_mixed
from bayes_mrdd.reference.reml import likelihood_of
from bayes_mrdd.reference.solution import row_variances
from bayes_mrdd.results.display import with_interval
from bayes_mrdd.results.style import BLUE, GREY, ORANGE, Axes, Figure, any_script, canvas, literal
from bayes_mrdd.storage.records import saved

_POINTS, _WEIGHT_BINS, _NAMED_SITES = 100, 40, 8


@saved("rd_picture")
@dataclass(frozen=True)
class RDPicture:
    """Frames of `x` and `y`, for the control side and then the treated.

    Bins have an `n` too. Lines have an `se` and its `df`, but not those of the first format.
    """

    bins: tuple[pd.DataFrame, ...]
    lines: tuple[pd.DataFrame, ...]

    def without_small_bins(self) -> "RDPicture":
        return RDPicture(tuple(side[side["n"] >= FEW_PEOPLE] for side in self.bins), self.lines)


@dataclass(frozen=True)
class Fitted:
    """What a result says of one response: its jump, with an SE, and each site's.

    Attributes
    ----------
    draws : (draws, columns)
        A fit's, of the jump and the score's terms, if they are in the response's units.
    site_slopes : (terms, sites)
        A fit's departures from the mean slopes, if it has drawn them or has none.
    """

    jump: float
    se: float
    site_jumps: np.ndarray
    draws: np.ndarray | None = None
    site_slopes: np.ndarray | None = None


def picture(rows: Rows, fitted: Fitted, n_bins: int) -> RDPicture:
    (adjusted, intercept, slopes), effect = _average_site(rows, fitted), fitted.jump
    (centre, covariance, level_variance, df), jump = _uncertainty(rows), rows.terms.column("effect")
    if fitted.draws is not None:
        covariance, df = np.cov(fitted.draws.T), np.inf
    elif fitted.se > 0 and covariance[jump, jump] > 0:
        # Least squares says how the slopes follow the jump, and the result how sure that is.
        follows = covariance[jump] / covariance[jump, jump]
        excess = fitted.se**2 - covariance[jump, jump]
        covariance = covariance + excess * np.outer(follows, follows)
    bins, lines = [], []
    for treated in (False, True):
        side = rows.treated == treated
        x = rows.x[side]
        reach = x[np.argmax(np.abs(x))]
        position = np.minimum(x / (reach or 1) * n_bins, n_bins - 1).astype(int)
        binned = pd.DataFrame({"x": x, "y": adjusted[side]}).groupby(position)
        bins.append(binned.mean().assign(n=binned.size()))
        grid, arm = np.linspace(0, reach, _POINTS), np.full(_POINTS, treated)
        columns = np.column_stack([arm, *rows.trend.values(grid, arm, heaps=False).values()])
        se = np.sqrt(row_variances(columns - centre, covariance).clip(0) + level_variance)
        y = intercept + columns @ np.append(effect, slopes)
        lines.append(pd.DataFrame({"x": grid, "y": y, "se": se, "df": df}))
    return RDPicture(tuple(bins), tuple(lines))


def _average_site(rows: Rows, fitted: Fitted) -> tuple[np.ndarray, float, np.ndarray]:
    """Outcomes as in an average site, with the intercept and the score's terms that fit them."""
    site, terms = rows.sites.codes, rows.terms.only("controls", "outcome")
    controls = rows.predictors[:, rows.terms.at("controls")]
    untreated = rows.outcome - rows.treated * fitted.site_jumps[site]
    products = reduce_rows(np.column_stack([controls, untreated]), site)
    gram, trend, others = products.gram.sum(axis=0), terms.at("trend"), terms.at("covariate")
    contrast = terms.regress(gram + terms.penalty).contrast
    if fitted.draws is not None:
        contrast[trend], contrast[others] = -fitted.draws[:, rows.terms.at("trend")].mean(axis=0), 0
        contrast[others] = -invert(gram[others, others]) @ gram[others] @ contrast
    intercepts = products.mean @ contrast
    intercept = float(np.average(intercepts, weights=products.n))
    adjusted = untreated - intercepts[site] + controls[:, others] @ contrast[others] + intercept
    return adjusted + rows.treated * fitted.jump, intercept, -contrast[trend]


def _uncertainty(rows: Rows) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The terms' means and robust covariance, the variance of the mean outcome, and the df."""
    regression = (errors := pooled_errors(rows)).regression
    shown = regression.terms.columns("effect", "trend")
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance, df = errors.of_least_squares(shown)
    left = errors.by_row(regression.least_squares.contrast[:, None]).ravel()
    totals = np.bincount(rows.clusters.codes, left) if rows.clusters else left
    centre, df = regression.cells.mean()[shown], df[regression.terms.column("effect")]
    return centre, covariance, float(totals @ totals) / len(left) ** 2, df


def site_curves(rows: Rows, shown: RDPicture, fitted: Fitted) -> dict[object, pd.DataFrame]:
    """Over each site's own scores, with a gap at the cutoff, from the average site's level.

    Where the result has no slopes for its sites, they are REML's predictions.
    """
    slopes: Any = fitted.site_slopes
    if slopes is None:
        regression = pooled_errors(rows).regression
        fit, terms = fit_mixed(likelihood_of(regression)), regression.terms
        none = np.zeros((len(fitted.site_jumps), regression.n_coefficients))
        slopes = [fit.predict(terms.random.index(x), none)[0] for x in terms.only("slope").random]
    own, q = np.column_stack([fitted.site_jumps - fitted.jump, *slopes]), 1 + len(slopes)
    sides = []
    for treated, line in enumerate(shown.lines):
        x, reach, side = line["x"].to_numpy(), np.full(len(own), -1.0), rows.treated == treated
        np.maximum.at(reach, rows.sites.codes[side], np.abs(rows.x[side]))
        columns = np.array([np.full(len(x), treated), *rows.trend.slopes(x, treated)][:q])
        y = np.where(np.abs(x) <= reach[:, None], line["y"].to_numpy() + own @ columns, np.nan)
        sides.append((np.append(x, np.nan), np.column_stack([y, np.full(len(y), np.nan)])))
    x, y = (np.hstack(parts) for parts in zip(*sides, strict=True))
    return {site: pd.DataFrame({"x": x, "y": y[j]}) for j, site in enumerate(rows.sites.labels)}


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
    for bins, line, (colour, name) in zip(picture.bins, picture.lines, _sides(fuzzy), strict=True):
        ax.plot(cutoff + bins["x"], bins["y"], "o", color=colour, markersize=5, label=name)
        ax.plot(x := cutoff + line["x"], line["y"], color=colour)
        if "se" in line:
            margin = stats.t.ppf((1 + level) / 2, line["df"]) * line["se"]
            limits = line["y"] - margin, line["y"] + margin
            ax.fill_between(x, *limits, color=colour, alpha=0.2, lw=0)
    _mark(ax, cutoff)
    ax.set_ylabel(literal(labels.outcome) + (" in an average site" if has_sites else ""))
    ax.set_title(f"{'Mean jump' if fuzzy else 'Mean effect'} {with_interval(effect, level)}{whose}")
    return figure


def row_weights(rows: Rows) -> np.ndarray:
    """The pooled estimate of the jump is these times the outcome."""
    errors = pooled_errors(rows)
    return errors.by_row(jump_weights(errors.regression)[:, None]).ravel()


@any_script
def weights_plot(rows: Rows, labels: RDLabels, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, height=4)
    cutoff, weights, distance = _score_axis(ax, labels), row_weights(rows), np.abs(rows.x)
    step = distance.max() / _WEIGHT_BINS
    for treated, (colour, name) in enumerate(_sides(bool(rows.takeup.names))):
        side = rows.treated == treated
        sign, bins = np.sign(rows.x[side].sum()), (distance[side] / step).astype(int)
        totals = np.bincount(bins, weights[side]) * (1 if treated else -1)
        centres = cutoff + sign * (np.arange(len(totals)) + 0.5) * step
        ax.bar(centres, totals, step, color=colour, label=name)
    order = np.argsort(distance)
    variance = np.cumsum(weights[order] ** 2)
    reach = distance[order][np.searchsorted(variance, 0.9 * weights @ weights)]
    ax.axhline(0, color="black", linewidth=0.6)
    _mark(ax, cutoff)
    ax.set_ylabel("Weight; each side's adds up to 1")
    ax.set_title(f"Scores within {reach:.3g} of the cutoff give 90% of the estimate's variance")
    return figure


@any_script
def smoothness_plot(table: pd.DataFrame, label: str, level: float, ax: Axes | None) -> Figure:
    """`table` has estimates and their limits, by the multiple of the roughness."""
    figure, ax = canvas(ax, height=4)
    for part, colour, name in ((table, BLUE, None), (table.loc[[1]], ORANGE, "As chosen")):
        ax.vlines(part.index, part["lower"], part["upper"], color=colour)
        ax.plot(part.index, part["estimate"], "o", color=colour, label=name)
    ax.set_xscale("log")
    ax.set_xticks(table.index, [f"{x:g}" if x >= 1 else f"1/{1 / x:g}" for x in table.index])
    ax.minorticks_off()
    ax.set_xlabel("Multiple of the curve's roughness: from nearly straight to nearly free")
    ax.set_title(f"{literal(label)}, with {100 * level:g}% intervals", fontsize=11)
    ax.legend(frameon=False)
    return figure


def _sides(fuzzy: bool) -> list[tuple[str, str]]:
    names = ("Not assigned", "Assigned") if fuzzy else ("Control", "Treated")
    return list(zip((BLUE, ORANGE), names, strict=True))


def _score_axis(ax: Axes, labels: RDLabels) -> float:
    """Label it, and return where the cutoff stands."""
    ax.set_xlabel(literal(labels.running) + (" minus the cutoff" if labels.cutoff is None else ""))
    return labels.cutoff or 0.0


def _mark(ax: Axes, cutoff: float) -> None:
    ax.axvline(cutoff, color="black", linewidth=0.6, linestyle=":")
    ax.legend(frameon=False)
