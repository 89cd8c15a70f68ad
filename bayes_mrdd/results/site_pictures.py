"""Each site's own RD curve, with its band, and the figure that has a panel for each."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_mrdd.data.products import invert
from bayes_mrdd.data.rows import RDLabels, Rows
from bayes_mrdd.reference.mixed import fit_mixed
from bayes_mrdd.reference.reml import likelihood_of
from bayes_mrdd.reference.solution import row_variances
from bayes_mrdd.results import rd_figures
from bayes_mrdd.results.rd_figures import Fitted, RDPicture
from bayes_mrdd.results.style import Figure, any_script, literal
from bayes_mrdd.support.lazy import plt
from bayes_mrdd.support.text import with_se

_ACROSS = 4


class SitePictures:
    """A site's curve has coefficients that the result gives, and others that follow from those.

    The given ones are the shared curve's, the site's jump, and any slopes that the result has for
    it. The others are its intercept, its departure from the curve, and any other slopes. Given the
    first they are normal, with REML's variances.
    """

    def __init__(self, rows: Rows, fitted: Fitted) -> None:
        self._rows, self._fitted = rows, fitted
        average = rd_figures.average_site(rows, fitted)
        self._outcome, self._slopes = rows.outcome - average.of_covariates, average.slopes
        self._covariance = rd_figures.uncertainty(rows, fitted)[1]
        regression = rows.regression("moderator", "takeup")
        reml = fit_mixed(likelihood_of(regression))
        self._n_drawn = 1 if fitted.site_draws is None else fitted.site_draws.shape[1]
        relative_sds = np.linalg.norm(reml.at.factor, axis=1)[regression.terms.at("slope")]
        self._slope_sds = () if fitted.has_slopes else relative_sds
        self._variance = max(reml.variance, 0)
        given, others = self._columns(rows.x, rows.treated, heaps=True)
        cells = rows.reduce(np.column_stack([given, others, self._outcome]), weights=rows.precision)
        self._gram, self._n_given = replace(cells, flat=False).gram(reml.at.noise), given.shape[1]

    def picture(self, site: int, n_bins: int) -> RDPicture:
        rows, bins, lines = self._rows, [], []
        own, scale = rows.sites.codes == site, rows.trend.scale
        for treated in (False, True):
            side = own & (rows.treated == treated)
            if not side.any():
                bins.append(pd.DataFrame(columns=["x", "y"], dtype=float))
                lines.append(bins[-1])
                continue
            bins.append(rd_figures.binned(rows, side, self._outcome, n_bins))
            grid = rd_figures.grid_for(rows.x[side], scale)
            y, se = self._curve(site, grid, np.full(len(grid), treated))
            lines.append(pd.DataFrame({"x": grid, "y": y, "se": se, "df": np.inf}))
        return RDPicture(tuple(bins), tuple(lines), rd_figures.axis_scale(rows))

    def from_level(self, site: int, level: float) -> pd.DataFrame:
        """The curve, with a gap at the cutoff, and moved to this `level` for controls there."""
        own = self._curve(site, np.zeros(1), np.zeros(1, dtype=bool))[0].item()
        control, treated = (line[["x", "y"]] for line in self.picture(site, 1).lines)
        gap = pd.DataFrame({"x": [np.nan], "y": [np.nan]})
        return pd.concat([control, gap, treated], ignore_index=True) + np.array([0, level - own])

    def _curve(
        self, site: int, x: np.ndarray, treated: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (mean, covariance), gram = self._given(site), self._gram[site]
        given, others = self._columns(x, treated)
        first, rest = slice(self._n_given), slice(self._n_given, -1)
        # The intercept is flat, and the other columns carry their prior SDs.
        unscaled = invert(gram[rest, rest] + np.diag(np.arange(others.shape[1]) > 0))
        fits = others @ unscaled @ gram[rest]
        loadings = given - fits[:, first]
        variance = row_variances(loadings, covariance)
        variance += self._variance * row_variances(others, unscaled)
        return loadings @ mean + fits[:, -1], np.sqrt(variance.clip(0))

    def _given(self, site: int) -> tuple[np.ndarray, np.ndarray]:
        fitted, trend = self._fitted, self._rows.terms.at("trend")
        if fitted.draws is not None and fitted.site_draws is not None:
            draws = np.hstack([fitted.draws[:, trend], fitted.site_draws[..., site]])
            return draws.mean(axis=0), np.cov(draws.T)
        # As for the mean effect, least squares says how the slopes follow the jump.
        jump, covariance = self._rows.terms.column("effect"), np.nan_to_num(self._covariance)
        variance = max(fitted.site_se[site] ** 2, covariance[jump, jump])
        joint = linalg.block_diag(covariance[trend, trend], variance)
        joint[-1, :-1] = joint[:-1, -1] = covariance[jump, trend]
        return np.append(self._slopes, fitted.site_jumps[site]), joint

    def _columns(
        self, x: np.ndarray, treated: np.ndarray, heaps: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        trend = self._rows.trend
        shared, slopes = trend.values(x, treated, heaps), trend.slopes(x, treated)
        own = [treated, *slopes][: self._n_drawn]
        others = [sd * slope for sd, slope in zip(self._slope_sds, slopes, strict=False)]
        rest = [np.ones(len(x)), *others, trend.site_bends(x, treated)]
        return np.column_stack([*shared.values(), *own]), np.column_stack(rest)


@any_script
def panels_plot(
    pictures: Mapping[object, RDPicture],
    jumps: pd.DataFrame,
    labels: RDLabels,
    level: float,
    fuzzy: bool,
    n_sites: int,
) -> Figure:
    """`jumps` has each site's estimate and its SE."""
    across = min(len(pictures), _ACROSS)
    down = math.ceil(len(pictures) / across)
    layout: Any = {
        "figsize": (max(2.6 * across + 0.6, 6), 2.2 * down + 1.2),
        "layout": "constrained",
    }
    figure, axes = plt.subplots(down, across, sharex=True, sharey=True, squeeze=False, **layout)
    scores = pd.concat([line["x"] for picture in pictures.values() for line in picture.lines])
    cutoff, reach = labels.cutoff or 0.0, np.array([scores.min(), scores.max()])
    for ax, (site, picture) in zip(axes.flat, pictures.items(), strict=False):
        ax.update_datalim(np.column_stack([cutoff + reach, [0, 0]]), updatey=False)
        rd_figures.draw_sides(ax, picture, cutoff, level, fuzzy, size=3)
        # A bare number would read as a part of the estimate.
        name = site if isinstance(site, str) else f"Site {site}"
        ax.set_title(f"{literal(name)}: {with_se(*jumps.loc[[site]].iloc[0])}", fontsize=9)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8, labelbottom=True)
    for ax in axes.flat[len(pictures) :]:
        ax.remove()
    shown = "Each site" if len(pictures) == n_sites else f"{len(pictures)} of {n_sites:,} sites"
    figure.suptitle(f"{shown}: the jump, and the curve with its {100 * level:g}% band")
    figure.supxlabel(rd_figures.score_label(labels))
    figure.supylabel(literal(labels.outcome))
    figure.legend(
        *axes.flat[0].get_legend_handles_labels(), loc="outside lower right", ncols=2, frameon=False
    )
    return figure
