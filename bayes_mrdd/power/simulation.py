"""Power of the local RD models that this library fits, found by fitting them."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mrdd.designs.sharp.study import SharpRD
from bayes_mrdd.power.scores import read_scores
from bayes_mrdd.sampling.settings import Seed, resolve_seed
from bayes_mrdd.support import errors
from bayes_mrdd.support.combinations import combinations, varying
from bayes_mrdd.support.errors import DataError, check_count, check_share, warn
from bayes_mrdd.support.progress import Progress

_ESTIMATORS = ("firc2", "firc1", "firc3", "meta", "llr", "auto", "bayes")


def by_simulation(
    *,
    sites: Any,
    site_size: Any,
    effect: Any,
    effect_sd: Any,
    bandwidth: Any,
    estimator: Any = "firc2",
    scores: str | Iterable[float] = "normal",
    treated_share: Any = 0.5,
    icc_site: Any = 0.15,
    r2: Any = 0.0,
    slope_sd: Any = 0.0,
    alpha: float = 0.05,
    data_sets: int = 400,
    seed: Seed = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate sharp RDs, fit each with `SharpRD`, and count what is detected.

    The formulas of `mde` assume one line through all the scores. Separate slopes in a window cost
    more, and this says how much. Each input before `alpha`, except `scores`, may be a list.

    Parameters
    ----------
    sites, site_size
        The number of sites, and of people in each before the window is cut.
    effect, effect_sd
        The mean and SD of the sites' effects, in SDs of the untreated outcome.
    bandwidth
        In SDs of the score, or ``math.inf``.
    estimator
        The name of one of `SharpRD`'s references, or "bayes" for its default fit.
    scores
        "normal", "uniform", or your own scores, which are resampled. All sites draw from these.
    treated_share
        The share of the scores that lie above the cutoff.
    icc_site, r2
        The share of the untreated outcome's variance that is between sites, and the share of the
        rest that the score explains.
    slope_sd
        The cross-site SD of the score's slope, and of its change under treatment, for one SD of
        the score.
    alpha
        The level of both tests.
    data_sets
        How many to simulate for each row. Power is found to about ``0.5 / sqrt(data_sets)``.
    seed
        Makes the result repeatable, and is kept in the table's `attrs`. All rows use the same one.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    pandas.DataFrame
        A row for each combination of inputs. `power_effect` is how often the interval for the
        mean effect excludes zero, and `power_variation` how often the Q test rejects; each has a
        Monte Carlo `_se`. With "firc1" and "llr" that test holds only if slopes do not vary.
        `mean_se` is the effect's standard error. `failed` counts the data sets that could not be
        fitted, which detect nothing.
    """
    check_count("data_sets", data_sets, 2)
    check_share("alpha", alpha)
    seed = resolve_seed(seed)
    check_count("seed", seed, 0)
    inputs = {
        "sites": sites,
        "site_size": site_size,
        "effect": effect,
        "effect_sd": effect_sd,
        "bandwidth": bandwidth,
        "estimator": estimator,
        "treated_share": treated_share,
        "icc_site": icc_site,
        "r2": r2,
        "slope_sd": slope_sd,
    }
    inputs |= varying(inputs)
    cases, pool, say = combinations(inputs), _score_pool(scores), Progress(progress)
    scenarios = [_Scenario(pool, **inputs | case) for case in cases]
    rows = []
    for i, (case, scenario) in enumerate(zip(cases, scenarios, strict=True)):
        outcomes, failures = [], Counter[str]()
        for k in range(data_sets):
            say(f"Simulating: data set {i * data_sets + k + 1:,} of {len(cases) * data_sets:,}.")
            try:
                outcomes.append(scenario.run(np.random.default_rng([seed, k]), alpha))
            except DataError as error:
                failures[str(error)] += 1
        rows.append(case | _tally(outcomes, failures))
    table = pd.DataFrame(rows)
    table.attrs["seed"] = seed
    return table


def _score_pool(scores: str | Iterable[float]) -> np.ndarray:
    """Standardised scores to draw from: the user's, or a distribution's quantiles."""
    if isinstance(scores, str):
        errors.check_choice("scores", scores, ["normal", "uniform"])
        values = (np.arange(1_000_000) + 0.5) / 1_000_000
        values = special.ndtri(values) if scores == "normal" else values
    else:
        values = np.sort(read_scores(scores))
    if np.ptp(values) == 0:
        raise DataError("The scores are all equal.")
    return (values - values.mean()) / values.std()


@dataclass(frozen=True)
class _Scenario:
    pool: np.ndarray
    sites: int
    site_size: int
    effect: float
    effect_sd: float
    bandwidth: float
    estimator: str
    treated_share: float
    icc_site: float
    r2: float
    slope_sd: float

    def __post_init__(self) -> None:
        check_count("sites", self.sites, 2)
        check_count("site_size", self.site_size, 2)
        errors.check_choice("estimator", self.estimator, _ESTIMATORS)
        check_share("treated_share", self.treated_share)
        errors.check_range("effect", self.effect, -math.inf)
        for name in ("effect_sd", "slope_sd"):
            errors.check_range(name, getattr(self, name), 0)
        for name in ("icc_site", "r2"):
            if getattr(self, name) != 0:
                check_share(name, getattr(self, name))
        if self.bandwidth != math.inf:
            errors.check_range("bandwidth", self.bandwidth, 0)

    def run(self, rng: np.random.Generator, alpha: float) -> tuple[bool, bool, float]:
        """Whether the effect and its variation are detected, and the effect's SE."""
        rule: dict[str, Any] = {"cutoff": 0, "treated": ">=", "bandwidth": self.bandwidth}
        with errors.listening(alone=True):
            study = SharpRD(self._draw(rng), outcome="y", running="score", site="site", **rule)
            if self.estimator == "bayes":
                result: Any = study.fit(seed=rng, draws=500, progress=False)
            else:
                result = study.reference(self.estimator)
            effect = result.summary(1 - alpha).loc["effect"]
        varies = result.heterogeneity is not None and result.heterogeneity.p < alpha
        return effect["lower"] > 0 or effect["upper"] < 0, varies, effect["se"]

    def _draw(self, rng: np.random.Generator) -> pd.DataFrame:
        site = np.repeat(np.arange(self.sites), self.site_size)
        cutoff = self.pool[
            min(round((1 - self.treated_share) * len(self.pool)), len(self.pool) - 1)
        ]
        x = rng.choice(self.pool, len(site)) - cutoff
        intercept, effect, slope, change = rng.normal(size=(4, self.sites))[:, site]
        within = 1 - self.icc_site
        y = self.icc_site**0.5 * intercept + rng.normal(0, (within * (1 - self.r2)) ** 0.5, len(x))
        y += ((within * self.r2) ** 0.5 + self.slope_sd * slope) * x
        y += (x >= 0) * (self.effect + self.effect_sd * effect + self.slope_sd * change * x)
        return pd.DataFrame({"site": site, "score": x, "y": y})


def _tally(outcomes: list[tuple[bool, bool, float]], failures: Counter[str]) -> dict[str, float]:
    total = len(outcomes) + failures.total()
    if failures:
        cause = failures.most_common(1)[0][0]
        if not outcomes:
            raise DataError(f"No simulated data set could be fitted. {cause}")
        warn(f"{failures.total():,} of {total:,} simulated data sets could not be fitted. {cause}")
    *detected, se = np.array(outcomes).T
    row = {}
    for name, hits in zip(("power_effect", "power_variation"), detected, strict=True):
        row[name] = share = hits.sum() / total
        row[f"{name}_se"] = math.sqrt(share * (1 - share) / total)
    return row | {"mean_se": se.mean(), "failed": failures.total()}
