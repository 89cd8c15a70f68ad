"""The steps that turn one estimate a site into a result, for any design that has them."""

from collections.abc import Callable

from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.meta import fit_meta
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.estimate import Estimate, MixedEstimate
from bayes_mrdd.support.errors import DataError

META = "random-effects meta-analysis of the site estimates"
METHODS = {"dl": "DerSimonian-Laird", "reml": "REML", "ml": "maximum likelihood"}
META_OPTIONS = {"method": tuple(METHODS), "interval": tuple(INTERVALS)}


def describe_estimator(name: str, model: str, method: str, interval: str) -> str:
    return f"{name} by {METHODS[method]}: {model}. Interval for effect_sd: {INTERVALS[interval]}"


def meta_estimate(effects: SiteEffects, sample: Sample, method: str, interval: str) -> Estimate:
    solution = fit_meta(effects, method)
    estimator = describe_estimator("meta", META, method, interval)
    return MixedEstimate(
        "meta", estimator, sample, solution, make_interval(interval, solution, effects)
    )


def if_any(estimate: Callable[[], SiteEffects]) -> tuple[SiteEffects | None, list[str]]:
    """The sites' raw estimates; or None, and a note that says why."""
    try:
        return estimate(), []
    except DataError as error:
        return None, [f"There are no raw site estimates, Q test or Q interval. {error}"]


def a_tenth(outcome_sd: float) -> tuple[float, str]:
    """A cross-site SD that would matter, and its name."""
    return outcome_sd / 10, "a tenth of the outcome's SD"
