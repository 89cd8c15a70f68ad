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
from bayes_mrdd.data.products import centre_cells, invert_what_varies, prior_products, sweep
from bayes_mrdd.data.rows import Rows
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


def fence(x: np.ndarray, treated: np.ndarray) -> float:
    """Infinite if no score is far out."""
    distance = np.abs(x)
    limit = _FENCE * max(np.quantile(distance[side], 0.9) for side in (treated, ~treated))
    limit = max(limit, _least(distance, treated))
    return _width(distance, limit)


def narrower(rows: Rows) -> tuple[float, str]:
    """A width, infinite to keep all these rows, and why. The `rows` have their curve."""
    columns = centre_cells(rows.matrix(), rows.blocks.codes, len(rows.block_sizes))[2]
    gram, at = columns.T @ columns, rows.terms.bend_columns
    gram += prior_products((1, *gram.shape), at)
    inverse = invert_what_varies(gram[:-1, :-1], np.diag(gram)[:-1])
    coefficients, weights = inverse @ gram[:-1, -1], columns[:, :-1] @ inverse[0]
    residual, distance = columns @ np.append(-coefficients, 1), np.abs(rows.x)
    least = _least(distance, rows.treated)
    reaches = np.quantile(distance, _SHARES, method="higher").clip(least)
    ladder = list(dict.fromkeys(_width(distance, reach) for reach in reaches))

    def first(passes: Callable[[np.ndarray], bool]) -> int:
        found = (k for k, width in enumerate(ladder) if passes(distance < width))
        return next(found, len(ladder) - 1)

    steps = [(first(lambda inside: _same_noise(residual**2, weights, inside)), _UNEVEN)]
    if rows.has_sites:
        left = replace(rows, outcome=residual)
        bent = rows.controls[:, at.start - 1 : at.stop - 1] @ coefficients[at] / residual.std()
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
    x, treated = rows.x[inside] / rows.terms.unit, rows.treated[inside]
    lines = np.column_stack([treated, np.ones(len(x)), x, treated * x])
    weights = invert_what_varies(gram := lines.T @ lines, np.diag(gram))[0]
    site_se = np.sqrt(weights[0] * len(rows.sites.labels))
    return abs(weights @ (lines.T @ bent[inside])) < _SLIGHT_BIAS * site_se


def _p_of_one_curve(rows: Rows) -> float:
    """Whether the sites' residuals bend beyond their own lines: as parabolas, or in an S."""
    assert rows.terms.curve
    x, treated = rows.x / (np.abs(rows.x).mean() or 1), rows.treated
    shapes = [x * x, treated * x * x, np.tanh(2 * x)]
    columns = np.column_stack([treated, x, treated * x, *shapes, rows.outcome])
    gram = rows.reduce(columns).gram(Noise(share=rows.terms.cluster_share))
    sizes = np.einsum("jaa->ja", gram)
    lines, used = sweep(gram, range(3), sizes)

    def fisher(bends: list[int]) -> float:
        """Each site has an F test, with a residual variance of its own."""
        curves, added = sweep(lines, bends, sizes)
        df, left = rows.block_sizes - 1 - used - added, curves[:, -1, -1]
        tested = (added > 0) & (df > 0) & (left > 1e-9 * sizes[:, -1])
        if tested.sum() < 2:
            return 1.0
        gain, left, added, df = (x[tested] for x in (lines[:, -1, -1] - left, left, added, df))
        logs = stats.f.logsf(gain / added / (left / df), added, df)
        # The shared curve has used up one site's worth.
        return float(stats.chi2.sf(-2 * logs.sum(), 2 * (len(logs) - 1)))

    return min(fisher([3, 4]), fisher([5]))
