"""A trial that assigns people or whole clusters by lot."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.designs.trial.reference import ESTIMATORS
from bayes_mrdd.designs.trial.results import TrialPlots
from bayes_mrdd.designs.trial.several_arms import SeveralArms
from bayes_mrdd.designs.trial.two_arms import POOLED, TwoArms, describe_design
from bayes_mrdd.results.display import COLUMNS, t_rows
from bayes_mrdd.results.estimate import Estimate, Pending
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import FAMILIES
from bayes_mrdd.study import pooling
from bayes_mrdd.study.arguments import Labels, choose_options, tidy
from bayes_mrdd.study.assignment import ByLottery
from bayes_mrdd.study.base import Study
from bayes_mrdd.study.fitting import Plan
from bayes_mrdd.study.menu import SITE_EFFECTS, Menu
from bayes_mrdd.support.errors import check_choice, check_level

_MODELS = {
    "firc": "fixed intercepts, random site effects, a residual variance for each arm",
    "rirc": "random site intercepts and effects, a residual variance for each arm",
    "ricc": "random intercepts, one effect, a residual variance for each arm",
}
_OPTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "DB-FP-person": {"singletons": ("conservative", "missing", "hybrid")},
    "DB-FP-site": {"singletons": ("conservative", "missing")},
    "ML-RIRC": {"interval": ("q", "q_profile")},
    "ML-FIRC": {"interval": ("q", "q_profile")},
    "meta": pooling.META_OPTIONS,
}


class Trial(Study[Fit]):
    """A trial of people or whole clusters, at one site or many, with one row a person.

    With T assignment, in block k of site j::

        y = alpha_k + effect_j T + covariates'g + e

    and e has a variance for each arm. ``"firc"``, the default, has fixed intercepts and random
    effects; ``"rirc"`` has both random; ``"ricc"`` has random intercepts and one effect.
    Without sites the one model is ``"pooled"``. Any clusters each have a random effect.

    With sites, a fit reports four means of the effect of assignment: over the people or the sites
    (`_person`, `_site`) in this study (`fp_`), or in the population that the sites were drawn
    from (`sp_`). Blocks with one arm only are dropped.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, a file's path or a `DataFile`; or, for the Gaussian models
        without rows, a Dask DataFrame, a Parquet folder or `Summaries`. It is not changed.
    outcome
        The column of the outcome.
    site
        The column of the site's label. Each site has both arms, and an effect of its own.
    cluster
        The label of groups of rows that share a random effect, such as classrooms, or whole
        schools that were assigned. Each lies within a site and a block.
    assigned
        The column of random assignment: 0 or 1, or with `control` the arms' labels.
    control
        The label of the arm that the others are compared with. With several others, each has an
        effect that varies between sites, and a result has `contrast` and `joint_p`.
    block
        Where randomisation was within strata or parts of sites, their labels. A label that recurs
        in another site is another block.
    covariates
        Columns to adjust for, with one slope for all sites. Text and categories become dummies.
    missing_covariates
        What becomes of a row that lacks one: "drop", or "impute", which fills the gap and adds an
        indicator of it.
    moderators
        Columns that shift the effect. One that has one value a site describes sites, and
        `effect_sd` is then what remains. Any other describes people, and is compared within sites.
    size_moderator
        Whether to add the site's number of rows as a moderator. Without it, the models take size
        and effect to be unrelated, and lean toward large sites if they are not.
    separate_variances
        Each arm has a residual variance of its own. "site" also gives each site one in the
        Bayesian models, pulled toward the others'.
    weights
        A column of sampling or nonresponse weights. A row with a weight of 0 is dropped.
    propensity
        A column of each row's chance of being assigned, where that differs within a site or block.
    missing
        Codes that stand for a missing value: a list for all columns but labels, or a
        dict of lists by column.
    labels
        Words for tables, axes and reports, by column. They replace a Stata, SPSS or SAS file's own.

    Attributes
    ----------
    n_treated, n_blocks : int
        The rows kept that are assigned to treatment, and the blocks kept.

    Raises
    ------
    DataError
        If the data or an argument cannot be used; the message says why.

    References
    ----------
    Miratrix, L., Weiss, M. and Henderson, B. (2020). Journal of Research on Educational
    Effectiveness.
    """

    _ASSIGNMENT, _MENU = (
        ByLottery,
        Menu(_MODELS, POOLED, tuple(FAMILIES), site_effects=SITE_EFFECTS),
    )
    _assignment: ByLottery

    def __init__(
        self,
        data: Any,
        *,
        outcome: str,
        assigned: str,
        control: Any = None,
        site: str | None = None,
        cluster: str | None = None,
        block: str | None = None,
        covariates: str | Iterable[str] | None = None,
        missing_covariates: str = "drop",
        moderators: str | Iterable[str] | None = None,
        size_moderator: bool = False,
        separate_variances: bool | str = True,
        weights: str | None = None,
        propensity: str | None = None,
        missing: MissingCodes = None,
        labels: Labels | None = None,
    ) -> None:
        study = ByLottery(type(self).__name__, data, tidy(locals()))
        study.check_variances(True)
        rows = study.kept.selected
        self._arms = SeveralArms(study) if rows.arms else TwoArms(study)
        super().__init__(study)
        self.n_treated, self.n_blocks = rows.n_treated, len(rows.blocks.labels)

    @property
    def plot(self) -> TrialPlots:
        """Figures of the study: ``study.plot.estimators()``."""
        outcome = self._assignment.outcome
        return TrialPlots(self.estimators, self._assignment.labels.get(outcome, outcome))

    def reference(
        self,
        name: str = "DB-FP-person",
        *,
        singletons: str | None = None,
        method: str | None = None,
        interval: str | None = None,
    ) -> Estimate:
        """A frequentist estimate.

        Parameters
        ----------
        name
            One of the 15 estimators that `estimators` lists; "meta", which pools the sites'
            estimates; or "moments", which needs no model of the noise. Without sites, one of the
            `-person` or `FE` estimators that need none, or "pooled", the model by REML.
        singletons
            For the "DB-FP" estimators, where an arm has one person or cluster: "conservative"
            (the default) gives a standard error that errs upward, and "missing" gives none.
            "DB-FP-person" also has "hybrid", that of Pashley and Miratrix (2021).
        method
            For "meta": "dl" (DerSimonian-Laird, the default), "reml" or "ml".
        interval
            For `effect_sd`: "q" (the default) or "q_profile"; for "meta" with a likelihood
            method also "profile" or "wald".
        """
        return self._estimate(name, singletons=singletons, method=method, interval=interval)

    def _solve(self, name: str, **given: Any) -> Pending:
        pooled = [] if self._assignment.has_sites else ["pooled"]
        check_choice("The reference's name", name, [*ESTIMATORS, "meta", "moments", *pooled])
        return self._arms.solve(name, choose_options(name, _OPTIONS.get(name, {}), **given))

    def estimators(self, level: float = 0.95, arm: Any = None) -> pd.DataFrame:
        """All 15 frequentist estimates of the mean effect.

        Parameters
        ----------
        level
            The intervals' probability.
        arm
            One of several arms. By default they are stacked, and the index starts with `arm`.

        Returns
        -------
        pandas.DataFrame
            Indexed by `estimand` and `estimator`, with `estimate`, `se`, `lower`, `upper`, the t
            interval's `df`, and `effect_sd` where there is one. Where a number is missing because
            these data do not allow it, `note` says why.
        """
        check_level(level)
        table = self._arms.estimators(arm)
        table[COLUMNS] = t_rows(table["estimate"], table["se"], table["df"], level)
        return table

    def _model(self, name: str, family: str) -> Model:
        return self._arms.model(name, family)

    def _plan(self, model: Model) -> Plan:
        return self._arms.plan(model.name)

    def _facts(self, name: str) -> StudyFacts:
        return self._arms.facts(name)

    def _counterpart(self, options: Mapping[str, Any]) -> dict[str, Any]:
        name = options["name"]
        return {"name": name if name == "pooled" else f"ML-{name.upper()}"}

    def _describe(self) -> str:
        return f"{describe_design(self._assignment)}, {self.n_treated:,} of the rows treated."
