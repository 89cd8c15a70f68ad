"""Are the sites' effects normal, and unrelated to their precision? Their own estimates tell.

These tests use no draws, so a data set's verdict is the same whatever the seed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_mrdd.reference.meta import verdict_on_variation
from bayes_mrdd.results.checks import ALPHA, Check, no_clear_evidence, skipped, verdict
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.support.text import p_value

_LEAST_SITES, _LEAST_FOR_TAILS = 10, 20
# With thousands of sites, a test finds departures that are too small to matter.
_LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.25, 0.5
_BIAS = " In a meta-analysis this can also mean publication bias, which no model here corrects."


@dataclass(frozen=True)
class _Estimates:
    """`variance` is the model's, which gives the weights. `own` needs no model of the noise."""

    values: np.ndarray
    variance: np.ndarray
    own: np.ndarray
    design: np.ndarray

    @classmethod
    def of(cls, sites: pd.DataFrame, design: np.ndarray) -> "_Estimates":
        """A site with noisy rows must not pass for one with an unusual effect."""
        robust = "robust_se" in sites and sites["robust_se"].count() >= sites["raw"].count() / 2
        columns = ["robust_raw", "raw_se", "robust_se"] if robust else ["raw", "raw_se", "raw_se"]
        values, se, own = (table := sites[columns].to_numpy())[known := np.isfinite(table).all(1)].T
        scale = np.mean((own / se) ** 2) if known.any() else 1
        return cls(values, (scale or 1) * se**2, own**2, design[known])

    def net(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals from the moderators; and the share of each one's variance that is left."""
        basis = np.linalg.qr(self.design * (roots := np.sqrt(weights))[:, None])[0]
        left = np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
        return values - basis @ (basis.T @ (roots * values)) / roots, left

    @cached_property
    def effect_var(self) -> float:
        """By moments, in two steps (DerSimonian and Kacker 2007)."""
        found = 0.0
        for _ in range(2):
            residuals, left = self.net(self.values, weights := 1 / (self.variance + found))
            found = max(weights @ (residuals**2 - left * self.own) / (weights @ left), 0)
        return found

    @cached_property
    def weights(self) -> np.ndarray:
        return 1 / (self.variance + self.effect_var)

    @cached_property
    def residuals(self) -> np.ndarray:
        residuals, left = self.net(self.values, self.weights)
        return residuals / np.sqrt(left)


def effect_checks(facts: StudyFacts, design: np.ndarray, remedy: str) -> list[Check]:
    """`design` has a constant and the moderators, for each of the facts' sites."""
    estimates = _Estimates.of(facts.sites, design)
    if len(estimates.values) - design.shape[1] + 1 < _LEAST_SITES:
        reason = f"It needs {_LEAST_SITES} sites with estimates of their own, and one a moderator."
        return [skipped(name, reason) for name in ("effect_shape", "effect_precision")]
    varies = bool(facts.heterogeneity and verdict_on_variation(facts.heterogeneity)[1] < 0.05)
    of_rows = facts.outcome is not None
    return [_shape(estimates, varies, remedy), _precision(estimates, varies, of_rows, remedy)]


def _shape(estimates: _Estimates, varies: bool, remedy: str) -> Check:
    """D'Agostino's tests of the standardised estimates, with their normal quantile plot."""
    cautious = np.maximum(estimates.variance, estimates.own) + estimates.effect_var
    z, n = np.sort(estimates.residuals / np.sqrt(cautious)), len(cautious)
    if not varies:
        return skipped("effect_shape", "There is no clear variation between sites to have a shape.")
    skewness, kurtosis = stats.skew(z), stats.kurtosis(z)
    side, tails = "large" if skewness > 0 else "small", "heavier" if kurtosis > 0 else "lighter"
    tests = {f"are skewed toward {side} values": (stats.skewtest(z), skewness / _LEAST_SKEWNESS)}
    if n >= _LEAST_FOR_TAILS:
        found = stats.kurtosistest(z), kurtosis / _LEAST_KURTOSIS
        tests[f"have {tails} tails than a normal distribution"] = found
    each = {x: min(len(tests) * test.pvalue, 1) for x, (test, _) in tests.items()}
    faults = [x for x, (_, size) in tests.items() if each[x] < ALPHA and abs(size) > 1]
    p = min(each.values())
    message = no_clear_evidence(f"the sites' effects are far from normal ({p_value(p)}).")
    if faults:
        message = (
            f"The sites' effects {' and '.join(faults)} ({p_value(p)}). The share of negative "
            f"effects, the ranks and predictions rest on their being normal. {remedy}"
        )
    order = np.arange(1, n + 1)
    shares = special.betaincinv(order, order[::-1], [[0.5], [ALPHA / 2], [1 - ALPHA / 2]])
    columns = dict(zip(("expected", "lower", "upper"), special.ndtri(shares), strict=True))
    numbers = pd.DataFrame(
        {"observed": z / z.std()} | columns, pd.Index(order, name="sites, in order")
    )
    numbers.attrs["p"] = p
    label = "Site's own estimate, standardised"
    return Check("effect_shape", verdict(bool(faults)), message, numbers, label, 1 - ALPHA)


def _precision(estimates: _Estimates, varies: bool, of_rows: bool, remedy: str) -> Check:
    """Score tests of a slope in the log SE: of the mean, as Egger's is, and of the variance."""
    name, log_se, weights = "effect_precision", np.log(estimates.variance) / 2, estimates.weights
    if log_se.std() < 0.01:
        return skipped(name, "The sites are all about equally precise.")
    for_mean = weights * estimates.net(log_se, weights)[0]
    for_spread = weights**2 * (log_se - np.average(log_se, weights=weights**2))
    excess = estimates.residuals**2 - estimates.own - estimates.effect_var
    z = np.array(
        [
            _score(for_mean, estimates.residuals, 1 / weights),
            _score(for_spread, excess, 2 / weights**2),
        ]
    )
    each = np.minimum(4 * stats.norm.sf(np.abs(z)), 1)
    faults = (
        f"are {'larger' if z[0] > 0 else 'smaller'}",
        f"vary {'more' if z[1] > 0 else 'less'}",
    )
    found = " and ".join(
        x for x, bad in zip(faults, (each < ALPHA) & [True, varies], strict=True) if bad
    )
    p = each.min() if varies else each[0]
    message = no_clear_evidence(f"the sites' effects go with their precision ({p_value(p)}).")
    if found:
        message = (
            f"Effects {found} in the less precise sites ({p_value(p)}), so the model's mean and SD "
            f"lean toward those of the precise ones. {remedy}{'' if of_rows else _BIAS} "
            "plot.funnel() shows it."
        )
    limit, index = stats.norm.isf(ALPHA / 4), pd.Index(["mean", "spread"], name="of the effects")
    numbers = pd.DataFrame({"observed": z, "expected": 0.0, "lower": -limit, "upper": limit}, index)
    numbers.attrs["p"] = p
    label = "Slope in the log SE, in standard errors"
    return Check(name, verdict(bool(found)), message, numbers, label, 1 - ALPHA)


def _score(weights: np.ndarray, values: np.ndarray, variance: np.ndarray) -> float:
    """Over the larger of its model-based and its robust standard error."""
    spread = max(weights**2 @ variance, weights**2 @ values**2)
    return float(weights @ values / np.sqrt(spread)) if spread > 0 else 0.0
