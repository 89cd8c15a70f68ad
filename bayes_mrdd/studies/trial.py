"""A trial that is randomised within each of many sites."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.family_priors import family_priors
from bayes_mrdd.bayes.priors import Priors, firc_priors, random_intercept_priors
from bayes_mrdd.bayes.settings import Settings
from bayes_mrdd.bayes.spec import FAMILIES, Spec
from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.errors import DataError, check_choice, check_level, listening
from bayes_mrdd.predictive.laws import DataModel
from bayes_mrdd.predictive.linear import FamilyRows, LinearRows
from bayes_mrdd.reference import site_ols
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.meta import q_test
from bayes_mrdd.results.base import COLUMNS, Sample
from bayes_mrdd.results.estimate import Estimate, t_rows
from bayes_mrdd.results.source import Source
from bayes_mrdd.results.trial import ESTIMANDS, TrialEstimate, TrialFit, TrialPlots
from bayes_mrdd.studies import pooling, trial_notes
from bayes_mrdd.studies.arguments import tidy
from bayes_mrdd.studies.base import (
    choose_options,
    remembers_study,
    warn_of_few_sites,
    with_doubt,
    with_notes,
)
from bayes_mrdd.studies.identification import check_regression
from bayes_mrdd.studies.trial_estimators import ESTIMATORS, TrialFits
from bayes_mrdd.studies.trial_study import TrialStudy
from bayes_mrdd.text import count, sizes

if TYPE_CHECKING:
    from bayes_mrdd.bayes.posterior import Builder

_OPTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "DB-FP-person": {"singletons": ("missing", "hybrid")},
    "ML-RIRC": {"interval": ("q", "q_profile")},
    "ML-FIRC": {"interval": ("q", "q_profile")},
    "meta": pooling.META_OPTIONS,
}
# The others estimate a mean effect as it is, and leave the moderators out.
_MODERATED = ("firc", "rirc", "ricc", "ML-RIRC", "ML-FIRC", "meta")


class Trial(TrialStudy[TrialFit]):
    """A trial in which people are randomised within each of many sites, with one row a person.

    With T assignment, in block k of site j::

        y = alpha_k + effect_j T + covariates'g + e

    and e has a variance for each arm. ``"firc"``, the default, has fixed intercepts and random
    effects; ``"rirc"`` has both random; ``"ricc"`` has random intercepts and one effect.

    A fit reports four means of the effect of assignment: over the people or the sites
    (`_person`, `_site`) in this study (`fp_`), or in the population that the sites were drawn
    from (`sp_`). Blocks with one arm only are dropped.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, a file's path or a `DataFile`; or, for the Gaussian models
        without rows, a Dask DataFrame, a Parquet folder or `Summaries`. It is not changed.
    outcome, site
        The columns of the outcome and the site's label.
    assigned
        The 0/1 column of random assignment.
    block
        Where randomisation was within parts of sites, their labels. A label that recurs in
        another site is another block.
    covariates
        Columns to adjust for, with one slope for all sites. Text and categories become dummies.
    moderators
        Site-level columns that shift the site's effect. `effect_sd` is then what remains.
    size_moderator
        Whether to add the site's number of rows as a moderator. Without it, the models take size
        and effect to be unrelated, and lean toward large sites if they are not.
    missing
        Codes that stand for a missing value: a list for all columns but `site` and `block`, or a
        dict of lists by column.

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

    _MODELS: ClassVar = {
        "firc": "fixed intercepts, random site effects, a residual variance for each arm",
        "rirc": "random site intercepts and effects, a residual variance for each arm",
        "ricc": "random intercepts, one effect, a residual variance for each arm",
    }

    _FAMILIES = tuple(FAMILIES)

    def __init__(
        self,
        data: Any,
        *,
        outcome: str,
        assigned: str,
        site: str,
        block: str | None = None,
        covariates: str | Iterable[str] | None = None,
        moderators: str | Iterable[str] | None = None,
        size_moderator: bool = False,
        missing: MissingCodes = None,
    ) -> None:
        notes, rows = self._select(data, tidy(locals())), self._kept
        self._fits = TrialFits(rows, outcome)
        check_regression(self._fits.regression, outcome, "block" if rows.nested else "site")
        self.n, self.n_treated = int(self._fits.regression.products.n.sum()), rows.n_treated
        self.n_sites, self.n_blocks = len(rows.sites.labels), len(rows.blocks.labels)
        self.notes = tuple(notes)

    @property
    def plot(self) -> TrialPlots:
        """Figures of the study: ``study.plot.estimators()``."""
        return TrialPlots(self.estimators, self._design.outcome)

    @remembers_study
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
            One of the 15 estimators that `estimators` lists; or "meta", which pools the sites'
            estimates and gives the moment estimate of `effect_sd`.
        singletons
            For "DB-FP-person", where an arm has one unit: "missing" (the default) gives no
            standard error, and "hybrid" that of Pashley and Miratrix (2021).
        method
            For "meta": "dl" (DerSimonian-Laird, the default), "reml" or "ml".
        interval
            For `effect_sd`: "q" (the default) or "q_profile"; for "meta" with a likelihood
            method also "profile" or "wald".
        """
        check_choice("The reference's name", name, [*ESTIMATORS, "meta"])
        given = {"singletons": singletons, "method": method, "interval": interval}
        options = choose_options(name, _OPTIONS.get(name, {}), **given)
        if name == "meta":
            return pooling.meta_estimate(self._site_effects, self._sample(name), **options)
        estimand, description, solve = ESTIMATORS[name]
        if options.get("singletons") == "hybrid":
            solution, description = self._fits.blocks.hybrid(), f"{description}, with a hybrid SE"
        else:
            solution = solve(self._fits)
        sample, limits = self._sample(name), None
        if np.isnan(solution.se[0]):
            sample = with_doubt(sample, trial_notes.no_standard_error(name, self._fits))
        if "interval" in options:
            limits = make_interval(options["interval"], solution, self._raw_effects[0])
            description += f". Interval for effect_sd: {INTERVALS[options['interval']]}"
        return TrialEstimate(name, f"{name}: {description}", sample, solution, limits, estimand)

    def estimators(self, level: float = 0.95) -> pd.DataFrame:
        """All 15 frequentist estimates of the mean effect.

        Parameters
        ----------
        level
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            Indexed by `estimand` and `estimator`, with `estimate`, `se`, `lower`, `upper`, the t
            interval's `df`, and `effect_sd` where there is one. Where a number is missing because
            these data do not allow it, `note` says why.
        """
        check_level(level)
        table = self._estimators.copy()
        table[COLUMNS] = t_rows(table["estimate"], table["se"], table["df"], level)
        return table

    @cached_property
    def _estimators(self) -> pd.DataFrame:
        rows: dict[tuple[str, str], dict[str, object]] = {}
        for name in sorted(ESTIMATORS, key=lambda x: list(ESTIMANDS).index(ESTIMATORS[x].estimand)):
            row = rows[ESTIMATORS[name].estimand, name] = {"note": ""}
            try:
                with listening() as doubts:
                    solution = ESTIMATORS[name].solve(self._fits)
            except DataError as error:
                row["note"] = str(error)
                continue
            row |= {"estimate": solution.coefficients[0], "se": solution.se[0], "df": solution.df}
            row["effect_sd"] = np.nan if solution.effect_sd is None else solution.effect_sd
            if np.isnan(solution.se[0]):
                doubts.append(trial_notes.no_standard_error(name, self._fits))
            row["note"] = " ".join(dict.fromkeys(doubts))
        index = pd.MultiIndex.from_tuples(rows, names=["estimand", "estimator"])
        return pd.DataFrame(rows.values(), index, [*COLUMNS, "df", "effect_sd", "note"])

    def _priors(self, name: str, family: str) -> Priors:
        if family != "gaussian":
            return family_priors(self._fits.family_data(self._rows, name, family))
        if name == "firc":
            return firc_priors(self._fits.by_arm(), n_random=1)
        return random_intercept_priors(self._fits.random_intercepts(name == "rirc"))

    def _builder(self, spec: Spec) -> "Builder":
        from bayes_mrdd.bayes.families import Family
        from bayes_mrdd.bayes.firc import Firc
        from bayes_mrdd.bayes.trial import RandomInterceptModel, WithEstimands

        fits, regression = self._fits, self._fits.regression
        model: Builder = Firc(regression, 1, spec.priors)
        if spec.family != "gaussian":
            model = Family(fits.family_data(self._rows, spec.name, spec.family), spec.priors)
        elif spec.name != "firc":
            model = RandomInterceptModel(fits.random_intercepts(spec.name == "rirc"), spec.priors)
        return WithEstimands(model, regression.products.n, regression.moderators.values)

    def _fit(self, spec: Spec, settings: Settings) -> TrialFit:
        sample = self._sample(spec.name)
        if spec.name == "ricc":
            sample = with_doubt(sample, trial_notes.one_effect(sample.heterogeneity))
        elif not sample.moderators:
            sample = with_notes(sample, trial_notes.SAME_SUPER_POPULATIONS)
        idata = self._posterior(spec, settings)
        return TrialFit(spec.name, self._estimator(spec), sample, idata, spec.priors)

    def _data_model(self, spec: Spec) -> DataModel:
        if spec.family != "gaussian":
            return FamilyRows(
                self._fits.family_data(self._rows, spec.name, spec.family),
                self._design.outcome,
                None,
            )
        rows = self._rows.row_regression(self._fits.regression)
        return LinearRows(rows, self._design.outcome, None, contrasts=spec.name == "firc")

    def _reference_for(self, source: Source) -> Estimate:
        return self.reference(f"ML-{source.spec.name.upper()}")

    @cached_property
    def _site_effects(self) -> SiteEffects:
        return site_ols.with_pooled_slopes(self._fits.by_arm())

    @cached_property
    def _raw_effects(self) -> tuple[SiteEffects | None, list[str]]:
        try:
            return self._site_effects, []
        except DataError as error:
            return None, [f"There are no raw site estimates, Q test or Q interval. {error}"]

    def _sample(self, name: str) -> Sample:
        regression, (effects, notes) = self._fits.regression, self._raw_effects
        n, moderators = regression.products.n, regression.moderators
        if moderators.names and name not in _MODERATED:
            notes = [*notes, "This estimator averages over the moderators, and leaves them out."]
            moderators = moderators.none()
        effects = effects and replace(effects, moderators=moderators)
        if name in _MODERATED or name == "ML-RICC":
            notes = [*notes, *trial_notes.on_models(self._fits, effects)]
        sample = Sample(
            description=f"{self._describe_design()}.",
            n=self.n,
            sites=pooling.site_table(pd.Series(n, regression.sites), effects),
            moderators=moderators.names,
            notes=(*self.notes, *notes),
            heterogeneity=q_test(effects) if effects else None,
            notable_sd=(regression.products.total_sd()[-1] / 10, "a tenth of the outcome's SD"),
            outcome=self._design.outcome,
        )
        finite = name in ESTIMATORS and ESTIMATORS[name].estimand.startswith("fp")
        return sample if finite else warn_of_few_sites(sample, self.n_sites)

    def _describe(self) -> str:
        return f"{self._describe_design()}, {self.n_treated:,} of the rows treated."

    def _describe_design(self) -> str:
        blocks = f" and {count(self.n_blocks, 'block')}" if self._design.block else ""
        design = self._design.describe(f"Trial of {self._design.outcome!r}")
        return f"{design}: {sizes(self.n, self.n_sites)}{blocks}"
