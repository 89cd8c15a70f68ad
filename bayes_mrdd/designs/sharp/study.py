"""A sharp regression discontinuity."""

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
from bayes_mrdd.reference.curve import with_curve
from bayes_mrdd.reference.firc import fit_firc
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.least_squares import fit_llr, kernel_weights
from bayes_mrdd.reference.sandwich import VCOVS, Errors, robust_choices
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.estimate import Estimate, MixedEstimate
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.priors import FAMILIES
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.study import pooling, robust
from bayes_mrdd.study.arguments import choose_options, tidy
from bayes_mrdd.study.assignment import RDStudy
from bayes_mrdd.study.base import remembers_study
from bayes_mrdd.study.identification import check_arms, check_regression, note_thin_sites
from bayes_mrdd.study.remarks import warn_of_few_sites, with_limits_of, with_notes
from bayes_mrdd.support.errors import DataError, check_choice, needs_sites
from bayes_mrdd.support.text import MOST_NAMED, count, listing

if TYPE_CHECKING:
    from bayes_mrdd.sampling.model import Model

_FIRC_OPTIONS = {"method": ("reml", "ml"), "interval": tuple(INTERVALS)}
_OPTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "auto": {"interval": ("q", "q_profile")},
    "firc1": _FIRC_OPTIONS,
    "firc2": _FIRC_OPTIONS,
    "firc3": _FIRC_OPTIONS,
    "meta": pooling.META_OPTIONS,
    "moments": {},
}


class SharpRD(RDStudy[Fit]):
    """A sharp regression discontinuity at one site or many, with one row a unit.

    With x the score minus the cutoff and T assignment, the model in site j is::

        y = alpha_j + b1_j T + b2_j x + b3_j T x + covariates'g + e

    `effect` is the mean of b1_j, treated minus control, and `effect_sd` its SD. In ``"firc2"``,
    the default, b1, b2 and b3 are random; in ``"firc3"`` b1 and b2; in ``"firc1"`` b1 alone.
    ``"meta"`` fits each site apart and pools the estimates. Without sites the one model is
    ``"pooled"``, with one intercept and one effect. Any clusters each add a normal shock to y.
    Without a `bandwidth`, each side also has a smooth curve f(x), which the sites share.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, a file's path or a `DataFile`; or, for the Gaussian models
        without rows, a Dask DataFrame, a Parquet folder or `Summaries`. It is not changed.
    outcome, running
        The columns of the outcome and the score.
    site
        The column of the site's label. A site has an intercept and an effect of its own.
    cluster
        The column that labels groups of rows with a shock in common, such as classrooms. Each lies
        within a site, and its label need only be unique there. The score may be the cluster's own.
        Name the score's column to cluster by score.
    cutoff
        A number, or a column where the cutoff differs between sites or cohorts. If the scores are
        dates, it is a date, or text such as "2001-09-01" or "2001-09", and widths are days or
        timedeltas.
    treated
        A unit is assigned when ``running <treated> cutoff``: "<", "<=", ">" or ">=", or in words
        "below", "at-or-below", "above" or "at-or-above".
    bandwidth
        Rows strictly closer than this to the cutoff are kept: a number, a (below, above) pair,
        ``math.inf``, "cv" to choose by cross-validation, or "mse" for rdrobust's choice. Left out,
        a smooth curve is fitted to all the rows but those far out; the notes count any.
    covariates
        Columns to adjust for, with one slope for all sites. Text and categories become dummies.
    moderators
        Site-level columns that shift the site's effect. `effect_sd` is then what remains.
    treatment
        A 0/1 column that is only checked against the rule.
    order
        "smooth", the default without a bandwidth, for a curve whose roughness the data decide;
        1, the default with one, for lines; or 2, which adds squared terms pooled over sites.
    separate_slopes
        False drops the T x terms.
    separate_variances
        True gives each side a residual variance of its own, in all models but "llr". "site"
        also gives each site one in the Bayesian FIRC models, pulled toward the others'.
    donut
        Rows strictly closer than this to the cutoff are dropped.
    missing
        Codes that stand for a missing value: a list for all columns but labels, or a dict of
        lists by column, in which the key None stands for the rest.

    Attributes
    ----------
    n_treated : int
        The rows kept that are assigned to treatment.
    bandwidth : tuple of float
        The window's widths below and above the cutoff; infinite if it holds every row.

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

    _POOLED = "one intercept and one effect, with a line or a curve on each side"
    _FAMILIES = tuple(FAMILIES)
    _ROBUST_POOLED = "llr"

    def __init__(
        self,
        data: Any,
        *,
        outcome: str,
        running: str,
        cutoff: float | str | date,
        treated: str,
        bandwidth: Bandwidth | None = None,
        site: str | None = None,
        cluster: str | None = None,
        covariates: str | Iterable[str] | None = None,
        moderators: str | Iterable[str] | None = None,
        treatment: str | None = None,
        order: int | str | None = None,
        separate_slopes: bool = True,
        separate_variances: bool | str = False,
        donut: Width = 0.0,
        missing: MissingCodes = None,
    ) -> None:
        notes = self._select(data, tidy(locals()))
        self._note_variances(notes, True, False)
        self._regression = self._kept.selected.regression(by_arm=bool(separate_variances))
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
            for all sites; "moments", which needs no model of the noise; or "auto", Litschwartz and
            Miratrix's rule for choosing a model.
            Without sites there are "llr", which "auto" then means, and "pooled", by likelihood.
            All have the study's lines or curve, but "rdrobust", which calls that package.
        method
            For FIRC, "reml" (the default) or "ml". For meta, "dl" (DerSimonian-Laird, the
            default), "reml" or "ml".
        interval
            For `effect_sd`: "q" (the default), "q_profile", or with a likelihood method
            "profile" or "wald".
        vcov
            For llr: "cr2" or "cr1", by site; "cluster", CR2 by cluster; without clusters "hc2";
            and with neither sites nor clusters "nn", rdrobust's. The default is "cr2" with ten or
            more sites, and otherwise "cluster" or "hc2".
        kernel
            For llr: "uniform" (the default), "triangular" or "epanechnikov".
        """
        n_sites = int(self._regression.two_sided.sum())
        llr = {"vcov": robust_choices(self._kept.selected, n_sites), "kernel": self._kernels()}
        allowed: dict[str, Any] = (
            _OPTIONS if self._has_sites else {"auto": llr, "pooled": {"method": ("reml", "ml")}}
        )
        if isinstance(name, str) and name in _OPTIONS.keys() - allowed.keys():
            raise needs_sites(f"The reference {name!r}", "Use 'llr' or 'pooled'.")
        check_choice(
            "The reference's name", name, allowed := allowed | {"llr": llr, "rdrobust": {}}
        )
        given = {"method": method, "interval": interval, "vcov": vcov, "kernel": kernel}
        options = choose_options(name, allowed[name], **given)
        if name == "rdrobust":
            return self._rdrobust()
        if name == "moments":
            return MixedEstimate(name, robust.ESTIMATOR, *self._moments())
        return self._llr(**options) if "vcov" in options else self._estimate(name, options)

    def _model(self, name: str, family: str) -> "Model":
        from bayes_mrdd.multilevel.firc import Firc
        from bayes_mrdd.multilevel.meta import Meta
        from bayes_mrdd.multilevel.two_part import family_model

        if name == "meta":
            if family != "gaussian":
                raise DataError(
                    f"'meta' pools normal estimates. For family={family!r}, use 'firc2'."
                )
            return Meta(self._site_lines, self._regression)
        if family == "gaussian":
            return Firc(self._regression, self._n_random(name))
        check_outcome(self._rows.outcome, self._outcome, family)
        rows, regression = self._rows, self._regression
        if family == "two_part" and self._design.smooth:
            # The parts' curves are those of a chance and of a logarithm.
            some = rows.outcome > 0
            logs = np.log(np.where(some, rows.outcome, np.median(rows.outcome[some])))
            rows = with_curve(rows, some, logs)
            regression = rows.regression(by_arm=regression.cells.two_variances)
        return family_model(FamilyRegression(rows, regression, family, self._n_random(name), True))

    def _estimate(self, name: str, options: dict[str, str]) -> Estimate:
        method, interval, notes = options.get("method", "reml"), options.get("interval", ""), []

        @cache
        def solve(name: str) -> Solution:
            return fit_firc(self._regression, self._n_random(name), method)

        def aic(name: str) -> float:
            return solve(name).aic or 0.0

        if name == "pooled":
            estimator = f"pooled by {pooling.METHODS[method]}: {self._POOLED}"
            return MixedEstimate(name, estimator, self._sample(name), solve(name), None)
        if name == "auto":
            name, reason = choose_model(self.n_sites, self.n, aic)
            method = "dl" if name == "meta" else method
            notes.append(f"The auto rule chose {name}, because {reason}.")
        sample = with_notes(self._sample(name), *notes)
        if name == "meta":
            return pooling.meta_estimate(self._site_lines, sample, method, interval)
        if self._regression.nested and interval not in ("q", "q_profile"):
            raise DataError(
                "With cluster= or separate_variances=, interval must be 'q' or 'q_profile'."
            )
        estimator = pooling.describe_estimator(name, self._MODELS[name], method, interval)
        limits = make_interval(interval, solve(name), self._raw_effects(name)[0])
        return MixedEstimate(name, estimator, sample, solve(name), limits)

    def _llr(self, vcov: str, kernel: str) -> Estimate:
        regression, rows, weights = self._regression, self._kept.selected, None
        if kernel != "uniform":
            weights = kernel_weights(self._rows, self.bandwidth, kernel)
            regression = self._rows.regression(by_arm=False, weights=weights)
        errors = Errors(vcov, rows, lambda: rows.matrix(), weights)
        model = (
            "fixed site intercepts, one effect for all sites" if self._has_sites else "one effect"
        )
        how, shape = "least squares", f"{kernel} kernel"
        if self._design.smooth:
            how, shape = "penalised least squares", "a smooth curve"
        estimator = f"llr by {how}: {model}, {shape}. Standard errors: {VCOVS[errors.kind]}"
        estimator += ", plus the curve's bias" * self._design.smooth
        sample = with_limits_of(self._sample("llr"), errors.kind, int(regression.two_sided.sum()))
        return MixedEstimate("llr", estimator, sample, fit_llr(regression, errors), None)

    def _reference_for(self, name: str, settings: Settings) -> dict[str, Any]:
        if name == "pooled" and not self.n_clusters:
            return {"name": "llr"}
        return super()._reference_for(name, settings)

    def _n_random(self, name: str) -> int:
        return {"pooled": 0, "firc1": 1, "firc3": 2, "firc2": self._regression.n_local}[name]

    @cached_property
    def _site_lines(self) -> SiteEffects:
        return least_squares.with_site_slopes(self._regression)

    def _raw_effects(self, name: str) -> tuple[SiteEffects | None, list[str]]:
        """The site estimates behind this model's Q test, if there are any, and notes on them."""
        if not self._has_sites:
            return None, []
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
        if name in ("meta", "moments"):
            own = self._site_lines.sites if name == "meta" else self._robust().require().sites.index
            used = n.index.isin(own)
            if not used.all():
                notes.append(
                    f"{name.title()} leaves out {count((~used).sum(), 'site')} "
                    f"({count(n[~used].sum(), 'row')}) with too few rows or scores for lines of "
                    f"their own: {listing(n.index[~used], MOST_NAMED)}."
                )
            n, informative = n[used], int(used.sum())
        if name == "meta" and regression.cells.clustered:
            notes.append("Meta takes cluster_sd as known.")
        description = f"{self._describe_design()}: {self._sizes(n)}."
        about = {"moderators": regression.moderators.names, "axes": self._design.labels}
        notable = pooling.a_tenth(regression.products.total_sd()[-1])
        sample = self._sampled(description, n, effects, notes, notable_sd=notable, **about)
        return sample if name == "llr" else warn_of_few_sites(sample, informative)

    def _describe(self) -> str:
        size = self._sizes()
        return f"{self._describe_design()}: {size}, {self.n_treated:,} of the rows treated."

    def _describe_design(self) -> str:
        kind = f"Sharp RD of {self._design.outcome!r}, treated"
        variances = (
            ", a residual variance for each side" if self._regression.cells.two_variances else ""
        )
        return self._design.describe(kind, self.bandwidth) + variances
