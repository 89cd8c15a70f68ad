"""What a cutoff costs in precision, for a given distribution of scores."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import optimize, stats

from bayes_mrdd.data.window import centre_scores, read_rule
from bayes_mrdd.support.combinations import evaluate
from bayes_mrdd.support.errors import DataError, check_choice, check_range, check_share

# The mean and variance of the scores on one side of the cutoff.
Side = tuple[float, float]


def design_effect(
    scores: str | Iterable[float],
    cutoff: Any = None,
    *,
    treated_share: Any = None,
    eligible_share: Any = None,
    treated: str = ">=",
    limits: tuple[float, float] | None = None,
    separation: Any = None,
    lower_weight: Any = None,
) -> Any:
    """How many times as large a sample an RD needs as a trial with the same treated share.

    It is ``1 / (1 - corr(assignment, score)^2)``, for one straight line through all the scores.

    Parameters
    ----------
    scores
        "normal", "uniform", "truncated" (a standard normal between `limits`) or "bimodal"; or
        your own scores, one for each unit that is assigned.
    cutoff
        For your own scores.
    treated_share
        The treated share of the sample. By default it is `eligible_share`, the share of your own
        scores on the treated side, or else one half.
    eligible_share
        The share of the population on the treated side, if the two sides are sampled unequally.
    treated
        Which side is treated, as in `SharpRD`. It matters for ties and for asymmetric scores.
    limits
        For "truncated": the lowest and the highest score.
    separation, lower_weight
        For "bimodal": a mixture of N(-separation, 1), with this weight (by default one half), and
        N(separation, 1).

    Returns
    -------
    float or pandas.DataFrame
        A table if any number is given as a list.
    """
    rule = read_rule(treated)
    if not isinstance(scores, str):
        _refuse("your own scores", eligible_share=eligible_share, limits=limits)
        _refuse("your own scores", separation=separation, lower_weight=lower_weight)
        values = read_scores(scores)

        def of_sample(cutoff: float, treated_share: float | None) -> float:
            return _of_sample(values, cutoff, rule, treated_share)

        return evaluate(of_sample, "design_effect", cutoff=cutoff, treated_share=treated_share)

    check_choice("scores", scores, ["normal", "uniform", "truncated", "bimodal"])
    _refuse(f"scores={scores!r}; the shares place the cutoff", cutoff=cutoff)
    if scores != "truncated":
        _refuse(f"scores={scores!r}", limits=limits)
    if scores != "bimodal":
        _refuse(f"scores={scores!r}", separation=separation, lower_weight=lower_weight)

    def of_distribution(treated_share: Any, eligible_share: Any, **shape: Any) -> float:
        p = next(x for x in (treated_share, eligible_share, 0.5) if x is not None)
        q = p if eligible_share is None else eligible_share
        check_share("treated_share" if eligible_share is None else "eligible_share", q)
        check_share("treated_share", p)
        above = rule.startswith(">")
        low, high = _sides(scores, q if above else 1 - q, limits, **shape)
        return _from_sides(p, *((high, low) if above else (low, high)))

    return evaluate(
        of_distribution,
        "design_effect",
        treated_share=treated_share,
        eligible_share=eligible_share,
        separation=separation,
        lower_weight=lower_weight,
    )


def read_scores(scores: Iterable[float]) -> np.ndarray:
    try:
        values = np.asarray(scores, dtype=float)
    except (TypeError, ValueError):
        raise DataError("scores must be a distribution's name or an array of numbers.") from None
    if values.ndim != 1 or len(values) < 2:
        raise DataError("scores must be a distribution's name or one column of numbers.")
    if not np.isfinite(values).all():
        faults = int((~np.isfinite(values)).sum())
        raise DataError(f"{faults:,} of the scores are missing or infinite. Leave them out.")
    return values


def _refuse(where: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise DataError(f"{name} does not apply to {where}.")


def _from_sides(share: float, treated: Side, control: Side) -> float:
    within = share * treated[1] + (1 - share) * control[1]
    return float(1 + share * (1 - share) * (treated[0] - control[0]) ** 2 / within)


def _of_sample(values: np.ndarray, cutoff: float, rule: str, share: float | None) -> float:
    check_range("cutoff", cutoff, -math.inf)
    treated = centre_scores(values, np.full(len(values), float(cutoff))).assigned(rule)
    if treated.all() or not treated.any():
        raise DataError(
            f"cutoff={cutoff:g} leaves one side empty: the scores run from {values.min():g} to "
            f"{values.max():g}."
        )
    if np.ptp(values[treated]) == np.ptp(values[~treated]) == 0:
        raise DataError(
            "The scores have one value a side, so no slope can be told from the effect."
        )
    share = treated.mean() if share is None else share
    check_share("treated_share", share)
    return _from_sides(share, *((x.mean(), x.var()) for x in (values[treated], values[~treated])))


def _sides(
    name: str, above: float, limits: Any, separation: Any, lower_weight: Any
) -> tuple[Side, Side]:
    """Below and above the cutoff that has this share of the scores above it."""
    if name == "uniform":
        return ((1 - above) / 2, (1 - above) ** 2 / 12), (1 - above / 2, above**2 / 12)
    if name == "bimodal":
        return _mixture_sides(above, separation, 0.5 if lower_weight is None else lower_weight)
    low, high = (-math.inf, math.inf) if name == "normal" else _read_limits(limits)
    cutoff = stats.truncnorm.isf(above, low, high)
    return stats.truncnorm.stats(low, cutoff), stats.truncnorm.stats(cutoff, high)


def _read_limits(limits: Any) -> tuple[float, float]:
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = math.nan
    # In a narrower range the moments drown in rounding error, and the scores are as if uniform.
    if not high - low >= 0.01:
        raise DataError(f"limits must be (lowest, highest), 0.01 or more apart, not {limits!r}.")
    return low, high


def _mixture_sides(above: float, separation: float, weight: float) -> tuple[Side, Side]:
    check_range("separation", separation, 0, 10)
    check_share("lower_weight", weight)
    centres, weights = np.array([-separation, separation]), np.array([weight, 1 - weight])
    cutoff = optimize.brentq(lambda x: weights @ stats.norm.sf(x, centres) - above, -50, 50)

    def side(low: np.ndarray | float, high: np.ndarray | float, mass: np.ndarray) -> Side:
        means, variances = stats.truncnorm.stats(low, high, loc=centres)
        mean = np.average(means, weights=weights * mass)
        return mean, np.average(variances + (means - mean) ** 2, weights=weights * mass)

    z = cutoff - centres
    return side(-math.inf, z, stats.norm.cdf(z)), side(z, math.inf, stats.norm.sf(z))
