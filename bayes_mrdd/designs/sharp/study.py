"""A sharp regression discontinuity at many sites."""

import math
from collections.abc import Iterable
from datetime import date
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.data.window import Bandwidth, Width
from bayes_mrdd.designs.sharp.reference import choose_model
from bayes_mrdd.multilevel.family_data import FamilyRegression, check_outcome
from bayes_mrdd.reference import least_squares
from bayes_mrdd.reference.firc import check_arms, fit_firc
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.least_squares import KERNELS, fit_llr
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.estimate import Estimate, MixedEstimate
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.priors import FAMILIES
from bayes_mrdd.study import pooling
from bayes_mrdd.study.arguments import tidy
from bayes_mrdd.study.assignment import RDStudy
from bayes_mrdd.study.base import choose_options, remembers_study, warn_of_few_sites, with_notes
from bayes_mrdd.study.identification import check_regression, note_thin_sites
from bayes_mrdd.support.errors import DataError, check_choice, check_flag
from bayes_mrdd.support.text import count, listing, sizes

if TYPE_CHECKING:
    from bayes_mrdd.sampling.model import Model

_FIRC_OPTIONS = {"method": ("reml", "ml"), "interval": tuple(INTERVALS)}
_OPTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "auto": {"interval": ("q", "q_profile")},
    "llr": {"vcov": ("cr2", "cr1"), "kernel": tuple(KERNELS)},
    "firc1": _FIRC_OPTIONS,
    "firc2": _FIRC_OPTIONS,
    "firc3": _FIRC_OPTIONS,
    "meta": pooling.META_OPTIONS,
}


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
        self._regression = self._kept.selected.regression(by_arm=separate_variances)
        check_regression(self._regression, outcome)
        if separate_variances:
            check_arms(self._regression, outcome)
        note_thin_sites(self._regression, notes)
        self.n = int(self._regression.products.n.sum())
        self.n_treated = self._kept.selected.n_treated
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
        check_choice("The reference's name", name, _OPTIONS)
        given = {"method": method, "interval": interval, "vcov": vcov, "kernel": kernel}
        options = choose_options(name, _OPTIONS[name], **given)
        return self._estimate(name, options)

    def _model(self, name: str, family: str) -> "Model":
        from bayes_mrdd.multilevel.family import Family
        from bayes_mrdd.multilevel.firc import Firc
        from bayes_mrdd.multilevel.meta import Meta

        if name == "meta":
            if family != "gaussian":
                raise DataError(
                    f"'meta' pools normal estimates. For family={family!r}, use 'firc2'."
                )
            return Meta(self._site_lines, self._regression)
        if family == "gaussian":
            return Firc(self._regression, self._n_random(name))
        check_outcome(self._rows.outcome, self._outcome, family)
        return Family(
            FamilyRegression(self._rows, self._regression, family, self._n_random(name), True)
        )

    def _estimate(self, name: str, options: dict[str, str]) -> Estimate:
        if name == "llr":
            return self._llr(**options)
        method, interval, notes = options.get("method", "reml"), options["interval"], []

        @cache
        def solve(name: str) -> Solution:
            return fit_firc(self._regression, self._n_random(name), method)

        def aic(name: str) -> float:
            return solve(name).aic or 0.0

        if name == "auto":
            name, reason = choose_model(self.n_sites, self.n, aic)
            method = "dl" if name == "meta" else method
            notes.append(f"The auto rule chose {name}, because {reason}.")
        sample = with_notes(self._sample(name), *notes)
        if name == "meta":
            return pooling.meta_estimate(self._site_lines, sample, method, interval)
        if self._regression.arms and interval not in ("q", "q_profile"):
            raise DataError("With separate_variances=True, interval must be 'q' or 'q_profile'.")
        estimator = pooling.describe_estimator(name, self._MODELS[name], method, interval)
        limits = make_interval(interval, solve(name), self._raw_effects(name)[0])
        return MixedEstimate(name, estimator, sample, solve(name), limits)

    def _llr(self, vcov: str, kernel: str) -> Estimate:
        regression, weighted = self._regression, kernel != "uniform"
        if weighted:
            if math.inf in self.bandwidth:
                raise DataError(f"kernel={kernel!r} needs a finite bandwidth.")
            x = self._rows.x
            distance = np.abs(x) / np.where(x < 0, *self.bandwidth)
            regression = self._rows.regression(by_arm=False, weights=KERNELS[kernel](distance))
        estimator = (
            f"llr by least squares: fixed site intercepts, one effect for all sites, {kernel} "
            f"kernel. Standard errors: {vcov.upper()}, clustered by site"
        )
        solution = fit_llr(regression, vcov, weighted)
        return MixedEstimate("llr", estimator, self._sample("llr"), solution, None)

    def _n_random(self, name: str) -> int:
        return {"firc1": 1, "firc3": 2, "firc2": self._regression.n_local}[name]

    @cached_property
    def _site_lines(self) -> SiteEffects:
        return least_squares.with_site_slopes(self._regression)

    def _raw_effects(self, name: str) -> tuple[SiteEffects | None, list[str]]:
        """The site estimates behind this model's Q test, if there are any, and notes on them."""
        if name == "meta":
            return self._site_lines, []
        if name in ("firc1", "llr"):
            return pooling.if_any(lambda: least_squares.with_pooled_slopes(self._regression))
        effects, notes = pooling.if_any(lambda: self._site_lines)
        if effects is None or len(effects.sites) == self.n_sites:
            return effects, notes
        return effects, [
            f"Raw estimates and Q come from the {len(effects.sites):,} sites that have the rows "
            "for lines of their own."
        ]

    def _sample(self, name: str) -> Sample:
        regression, (effects, notes) = self._regression, self._raw_effects(name)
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
        description = f"{self._describe_design()}: {sizes(n.sum(), len(n))}."
        about = {"moderators": regression.moderators.names, "axes": self._design.labels}
        notable = pooling.a_tenth(regression.products.total_sd()[-1])
        sample = self._sampled(description, n, effects, notes, notable_sd=notable, **about)
        return warn_of_few_sites(sample, informative)

    def _describe(self) -> str:
        size = sizes(self.n, self.n_sites)
        return f"{self._describe_design()}: {size}, {self.n_treated:,} of the rows treated."

    def _describe_design(self) -> str:
        kind = f"Sharp RD of {self._design.outcome!r}, treated"
        variances = ", a residual variance for each side" if self._regression.arms else ""
        return self._design.describe(kind, self.bandwidth) + variances
