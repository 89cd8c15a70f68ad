"""The steps that turn one estimate a site into a result, for any design that has them."""

import pandas as pd

from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.meta import fit_meta
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.estimate import Estimate
from bayes_mrdd.results.mixed_estimate import MixedEstimate

META = "random-effects meta-analysis of the site estimates"
METHODS = {"dl": "DerSimonian-Laird", "reml": "REML", "ml": "maximum likelihood"}
META_OPTIONS = {"method": tuple(METHODS), "interval": tuple(INTERVALS)}


def site_table(n: pd.Series, effects: SiteEffects | None) -> pd.DataFrame:
    """Each site's size and raw estimate. `n` is indexed by the sites to show."""
    table = pd.DataFrame({"n": n, "raw": float("nan"), "raw_se": float("nan")})
    if effects is not None:
        table.iloc[n.index.get_indexer(effects.sites), 1:] = list(
            zip(effects.estimate, effects.se, strict=True)
        )
    return table


def describe_estimator(name: str, model: str, method: str, interval: str) -> str:
    return f"{name} by {METHODS[method]}: {model}. Interval for effect_sd: {INTERVALS[interval]}"


def meta_estimate(effects: SiteEffects, sample: Sample, method: str, interval: str) -> Estimate:
    solution = fit_meta(effects, method)
    estimator = describe_estimator("meta", META, method, interval)
    return MixedEstimate(
        "meta", estimator, sample, solution, make_interval(interval, solution, effects)
    )
