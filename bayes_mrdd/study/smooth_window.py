"""Which rows a smooth RD keeps: all those in which its assumptions seem to hold.

The curve needs no window. But the model has one residual variance, and one curve for all sites.
Far rows say little of the effect, and can break either assumption.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from bayes_mrdd.data.nested import Noise
from bayes_mrdd.data.products import centre_cells, invert_what_varies, sweep
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.window import FEW_SCORES

FAR_OUT = "where scores are too sparse to shape the curve"
_UNEVEN = "where the outcome's noise is unlike that near the cutoff"
_UNSHARED = "where the sites' curves differ, which would pass for variation in the effect"
_PRECAUTION = "lest small differences in the sites' curves pass for variation in the effect"
# Far out is this many times the distance that holds 90% of a side's rows.
_FENCE = 3.0
_FEW_ROWS, _LEAST_SHARE = 50, 0.1
# The noise near the cutoff, as a share of the window's, that leaves the interval about right.
_SAME_NOISE, _NOISE_Z = (0.7, 1.15), 2.5
_SAME_CURVES = 0.05


def fence(x: np.ndarray, treated: np.ndarray) -> float:
    """Infinite if no score is far out."""
    distance = np.abs(x)
    limit = _FENCE * max(np.quantile(distance[side], 0.9) for side in (treated, ~treated))
    limit = max(limit, _least(distance, treated))
    return _width(distance, limit)


def narrower(rows: Rows) -> tuple[float, str]:
    """A width, infinite to keep all these rows, and why. The `rows` have their curve."""
    columns = centre_cells(rows.matrix(), rows.blocks.codes, len(rows.block_sizes))[2]
    gram, at = columns.T @ columns, np.arange(columns.shape[1])[rows.terms.bend_columns]
    gram[at, at] += 1
    inverse = invert_what_varies(gram[:-1, :-1], np.diag(gram)[:-1])
    residual = columns @ np.append(-inverse @ gram[:-1, -1], 1)
    distance, weights = np.abs(rows.x), columns[:, :-1] @ inverse[0]
    ladder = list(_ladder(distance, _least(distance, rows.treated)))

    def first(passes: Callable[[np.ndarray], bool]) -> int:
        found = (k for k, width in enumerate(ladder) if passes(distance < width))
        return next(found, len(ladder) - 1)

    steps = [(first(lambda inside: _same_noise(residual**2, weights, inside)), _UNEVEN)]
    if rows.has_sites:
        left = replace(rows, outcome=residual)
        step = first(lambda inside: _p_of_one_curve(left.take(inside)) > _SAME_CURVES)
        # The test misses differences that the test of variation would find, so go a step more.
        steps.append((min(step + 1, len(ladder) - 1), _UNSHARED if step else _PRECAUTION))
    step, reason = max(steps)
    return ladder[step], reason


def _ladder(distance: np.ndarray, least: float) -> Iterator[float]:
    """Widths from infinity down. At each, a given curvature does a quarter as much harm."""
    ordered = np.sort(distance)
    harm, last = np.cumsum((ordered / ordered[-1]) ** 4), 0.0
    target, reach = harm[-1], ordered[-1]
    while last != (width := _width(distance, max(reach, least))) or reach > least:
        if width != last:
            yield (last := width)
        target /= 4
        reach = ordered[np.searchsorted(harm, target)]


def _least(distance: np.ndarray, treated: np.ndarray) -> float:
    """The distance that every window must reach, to keep enough rows and scores on each side."""
    needed, tolerance = [np.quantile(distance, _LEAST_SHARE)], 1e-6 * distance.max()
    for side in (treated, ~treated):
        ordered = np.sort(distance[side])
        scores = ordered[np.diff(ordered, prepend=-np.inf) > tolerance]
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


def _p_of_one_curve(rows: Rows) -> float:
    """Fisher's combination of each site's F test of curvature beyond its own lines."""
    assert rows.terms.curve
    x, treated = rows.x / (np.abs(rows.x).max() or 1), rows.treated
    columns = np.column_stack([treated, x, treated * x, x * x, treated * x * x, rows.outcome])
    gram = rows.reduce(columns).gram(Noise(share=rows.terms.curve.within**-2 - 1))
    sizes = np.einsum("jaa->ja", gram)
    lines, used = sweep(gram, range(3), sizes)
    curves, added = sweep(lines, range(3, 5), sizes)
    df, left = rows.block_sizes - 1 - used - added, curves[:, -1, -1]
    tested = (added > 0) & (df > 0) & (left > 1e-9 * sizes[:, -1])
    if tested.sum() < 2:
        return 1.0
    gain, left, added, df = (x[tested] for x in (lines[:, -1, -1] - left, left, added, df))
    logs = stats.f.logsf(gain / added / (left / df), added, df)
    # The shared curve has used up one site's worth.
    return float(stats.chi2.sf(-2 * logs.sum(), 2 * (len(logs) - 1)))
