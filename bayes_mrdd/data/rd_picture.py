"""What the picture of a regression discontinuity shows: binned outcomes and fitted lines."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.data.disclosure import FEW_PEOPLE
from bayes_mrdd.data.products import invert, reduce_rows
from bayes_mrdd.data.rd_rows import RDRows
from bayes_mrdd.storage.registry import stored


@stored("rd_picture")
@dataclass(frozen=True)
class RDPicture:
    """Frames of `x` and `y`, for the control side and then the treated. Bins have an `n` too."""

    bins: tuple[pd.DataFrame, ...]
    lines: tuple[pd.DataFrame, ...]

    def without_small_bins(self) -> "RDPicture":
        return RDPicture(tuple(side[side["n"] >= FEW_PEOPLE] for side in self.bins), self.lines)


def picture(rows: RDRows, effect: float, site_effects: np.ndarray, n_bins: int) -> RDPicture:
    adjusted, intercept, slopes = _average_site(rows, effect, site_effects)
    bins, lines = [], []
    for treated in (False, True):
        side = rows.treated == treated
        x = rows.x[side]
        reach = x[np.argmax(np.abs(x))]
        position = np.minimum(x / (reach or 1) * n_bins, n_bins - 1).astype(int)
        binned = pd.DataFrame({"x": x, "y": adjusted[side]}).groupby(position)
        bins.append(binned.mean().assign(n=binned.size()))
        grid = np.linspace(0, reach, 100)
        curve = rows.terms.columns(grid, np.full(len(grid), treated)) @ slopes
        lines.append(pd.DataFrame({"x": grid, "y": intercept + treated * effect + curve}))
    return RDPicture(tuple(bins), tuple(lines))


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
