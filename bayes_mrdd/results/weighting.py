"""Two models give noisy rows less weight. Is their effect still the mean effect?

A bias of half a standard error harms an interval, and is too small for a comparison of estimates to
show. So these checks look for its causes, in the residuals from the posterior mean.
"""

import math

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.results.checks import ALPHA, Check, no_clear_evidence, verdict
from bayes_mrdd.sampling.observations import Distribution
from bayes_mrdd.support.text import p_value, with_se

SKEWED = 1.0
# The SD of the sites' log noise below which Student's t weights them all about alike.
_UNEVEN = 0.15


def by_tails(rows: Rows, fitted: Distribution, effect_se: float, advice: str) -> list[Check]:
    """For Student's t."""
    even = [_even_noise(rows, fitted, advice)] if rows.has_sites else []
    return [_centre_is_mean(rows, fitted, effect_se, advice), *even]


def by_noise(rows: Rows, fitted: Distribution, advice: str) -> Check:
    """For a variance for each site, where skew ties a site's estimate to its weight."""
    z = stats.zscore((rows.outcome - fitted.mean) / fitted.scale)
    skewness, se = np.mean(z**3), np.std(z**3 - 3 * z) / math.sqrt(len(z))
    skewed = bool(abs(skewness) > max(SKEWED, stats.norm.isf(ALPHA / 2) * se))
    found = f"Their skewness is {with_se(skewness, se)}."
    message = no_clear_evidence(f"the residuals are skewed enough to matter. {found}")
    if skewed:
        message = (
            f"The residuals are skewed. {found} A site with a few large values then counts as "
            f"noisy and gets less weight, which biases the mean effect. {advice}"
        )
    numbers = pd.DataFrame({"skewness": [skewness], "se": [se]}, ["residuals"])
    return Check("symmetry", verdict(skewed), message.strip(), numbers)


def _centre_is_mean(rows: Rows, fitted: Distribution, effect_se: float, advice: str) -> Check:
    found = []
    for arm in (~rows.treated, rows.treated):
        z = ((rows.outcome - fitted.mean) / fitted.scale)[arm]
        # The fit has set the mean of this to zero, so it is no part of the gap's error.
        pull = z / (fitted.nu + z**2)
        left = z - pull / np.mean((fitted.nu - z**2) / (fitted.nu + z**2) ** 2)
        scale = np.broadcast_to(fitted.scale, arm.shape)[arm].mean()
        found.append(scale * np.array([left.mean(), left.std() / math.sqrt(len(z))]))
    gap, se = np.transpose(found)
    margin, worst = stats.norm.isf(ALPHA / 4) * se, np.argmax(np.abs(gap) / se)
    skewed = bool((np.abs(gap) > np.maximum(margin, effect_se / 2)).any())

    sizes = (
        f"In the {('control', 'treated')[worst]} arm, their mean less their centre is "
        f"{with_se(gap[worst], se[worst])}."
    )
    message = no_clear_evidence(f"the residuals are skewed enough to matter. {sizes}")
    if skewed:
        message = (
            f"The residuals are skewed. {sizes} Student's t estimates a shift in the centre, which "
            f"then need not be the mean effect. {advice}"
        )
    columns = {"estimate": gap, "se": se, "lower": gap - margin, "upper": gap + margin}
    numbers = pd.DataFrame(columns, pd.Index(["control", "treated"], name="arm"))
    label = "Mean residual minus the centre"
    return Check("symmetry", verdict(skewed), message.strip(), numbers, label, 1 - ALPHA / 2)


def _even_noise(rows: Rows, fitted: Distribution, advice: str) -> Check:
    """Levene's test on the logarithms of the residuals' sizes, which long tails do not upset."""
    size = np.log(np.hypot((rows.outcome - fitted.mean) / fitted.scale, 0.1))
    site, n = rows.sites.codes, np.bincount(rows.sites.codes)
    means, df = np.bincount(site, size) / n, (len(n) - 1, len(size) - len(n))
    between = n @ (means - size.mean()) ** 2 / df[0]
    within = ((size - means[site]) ** 2).sum() / df[1]
    p, sd = stats.f.sf(between / within, *df), math.sqrt(max(between - within, 0) / n.mean())

    uneven = bool(p < ALPHA and sd > _UNEVEN)
    message = no_clear_evidence(f"the sites differ in noise enough to matter ({p_value(p)}).")
    if uneven:
        message = (
            f"Some sites are noisier than others ({p_value(p)}). Student's t gives their rows less "
            f"weight, so its mean effect leans toward the quiet sites' effects. {advice}"
        )
    numbers = pd.DataFrame({"log_noise_sd": [sd], "p": [p]}, ["residuals"])
    return Check("even_noise", verdict(uneven), message.strip(), numbers)
