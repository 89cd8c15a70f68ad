"""The 15 estimators of Miratrix, Weiss and Henderson (2020), by name."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from bayes_mrdd.data.arms import Deviations
from bayes_mrdd.data.families import FamilyRegression, check_outcome
from bayes_mrdd.data.random_intercepts import RandomIntercepts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.site_cells import SiteCells
from bayes_mrdd.data.trial_rows import TrialRows
from bayes_mrdd.errors import DataError
from bayes_mrdd.reference.by_arm import check_arms, fit_random_intercepts
from bayes_mrdd.reference.firc import fit_firc
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.reference.trial import BlockEffects, OneEffect


class TrialFits:
    """The regressions that the estimators share, each fitted once."""

    def __init__(self, rows: TrialRows | SiteCells, outcome: str) -> None:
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
        self._refuse_nested_rirc(random_effect)
        regression = self.by_arm(moderated)
        assert regression.arms is not None
        return RandomIntercepts(regression, regression.arms, random_effect)

    def family_data(self, people: TrialRows, name: str, family: str) -> FamilyRegression:
        self._refuse_nested_rirc(name == "rirc")
        check_outcome(people.outcome, self._outcome, family)
        rows = people.row_regression(self.regression if family == "bernoulli" else self.by_arm())
        return FamilyRegression(rows, family, int(name != "ricc"), like_fixed=name == "firc")

    def _refuse_nested_rirc(self, is_rirc: bool) -> None:
        if is_rirc and self.rows.nested:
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
