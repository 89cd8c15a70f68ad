"""Which rows a smooth RD keeps: all those in which its assumptions seem to hold.

The curve needs no window. But the model has one residual variance, and one curve for all sites.
Far rows say little of the effect, and can break either assumption.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from bayes_mrdd.data.nested import Noise
from bayes_mrdd.data.products import sweep
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.terms import EFFECT, INTERCEPT, OUTCOME, Term, Terms
from bayes_mrdd.data.trend import Trend
from bayes_mrdd.data.window import FEW_SCORES

FAR_OUT = "where scores are too sparse to shape the curve"
_UNEVEN = "where the outcome's noise is unlike that near the cutoff"
_UNSHARED = "where the sites' curves differ, which would pass for variation in the effect"
_PRECAUTION = "lest small differences in the sites' curves pass for variation in the effect"
# Far out is this many times the distance that holds 90% of a side's rows.
_FENCE = 3.0
# The shares of the rows in the windows that are tried, and the least that a side may keep.
_SHARES, _FEW_ROWS = 0.75 ** np.arange(9), 50
# The noise near the cutoff, as a share of the window's, that leaves the interval about right.
_SAME_NOISE, _NOISE_Z = (0.7, 1.15), 2.5
_SAME_CURVES, _FURTHER, _SLIGHT_BIAS = 0.05, 3, 0.5
_SHAPES = Terms.of(
    Term("lines", "trend", ("assignment", "score", "treated:score")),
    Term("parabolas", "trend", ("score^2", "treated:score^2")),
    Term("s_curve", "trend", ("tanh(score)",)),
    OUTCOME,
)


def fence(x: np.ndarray, treated: np.ndarray) -> float:
    """Infinite if no score is far out."""
    distance = np.abs(x)
    limit = _FENCE * max(np.quantile(distance[side], 0.9) for side in (treated, ~treated))
    limit = max(limit, _least(distance, treated))
    return _width(distance, limit)


def narrower(rows: Rows) -> tuple[float, str]:
    """A width, infinite to keep all these rows, and why. The `rows` have their curve."""
    terms = rows.terms.without("takeup")
    columns = rows.within_blocks(rows.matrix(terms))
    fit = terms.regress(columns.T @ columns + terms.penalty, tolerant=True)
    weights = columns[:, terms.at("predictors")] @ fit.unscaled[terms.column("effect")]
    residual, distance = columns @ fit.contrast, np.abs(rows.x)
    least = _least(distance, rows.treated)
    reaches = np.quantile(distance, _SHARES, method="higher").clip(least)
    ladder = list(dict.fromkeys(_width(distance, reach) for reach in reaches))

    def first(passes: Callable[[np.ndarray], bool]) -> int:
        found = (k for k, width in enumerate(ladder) if passes(distance < width))
        return next(found, len(ladder) - 1)

    steps = [(first(lambda inside: _same_noise(residual**2, weights, inside)), _UNEVEN)]
    if rows.has_sites:
        left = replace(rows, outcome=residual)
        bent = rows.values["bend"] @ fit.coefficients[terms.at("bend")] / residual.std()
        step = first(lambda inside: _p_of_one_curve(left.take(inside)) > _SAME_CURVES)
        # The test misses differences that the test of variation would find, so go further.
        steps.append((step + _FURTHER, _UNSHARED) if step else (1, _PRECAUTION))
        steps.append((first(lambda inside: _lines_hold(rows, bent, inside)), _PRECAUTION))
    step, reason = max(steps)
    return ladder[min(step, len(ladder) - 1)], reason


def _least(distance: np.ndarray, treated: np.ndarray) -> float:
    """The distance that every window must reach, to keep enough rows and scores on each side."""
    needed = []
    for side in (treated, ~treated):
        ordered = np.sort(distance[side])
        scores = ordered[np.diff(ordered, prepend=-np.inf) > 1e-6 * ordered]
        needed += [ordered[:_FEW_ROWS][-1], scores[:FEW_SCORES][-1]]
    return max(needed)


def _width(distance: np.ndarray, reach: float) -> float:
    """Halfway to the next score, so that rounding cannot decide which rows are in."""
    inside = distance <= reach + 1e-6 * reach
    return math.inf if inside.all() else (distance[inside].max() + distance[~inside].min()) / 2


def _same_noise(squares: np.ndarray, weights: np.ndarray, inside: np.ndarray) -> bool:
    """Whether the rows that the estimate leans on are as noisy as the window's are."""
    mean, spread = squares[inside].mean(), squares[inside].std()
    # Squared weights make its variance. Plain ones reach farther, and so show a trend sooner.
    for share in (weights**2, np.abs(weights)):
        share /= share.sum() or 1
        felt, (low, high) = share @ squares, _SAME_NOISE
        clear = abs(felt - mean) > _NOISE_Z * spread * np.linalg.norm(share)
        if clear and not low * mean <= felt <= high * mean:
            return False
    return True


def _lines_hold(rows: Rows, bent: np.ndarray, inside: np.ndarray) -> bool:
    """Whether a site with no bend would have its effect moved little, beside its standard error.

    `bent` is the shared curve, in residual SDs.
    """
    trend = Trend(1, True, rows.trend.unit)
    x = rows.x[inside]
    treated = rows.treated[inside]
    terms = Terms.of(EFFECT, INTERCEPT, *trend.terms, OUTCOME)
    columns = np.column_stack([treated, np.ones(len(x)), *trend.slopes(x, treated), bent[inside]])
    fit, effect = terms.regress(columns.T @ columns, tolerant=True), terms.column("effect")
    site_se = np.sqrt(fit.unscaled[effect, effect] * len(rows.sites.labels))
    return abs(fit.coefficients[effect]) < _SLIGHT_BIAS * site_se


def _p_of_one_curve(rows: Rows) -> float:
    """Whether the sites' residuals bend beyond their own lines: as parabolas, or in an S."""
    assert rows.trend.spline
    x, treated = rows.x / (np.abs(rows.x).mean() or 1), rows.treated
    shapes, terms, y = [x * x, treated * x * x, np.tanh(2 * x)], _SHAPES, _SHAPES.column("outcome")
    columns = np.column_stack([treated, x, treated * x, *shapes, rows.outcome])
    gram = rows.reduce(columns).gram(Noise(share=rows.trend.cluster_share))
    sizes = np.einsum("jaa->ja", gram)
    lines, used = sweep(gram, terms.columns("lines"), sizes)

    def fisher(shape: str) -> float:
        """Each site has an F test, with a residual variance of its own."""
        curves, added = sweep(lines, terms.columns(shape), sizes)
        df, left = rows.block_sizes - 1 - used - added, curves[:, y, y]
        tested = (added > 0) & (df > 0) & (left > 1e-9 * sizes[:, y])
        if tested.sum() < 2:
            return 1.0
        gain, left, added, df = (x[tested] for x in (lines[:, y, y] - left, left, added, df))
        logs = stats.f.logsf(gain / added / (left / df), added, df)
        # The shared curve has used up one site's worth.
        return float(stats.chi2.sf(-2 * logs.sum(), 2 * (len(logs) - 1)))

    return min(fisher("parabolas"), fisher("s_curve"))
