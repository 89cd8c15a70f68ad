"""The 15 estimators of Miratrix, Weiss and Henderson (2020), by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mrdd.data.deviations import Deviations
from bayes_mrdd.data.nested import NestedProducts, without_intercepts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.site_cells import SiteCells
from bayes_mrdd.reference.blocks import BlockEffects, OneEffect
from bayes_mrdd.reference.firc import fit_firc, with_likelihood
from bayes_mrdd.reference.mixed import MixedLikelihood, fit_mixed
from bayes_mrdd.reference.solution import Solution, constant_effect
from bayes_mrdd.study.identification import check_arms
from bayes_mrdd.support.errors import DataError, needs_sites
from bayes_mrdd.support.text import listing


@dataclass(frozen=True)
class RandomIntercepts:
    """Each block has a random intercept and, with `random_effect`, a random effect.

    The intercept is that of the control arm, measured from the outcome's mean. Moderators get a
    slope of their own in it, so that their `moderator_effect` is not confounded with that.
    """

    regression: SiteRegression
    random_effect: bool

    @property
    def n_random(self) -> int:
        return 1 + self.random_effect

    @cached_property
    def products(self) -> NestedProducts:
        cells, moderators = self.regression.cells, self.regression.moderators
        return without_intercepts(cells, int(self.random_effect), moderators.values[cells.site])

    @property
    def positions(self) -> dict[str, slice]:
        """Each coefficient's place among the columns of `products`, the random ones first."""
        n_moderators = len(self.regression.moderators.names)
        names = ["effect", "intercept"] if self.random_effect else ["intercept", "effect"]
        sizes = dict.fromkeys(names, 1) | {
            "covariate_slope": len(self.regression.covariates),
            "moderator_effect": n_moderators,
            "moderator_slope": n_moderators,
        }
        ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))
        return {name: slice(ends[name] - n, ends[name]) for name, n in sizes.items() if n}

    @property
    def effect_columns(self) -> list[int]:
        """Where the mean effect and the moderators' effects stand among the coefficients."""
        places = [at for name, at in self.positions.items() if name.endswith("effect")]
        return [column for at in places for column in range(at.start, at.stop)]

    def effect_design(self) -> np.ndarray:
        """(sites, coefficients): times the coefficients, each site's expected effect."""
        regression = self.regression
        design = np.zeros((len(regression.sites), self.products.within.shape[2] - 1))
        design[:, self.effect_columns] = regression.effect_design()[:, regression.effect_columns]
        return design

    def intercept_spread(self) -> float:
        """The SD of the blocks' mean outcomes."""
        return float(self.regression.cells.levels()[1][:, -1].std())


class TrialFits:
    """The regressions that the estimators share, each fitted once."""

    def __init__(self, rows: Rows | SiteCells, outcome: str) -> None:
        self.rows, self._outcome = rows, outcome
        self.regression = rows.regression()

    @cached_property
    def _deviations(self) -> Deviations:
        return self.rows.deviations()

    @cached_property
    def blocks(self) -> BlockEffects:
        return BlockEffects(self._deviations)

    @cached_property
    def pooled(self) -> OneEffect:
        return OneEffect(self._deviations)

    def weighted(self, by: str) -> Solution:
        return OneEffect(self._deviations, by).robust(self.regression.products.n.sum() - 1)

    def by_arm(self, moderated: bool = True) -> SiteRegression:
        """The regression, once it is known to suit a model with two variances."""
        check_arms(self.regression, self._outcome)
        return self.regression if moderated else self.rows.regression(moderated=False)

    def random_intercepts(self, random_effect: bool, moderated: bool = True) -> RandomIntercepts:
        self.refuse("rirc" if random_effect else "ricc")
        return RandomIntercepts(self.by_arm(moderated), random_effect)

    def solve(self, name: str) -> Solution:
        if not self.rows.has_sites and name not in WITHOUT_SITES:
            raise needs_sites(
                repr(name), f"Use one of {listing([*WITHOUT_SITES, 'pooled'], None)}."
            )
        return ESTIMATORS[name].solve(self)

    def refuse(self, model: str) -> None:
        """If the model makes no sense in this design."""
        if model == "ricc" and self.rows.confounded:
            raise DataError(
                "Each arm of a site is one cluster, and RICC would take their shocks for no more "
                "than noise. Use FIRC; or pass the sites as block=, without site=."
            )
        if model == "rirc" and self.rows.nested:
            raise DataError(
                "RIRC has no sensible form for blocks nested in sites. Use FIRC, whose intercepts "
                "belong to blocks and whose effects belong to sites."
            )


class Estimator(NamedTuple):
    estimand: str
    description: str
    solve: Callable[[TrialFits], Solution]


_DB = "the blocks' differences in means, averaged over"
_FE = "block intercepts and one effect, with"
_WEIGHTED = "block intercepts and one effect, with rows weighted to average over"
_INTERACTED = "an effect for each block by least squares, averaged over"
_ML = "by REML with a residual variance for each arm"

ESTIMATORS = {
    "DB-FP-person": Estimator(
        "fp_person", f"{_DB} people", lambda f: f.blocks.finite_population("person")
    ),
    "DB-FP-site": Estimator(
        "fp_site", f"{_DB} sites", lambda f: f.blocks.finite_population("site")
    ),
    "DB-SP-person": Estimator(
        "sp_person", f"{_DB} people", lambda f: f.blocks.super_population("person")
    ),
    "DB-SP-site": Estimator("sp_site", f"{_DB} sites", lambda f: f.blocks.super_population("site")),
    "FE": Estimator("fp_person", f"{_FE} a classical SE", lambda f: f.pooled.classical()),
    "FE-Het": Estimator("fp_person", f"{_FE} an HC1 SE", lambda f: f.pooled.robust(f.pooled.df)),
    "FE-CR": Estimator("sp_person", f"{_FE} a CR1 SE by site", lambda f: f.pooled.clustered("cr1")),
    "FE-Club": Estimator(
        "sp_person", f"{_FE} a CR2 SE by site", lambda f: f.pooled.clustered("cr2")
    ),
    "FE-weight-person": Estimator(
        "fp_person", f"{_WEIGHTED} people", lambda f: f.weighted("person")
    ),
    "FE-weight-site": Estimator("fp_site", f"{_WEIGHTED} sites", lambda f: f.weighted("site")),
    "FE-inter-person": Estimator(
        "fp_person", f"{_INTERACTED} people", lambda f: f.blocks.interacted("person")
    ),
    "FE-inter-site": Estimator(
        "fp_site", f"{_INTERACTED} sites", lambda f: f.blocks.interacted("site")
    ),
    "ML-RICC": Estimator(
        "fp_person",
        f"random block intercepts and one effect, {_ML}",
        lambda f: fit_random_intercepts(f.random_intercepts(False, moderated=False)),
    ),
    "ML-RIRC": Estimator(
        "sp_site",
        f"random site intercepts and effects, {_ML}",
        lambda f: fit_random_intercepts(f.random_intercepts(True)),
    ),
    "ML-FIRC": Estimator(
        "sp_site",
        f"fixed block intercepts and random site effects, {_ML}",
        lambda f: fit_firc(f.by_arm(), 1, "reml"),
    ),
}


WITHOUT_SITES = ("DB-FP-person", "FE", "FE-Het", "FE-weight-person", "FE-inter-person")


def fit_random_intercepts(data: RandomIntercepts) -> Solution:
    """RIRC or RICC, by REML."""
    cells, regression = data.products, data.regression
    likelihood = MixedLikelihood(cells, data.n_random, cells.within_df - cells.within.shape[2] + 1)
    fit, reported, design = fit_mixed(likelihood), data.effect_columns, data.effect_design()
    estimates = fit.coefficients[reported], fit.covariance[np.ix_(reported, reported)]
    others = {"intercept_sd": float(fit.sds[-1])}
    solution = constant_effect(*estimates, regression.residual_df, design[:, reported])
    if data.random_effect:
        factor, scale = fit.at.factor, fit.sds.prod() / fit.variance
        others["correlation"] = factor[0] @ factor[1] / scale if scale else np.nan
        df = len(regression.sites) - len(reported)
        solution = Solution(*estimates, df, *fit.predict(0, design), float(fit.sds[0]))
    return with_likelihood(replace(solution, others=others), fit, likelihood, 0)
