"""A sharp regression discontinuity at many sites."""

from collections.abc import Iterable
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from bayes_mrdd.bayes.family_priors import family_priors
from bayes_mrdd.bayes.priors import Priors, firc_priors, meta_priors_from_rows
from bayes_mrdd.bayes.spec import FAMILIES, Spec
from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.families import FamilyRegression, check_outcome
from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.data.window import Bandwidth, Width
from bayes_mrdd.errors import DataError, check_choice, check_flag
from bayes_mrdd.predictive.laws import DataModel
from bayes_mrdd.predictive.linear import FamilyRows, LinearRows, SiteRows
from bayes_mrdd.reference import site_ols
from bayes_mrdd.reference.by_arm import check_arms
from bayes_mrdd.reference.meta import q_test
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.estimate import Estimate
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.source import Source
from bayes_mrdd.studies import pooling, sharp_references
from bayes_mrdd.studies.arguments import tidy
from bayes_mrdd.studies.base import (
    choose_options,
    remembers_study,
    warn_of_few_sites,
)
from bayes_mrdd.studies.identification import check_regression, note_thin_sites
from bayes_mrdd.studies.rd_study import RDStudy
from bayes_mrdd.text import count, listing, sizes

if TYPE_CHECKING:
    from bayes_mrdd.bayes.posterior import Builder


class SharpRD(RDStudy[Fit]):
    """A sharp regression discontinuity at many sites, with one row a unit.

    With x the score minus the cutoff and T assignment, the model in site j is::

        y = alpha_j + b1_j T + b2_j x + b3_j T x + covariates'g + e

    `effect` is the mean of b1_j, treated minus control, and `effect_sd` its SD. In ``"firc2"``,
    the default, b1, b2 and b3 are random; in ``"firc3"`` b1 and b2; in ``"firc1"`` b1 alone.
    ``"meta"`` fits each site apart and pools the estimates.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, a file's path or a `DataFile`; or, for the Gaussian models
        without rows, a Dask DataFrame, a Parquet folder or `Summaries`. It is not changed.
    outcome, running, site
        The columns of the outcome, the score and the site's label.
    cutoff
        A number, or a column where the cutoff differs between sites or cohorts. If the scores are
        dates, it is a date or text such as "2001-09-01", and widths are days or timedeltas.
    treated
        A unit is assigned when ``running <treated> cutoff``: "<", "<=", ">" or ">=", or in words
        "below", "at-or-below", "above" or "at-or-above".
    bandwidth
        Rows strictly closer than this to the cutoff are kept: a number, a (below, above) pair,
        ``math.inf``, "cv" to choose by cross-validation, or "mse" for rdrobust's choice.
    covariates
        Columns to adjust for, with one slope for all sites. Text and categories become dummies.
    moderators
        Site-level columns that shift the site's effect. `effect_sd` is then what remains.
    treatment
        A 0/1 column that is only checked against the rule.
    order
        1 for lines; 2 adds squared terms, pooled over sites.
    separate_slopes
        False drops the T x terms.
    separate_variances
        True gives each side a residual variance of its own, in all models but "llr".
    donut
        Rows strictly closer than this to the cutoff are dropped.
    missing
        Codes that stand for a missing value: a list for all columns but `site`, or a dict of
        lists by column, in which the key None stands for the rest.

    Attributes
    ----------
    n_treated : int
        The rows kept that are assigned to treatment.
    bandwidth : tuple of float
        The window's widths below and above the cutoff.

    Raises
    ------
    DataError
        If the data or an argument cannot be used; the message says why.

    References
    ----------
    Litschwartz, S. and Miratrix, L. (2021). EdWorkingPaper 21-422.
    """

    _MODELS: ClassVar = {
        "firc2": "fixed site intercepts, random effect and slopes",
        "firc1": "fixed site intercepts, random effect, pooled slopes",
        "firc3": "fixed site intercepts, random effect and score slope",
        "meta": pooling.META,
    }

    _FAMILIES = tuple(FAMILIES)

    def __init__(
        self,
        data: Any,
        *,
        outcome: str,
        running: str,
        site: str,
        cutoff: float | str | date,
        treated: str,
        bandwidth: Bandwidth,
        covariates: str | Iterable[str] | None = None,
        moderators: str | Iterable[str] | None = None,
        treatment: str | None = None,
        order: int = 1,
        separate_slopes: bool = True,
        separate_variances: bool = False,
        donut: Width = 0.0,
        missing: MissingCodes = None,
    ) -> None:
        check_flag("separate_variances", separate_variances)
        notes = self._select(data, tidy(locals()))
        self._regression = self._kept.regression(by_arm=separate_variances)
        check_regression(self._regression, outcome)
        if separate_variances:
            check_arms(self._regression, outcome)
        note_thin_sites(self._regression, notes)
        self.n = int(self._regression.products.n.sum())
        self.n_treated = self._kept.n_treated
        self.n_sites = len(self._regression.sites)
        self.notes = tuple(notes)

    @remembers_study
    def reference(
        self,
        name: str = "auto",
        *,
        method: str | None = None,
        interval: str | None = None,
        vcov: str | None = None,
        kernel: str | None = None,
    ) -> Estimate:
        """A frequentist estimate, to check the Bayesian one against.

        Parameters
        ----------
        name
            "firc1", "firc2", "firc3" or "meta"; "llr", local linear regression with one effect
            for all sites; or "auto", Litschwartz and Miratrix's rule for choosing a model.
        method
            For FIRC, "reml" (the default) or "ml". For meta, "dl" (DerSimonian-Laird, the
            default), "reml" or "ml".
        interval
            For `effect_sd`: "q" (the default), "q_profile", or with a likelihood method
            "profile" or "wald".
        vcov
            For llr, the clustered standard error: "cr2" (the default) or "cr1".
        kernel
            For llr: "uniform" (the default), "triangular" or "epanechnikov".
        """
        check_choice("The reference's name", name, sharp_references.OPTIONS)
        given = {"method": method, "interval": interval, "vcov": vcov, "kernel": kernel}
        options = choose_options(name, sharp_references.OPTIONS[name], **given)
        return sharp_references.estimate(self, name, options)

    def _priors(self, name: str, family: str) -> Priors:
        if family != "gaussian":
            return family_priors(self._family_data(name, family))
        if name == "meta":
            return meta_priors_from_rows(self._regression)
        return firc_priors(self._regression, self._n_random(name))

    def _builder(self, spec: Spec) -> "Builder":
        from bayes_mrdd.bayes.families import Family
        from bayes_mrdd.bayes.firc import Firc
        from bayes_mrdd.bayes.meta import Meta

        if spec.family != "gaussian":
            return Family(self._family_data(spec.name, spec.family), spec.priors)
        if spec.name == "meta":
            return Meta(self._site_lines, spec.priors)
        return Firc(self._regression, self._n_random(spec.name), spec.priors)

    def _data_model(self, spec: Spec) -> DataModel:
        outcome = self._design.outcome
        if spec.family != "gaussian":
            return FamilyRows(self._family_data(spec.name, spec.family), outcome, self._rows.x)
        if spec.name == "meta":
            return SiteRows(self._site_lines, outcome)
        return LinearRows(self._rows.row_regression(self._regression), outcome, self._rows.x, True)

    def _family_data(self, name: str, family: str) -> FamilyRegression:
        if name == "meta":
            raise DataError(f"'meta' pools normal estimates. For family={family!r}, use 'firc2'.")
        check_outcome(self._rows.outcome, self._design.outcome, family)
        rows = self._rows.row_regression(self._regression)
        return FamilyRegression(rows, family, self._n_random(name), like_fixed=True)

    def _reference_for(self, source: Source) -> Estimate:
        return self.reference(source.spec.name, method="reml")

    def _n_random(self, name: str) -> int:
        return {"firc1": 1, "firc3": 2, "firc2": self._regression.n_local}[name]

    @cached_property
    def _site_lines(self) -> SiteEffects:
        return site_ols.with_site_slopes(self._regression)

    def _raw_effects(self, name: str) -> tuple[SiteEffects | None, list[str]]:
        """The site estimates behind this model's Q test, if there are any, and notes on them."""
        if name == "meta":
            return self._site_lines, []
        try:
            if name in ("firc1", "llr"):
                return site_ols.with_pooled_slopes(self._regression), []
            effects = self._site_lines
        except DataError as error:
            return None, [f"There are no raw site estimates, Q test or Q interval. {error}"]
        if len(effects.sites) == self.n_sites:
            return effects, []
        return effects, [
            f"Raw estimates and Q come from the {len(effects.sites):,} sites that have the rows "
            "for lines of their own."
        ]

    def _sample(self, name: str) -> Sample:
        regression, design = self._regression, self._design
        effects, notes = self._raw_effects(name)
        n = pd.Series(regression.products.n, regression.sites)
        informative = int(regression.two_sided.sum())
        if name == "meta":
            used = n.index.isin(self._site_lines.sites)
            if not used.all():
                notes.append(
                    f"Meta leaves out {count((~used).sum(), 'site')} "
                    f"({count(n[~used].sum(), 'row')}) with too few rows or scores for lines of "
                    f"their own: {listing(n.index[~used], None)}."
                )
            n, informative = n[used], int(used.sum())
        sample = Sample(
            description=f"{self._describe_design()}: {sizes(n.sum(), len(n))}.",
            n=int(n.sum()),
            sites=pooling.site_table(n, effects),
            moderators=regression.moderators.names,
            notes=(*self.notes, *notes),
            heterogeneity=q_test(effects) if effects else None,
            notable_sd=(regression.products.total_sd()[-1] / 10, "a tenth of the outcome's SD"),
            outcome=design.outcome,
            axes=design.labels,
        )
        return warn_of_few_sites(sample, informative)

    def _describe(self) -> str:
        size = sizes(self.n, self.n_sites)
        return f"{self._describe_design()}: {size}, {self.n_treated:,} of the rows treated."

    def _describe_design(self) -> str:
        kind = f"Sharp RD of {self._design.outcome!r}, treated"
        variances = ", a residual variance for each side" if self._regression.arms else ""
        return self._design.describe(kind, self.bandwidth) + variances
