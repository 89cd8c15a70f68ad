"""A bandwidth by cross-validation, after Imbens and Lemieux (2008)."""

import numpy as np

from bayes_mrdd.data.products import reduce_rows
from bayes_mrdd.data.terms import OUTCOME, Term, Terms, covariate_term
from bayes_mrdd.support.errors import DataError

_CANDIDATES = 40
_MIN_NEIGHBOURS = 5
# Distances are shares of the largest. Those closer together than this are the same score.
_SAME_SCORE = 1e-6


def cross_validated_bandwidth(
    x: np.ndarray,
    treated: np.ndarray,
    outcome: np.ndarray,
    site: np.ndarray,
    covariates: np.ndarray,
) -> float:
    """The bandwidth whose one-sided lines best predict the rows near the cutoff.

    Each row in the nearer half of its side is predicted, as the cutoff itself will be, from a
    line through the rows that lie farther out by less than the bandwidth.
    """
    reach = float(np.abs(x).max()) or 1.0
    distance = np.abs(x) / reach
    adjusted = without_site_intercepts(distance, treated, outcome, site, covariates)
    sides = [OneSidedLines(distance[side], adjusted[side]) for side in (treated, ~treated)]
    narrowest = max(side.narrowest() for side in sides)
    candidates = np.geomspace(narrowest, max(narrowest, 1.001), _CANDIDATES)
    errors = [sum(side.squared_error(width) for side in sides) for width in candidates]
    return float(candidates[np.argmin(errors)] * reach)


def without_site_intercepts(
    distance: np.ndarray,
    treated: np.ndarray,
    outcome: np.ndarray,
    site: np.ndarray,
    covariates: np.ndarray,
) -> np.ndarray:
    """The outcome less site intercepts and covariates.

    They are fitted beside a cubic on each side, because a site's plain mean also reflects
    where its scores lie.
    """
    curve = [side * distance**power for side in (treated, ~treated) for power in (1, 2, 3)]
    fitted = Term("curve", "trend", ("assignment", *["cubic"] * len(curve)))
    terms = Terms.of(covariate_term(("covariate",) * covariates.shape[1]), fitted, OUTCOME)
    products = reduce_rows(np.column_stack([covariates, treated, *curve, outcome]), site)
    fit = terms.regress(products.gram.sum(axis=0), tolerant=True)
    intercepts = products.mean @ fit.contrast
    return outcome - intercepts[site] - covariates @ fit.coefficients[terms.at("covariate")]


class OneSidedLines:
    """Local lines on one side of the cutoff, from running sums over the sorted rows."""

    def __init__(self, distance: np.ndarray, outcome: np.ndarray) -> None:
        order = np.argsort(distance)
        d, y = distance[order], outcome[order]
        self._distance, self._outcome = d, y
        powers = np.stack([np.ones(len(d)), d, d * d, y, d * y])
        self._sums = np.pad(np.cumsum(powers, axis=1), ((0, 0), (1, 0)))
        nearer_half = d[d <= np.median(d) + _SAME_SCORE]
        first = np.searchsorted(d, nearer_half + _SAME_SCORE)
        second_score = np.searchsorted(d, d[np.minimum(first, len(d) - 1)] + _SAME_SCORE)
        last_needed = np.maximum(second_score, first + _MIN_NEIGHBOURS - 1)
        predictable = last_needed < len(d)
        if not predictable.any():
            raise DataError(
                "One side of the cutoff has too few rows or distinct scores to cross-validate "
                "a bandwidth. Give bandwidth as a number."
            )
        self._targets = np.flatnonzero(predictable)
        self._first, self._last_needed = first[predictable], last_needed[predictable]

    def narrowest(self) -> float:
        """The least bandwidth at which every target row has a line."""
        gaps = self._distance[self._last_needed] - self._distance[self._targets]
        return float(gaps.max()) * 1.001 + 2 * _SAME_SCORE

    def squared_error(self, bandwidth: float) -> float:
        at = self._distance[self._targets]
        stop = np.searchsorted(self._distance, at + bandwidth - _SAME_SCORE)
        n, d, dd, y, dy = self._sums[:, stop] - self._sums[:, self._first]
        spread = dd - d * d / n
        slope = np.divide(dy - d * y / n, spread, out=np.zeros(len(at)), where=spread > 0)
        predicted = y / n + slope * (at - d / n)
        return float(((self._outcome[self._targets] - predicted) ** 2).sum())
