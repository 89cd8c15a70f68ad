"""The mean and the SD of the sites' effects, with no model of the noise.

Weights come from the design alone, as a skewed outcome ties a site's estimate to its variance.
With take-up, all this applies to ``outcome - effect * takeup``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mrdd.data.products import first_dependent, invert, reduce_rows
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.site_effects import check_moderators
from bayes_mrdd.data.terms import OUTCOME, Terms, takeup_term
from bayes_mrdd.reference.sandwich import WEAK_F, by_site, smoothing_bias
from bayes_mrdd.reference.solution import Solution, constant_effect
from bayes_mrdd.reference.wild import WeightedQ, WildTest, largest_shares, wild_draws
from bayes_mrdd.reference.within_site import WithinSiteFits, reciprocal
from bayes_mrdd.support.errors import DataError


@dataclass(frozen=True)
class DesignBased:
    """The design-based estimates, with which a model's claims are compared.

    Attributes
    ----------
    effect, se, df
        The mean effect.
    least_se, least_df
        Its SE from the rows' noise alone, with shared slopes and compliance known; or NaN.
    own_se
        The same with each site's own lines, as the mean effect has.
    weak
        Whether assignment moves take-up too little, on average, for those SEs to mean much.
    squared_weights
        Summed over the sites. Times a cross-site variance, it is what that adds to the mean's.
    effect_sd, test, n_tested
        The SD and the robust test, if any sites have the residuals for them, and their number.
    unevenness
        At a cross-site SD: how many times as uncertain Q is as if all sites were equally noisy.
    """

    effect: float
    se: float
    df: float
    least_se: float
    least_df: float
    own_se: float
    weak: bool
    squared_weights: float
    effect_sd: float = math.nan
    test: WildTest | None = None
    n_tested: int = 0
    unevenness: Callable[[float], float] | None = None


@dataclass(frozen=True)
class Moments:
    """`sites` has `robust_raw`, `robust_se` and `weight`, for those that give an estimate."""

    solution: Solution
    sites: pd.DataFrame
    design_based: DesignBased
    errors: "UnitErrors"


class UnitErrors(NamedTuple):
    """Each cluster's or row's part in its site's error, and that site; and each site's df."""

    values: np.ndarray
    site: np.ndarray
    df: np.ndarray


def fit_moments(rows: Rows, shared_slopes: bool = False) -> Moments:
    """Least squares with each site's own lines and one effect, then Q of what that leaves."""
    own = rows.terms.with_random("effect") if shared_slopes else rows.terms
    lines, site, design = WithinSiteFits.of(rows, own), rows.sites.codes, rows.moderators.design
    used, exogenous = lines.weight > 0, own.only("effect", "controls")
    if rows.has_sites:
        check_moderators(rows.moderators.take(used))
    # Without take-up, the dose is assignment itself.
    given = *exogenous, *own.only("takeup" if "takeup" in own else "effect"), OUTCOME
    columns = rows.standardised(rows.matrix(given))
    every = Terms.of(*exogenous, takeup_term(("dose",)), OUTCOME)
    pooled, terms = columns.T @ columns + every.penalty, every.without_random("slope")
    kept, columns = every.positions(terms), lines.net(columns)
    gram = reduce_rows(columns, site).uncentred()[np.ix_(used, kept, kept)]
    gram, sizes = gram + terms.penalty / max(used.sum(), 1), np.diag(pooled)[kept]
    solution, slopes, column_weights = _one_effect(terms, gram, design[used], sizes)

    effects = np.zeros(len(design))
    effects[used] = solution.site_effect
    dose, outcome = columns[:, every.at("responses")].T.copy()
    controls = np.bincount(kept[terms.at("controls")], slopes, len(pooled))
    residual = outcome - columns @ controls - effects[site] * dose
    del columns  # They are most of the memory.
    mean_weight = 1 if rows.weights is None else rows.weights.mean()
    bias = np.mean(residual**2) / mean_weight * smoothing_bias(terms, column_weights)
    solution = replace(solution, covariance=solution.covariance + bias)
    # The pooled slopes have used up some of the residuals' freedom.
    spare = max(len(site) - len(rows.block_sizes) - len(own.random) * len(design), 1)
    inflation = spare / max(spare - len(slopes), 1)
    errors = UnitErrors(math.sqrt(inflation) * lines.errors(residual), lines.unit_site, lines.df)
    jumps, variance = lines.jumps(residual), np.bincount(errors.site, errors.values**2)
    variance[variance * lines.weight < 1e-20 * np.mean(residual**2)] = 0
    doses, dose_variance = lines.jumps(dose), lines.variances(dose)
    doses[np.abs(doses) < 1e-9 * np.abs(doses).max()] = 0

    form, tested = WeightedQ(lines.weight, design, doses), ~np.isnan(variance)
    noise, noise_df = _noise(form, variance, lines.df)
    least_se = math.sqrt(noise * _unit_variance(every, pooled, form))
    own_se = math.sqrt(noise * _unit_variance(terms, gram.sum(axis=0), form))
    weak = (lines.weight @ doses) ** 2 < WEAK_F * np.nansum(lines.weight**2 * dose_variance)
    if not rows.has_sites:
        solution = replace(solution, covariance=np.array([[least_se**2]]), df=noise_df)
    weights = form.solver[0] * doses
    least = least_se, noise_df
    design_based = DesignBased(*solution.effect, *least, own_se, weak, weights @ weights)
    per_dose = 1 / np.where(doses == 0, np.nan, doses)
    raw = {"robust_raw": effects + jumps * per_dose, "robust_se": variance**0.5 * abs(per_dose)}
    sites = pd.DataFrame(raw | {"weight": weights}, rows.sites.labels)[used]
    if rows.confounded or not _can_test(design[tested], doses[tested]):
        return Moments(solution, sites, design_based, errors)

    shares = largest_shares(lines.contributions(residual), lines.unit_site)
    parts = (x[tested] for x in (jumps, variance, dose_variance, lines.df, lines.damping, shares))
    form = WeightedQ(lines.weight[tested], design[tested], doses[tested])
    sd, test = _variation(form, *parts)
    uneven = partial(_unevenness, form, variance[tested], lines.df[tested])
    # A site is taken to be no quieter than most, as a few rows can agree by chance.
    cautious = np.fmax(variance, noise * reciprocal(lines.weight))
    solution = _with_site_effects(solution, sd, *(x[used] for x in (jumps, doses, cautious)))
    design_based = replace(
        design_based, effect_sd=sd, test=test, n_tested=int(tested.sum()), unevenness=uneven
    )
    return Moments(solution, sites, design_based, errors)


def _one_effect(
    terms: Terms, gram: np.ndarray, design: np.ndarray, sizes: np.ndarray
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Two-stage least squares with CR2 by site.

    Also returns the controls' slopes, and each column's mean weight in the estimates.
    """
    x, dose, p = terms.at("predictors"), terms.column("takeup"), design.shape[1]
    if first_dependent(gram.sum(axis=0)[x, x], sizes) is not None:
        raise DataError(
            "Once each site has lines of its own, the slopes that sites share cannot be estimated."
        )
    controls = np.tile(terms.picking("controls"), (len(gram), 1, 1))
    outcome = terms.picking("outcome")
    instruments = np.concatenate([terms.picking("effect") * design[:, None], controls], axis=2)
    predictors = np.concatenate([terms.picking("takeup") * design[:, None], controls], axis=2)
    inverse = invert((instruments.mT @ gram @ instruments).sum(axis=0))
    fitted = instruments @ (inverse @ (instruments.mT @ gram @ predictors).sum(axis=0))
    grams = fitted.mT @ gram @ fitted
    dose_size = 1e-6 * gram[:, dose, dose].sum() * np.mean(design**2, axis=0)
    if first_dependent(grams.sum(axis=0)[:p, :p], dose_size) is not None:
        raise DataError("Assignment does not move take-up, on average over the sites.")
    coefficients = invert(grams.sum(axis=0)) @ (fitted.mT @ gram @ outcome).sum(axis=0).ravel()
    residual = outcome.ravel() - predictors @ coefficients
    scores = (fitted.mT @ gram @ residual[..., None])[..., 0]
    with np.errstate(invalid="ignore", divide="ignore"):  # One site has no such variance.
        covariance, df = by_site(grams, scores, list(range(p)), "cr2", 0, 0)
    weights = fitted.mean(axis=0) @ invert(grams.sum(axis=0))[:, :p]
    return constant_effect(coefficients[:p], covariance, df, design), coefficients[p:], weights


def _noise(form: WeightedQ, variance: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """The variance of a row as the mean effect feels it, and its degrees of freedom."""
    known = ~np.isnan(variance)
    if not known.any():
        return math.nan, math.nan
    weight, squares = form.weight[known], form.solver[0, known] ** 2
    shares = squares / weight / (squares / weight).sum()
    return shares @ (weight * variance[known]), 1 / (shares**2 @ (1 / df[known]))


def _unit_variance(terms: Terms, gram: np.ndarray, form: WeightedQ) -> float:
    """Of the effect, for rows of variance 1, with an instrument a site."""
    effect = terms.column("effect")
    squared_dose = np.average(form.doses**2, weights=form.weight)
    return terms.regress(gram).unscaled[effect, effect] / squared_dose


def _can_test(design: np.ndarray, doses: np.ndarray) -> bool:
    """Whether the sites that assignment moves are more than their effects use up."""
    moved = design[np.abs(doses) > 1e-6 * np.abs(doses).max(initial=0)]
    return len(moved) > design.shape[1] and first_dependent(moved.T @ moved) is None


def _variation(
    form: WeightedQ,
    jumps: np.ndarray,
    variance: np.ndarray,
    dose_variance: np.ndarray,
    df: np.ndarray,
    damping: np.ndarray,
    shares: np.ndarray,
) -> tuple[float, WildTest]:
    """The SD at which Q equals its expectation, and the test."""
    departures, loads = form.residuals(jumps), form.loads
    q, growth = form.weight @ departures**2, max(loads @ (form.doses**2 - dose_variance), 0)
    sd = math.sqrt(max(q - loads @ variance, 0) / growth) if growth else math.nan
    # With no variation, a site's departure is one more residual. Scaled to this, its terms are
    # right on average even if its arms differ in noise.
    under_null = (df * variance + departures**2 / np.maximum(loads / form.weight, 0.1)) / (df + 1)
    inverse_size = reciprocal(loads @ form.doses**2).clip(0)
    reach = np.abs(form.doses) * np.sqrt(df / (df + 1) * growth * inverse_size)
    draws = wild_draws(form, shares, damping**0.5 * under_null, reach)
    draws[0] += loads @ ((1 - damping**0.5) * under_null)
    return sd, WildTest(float(q), draws)


def _unevenness(form: WeightedQ, variance: np.ndarray, df: np.ndarray, sd: float) -> float:
    effects, even = (sd * form.doses) ** 2, np.mean(form.weight * variance) / form.weight
    # A variance's square overstates the true one's by 2 / df.
    actual = (variance + effects) ** 2 - variance**2 * 2 / (df + 2)
    return math.sqrt(form.loads**2 @ actual / (form.loads**2 @ (even + effects) ** 2))


def _with_site_effects(
    solution: Solution, sd: float, jumps: np.ndarray, doses: np.ndarray, variance: np.ndarray
) -> Solution:
    gain = sd**2 * doses * reciprocal((sd * doses) ** 2 + variance)
    rest = 1 - gain * doses
    return replace(
        solution,
        site_effect=solution.site_effect + gain * jumps,
        site_se=np.sqrt(rest * sd**2 + (rest * solution.site_se) ** 2),
        effect_sd=sd,
        boundary=sd == 0,
    )
