"""How strongly assignment moves take-up."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from bayes_mrdd.data.instruments import SiteInstruments
from bayes_mrdd.reference.iv.two_stage import pooled_jump
from bayes_mrdd.reference.iv.within_sites import OwnFits
from bayes_mrdd.reference.solution import Solution

# Staiger and Stock's (1997) rule of thumb.
WEAK_F = 10


class FTest(NamedTuple):
    f: float
    p: float


def first_stage_table(data: SiteInstruments, own: OwnFits) -> pd.DataFrame:
    forms, responses = data.reduced_forms, np.eye(len(data.takeup) + 1)
    rows = []
    for k in range(len(data.takeup)):
        pooled = pooled_jump(data, responses[k], "classical")
        by_site = _f(forms.explained[k, k] / len(data.sites), forms.residual[k, k] / forms.df)
        rows.append((pooled.coefficients[0], squared_t(pooled), by_site, own.weak[:, k].sum()))
    index = pd.Index(data.takeup, name="takeup")
    return pd.DataFrame(rows, index, ["compliance", "f", "f_by_site", "weak_sites"])


def squared_t(jump: Solution) -> float:
    return _f(jump.coefficients[0] ** 2, jump.covariance[0, 0])


def equal_compliance(data: SiteInstruments, k: int) -> FTest:
    """The test that assignment moves a kind of take-up equally in all sites, given moderators."""
    data = data.with_noise_floor()
    forms, regression = data.reduced_forms, data.regression(np.eye(len(data.takeup) + 1)[k])
    pooled_df = data.products.within_df - regression.n_coefficients
    gain = regression.least_squares()[1] ** 2 * pooled_df - forms.residual[k, k]
    f = gain / (pooled_df - forms.df) / (forms.residual[k, k] / forms.df)
    return FTest(float(f), float(stats.f.sf(f, pooled_df - forms.df, forms.df)))


def cragg_donald(data: SiteInstruments) -> FTest:
    """The site-by-assignment F of the combination of take-up that assignment moves least.

    After Cragg and Donald (1993), but over the test's own degrees of freedom, so that it is near
    1 if the kinds of take-up cannot be told apart.
    """
    forms, k = data.with_noise_floor().reduced_forms, len(data.takeup)
    least = linalg.eigvalsh(forms.explained[:k, :k], forms.residual[:k, :k] / forms.df)[0]
    df = len(data.sites) - k + 1
    return FTest(float(least / df), float(stats.f.sf(least / df, df, forms.df)))


def _f(explained: float, noise: float) -> float:
    return float(explained / noise) if noise > 1e-11 * explained else math.inf
