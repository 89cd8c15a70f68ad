"""A study given as one estimate and one standard error a site."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bayes_mrdd.data.columns import MissingCodes, complete_rows, find_gaps
from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.limits import LARGEST_VALUE
from bayes_mrdd.data.moderators import Moderator, site_columns
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.site_effects import SiteEffects
from bayes_mrdd.data.sites import Sites, note_lost_sites, require_two_sites
from bayes_mrdd.multilevel.meta import Meta
from bayes_mrdd.results.estimate import Estimate, Pending
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.study.arguments import Labels, choose_options, open_columns, tidy, with_labels
from bayes_mrdd.study.assignment import Assignment
from bayes_mrdd.study.base import Study
from bayes_mrdd.study.facts import facts_of, warn_of_few_sites
from bayes_mrdd.study.menu import SITE_EFFECTS, Menu
from bayes_mrdd.study.moderation import of_sites
from bayes_mrdd.study.pooling import META, META_OPTIONS, meta_estimate
from bayes_mrdd.support.errors import DataError, Notes, check_choice
from bayes_mrdd.support.text import count, listing


class _Estimates(NamedTuple):
    effects: SiteEffects
    sites: Sites
    sizes: np.ndarray
    places: np.ndarray
    described: tuple[Moderator, ...]

    @property
    def moderators(self) -> Predictors:
        return self.effects.moderators

    def by_role(self) -> tuple[dict[str, Any], list[Predictors]]:
        effects = self.effects
        fixed = {"outcome": effects.estimate, "se": effects.se, "site": self.sites}
        return fixed, [effects.moderators]


class SiteEstimates(Study[Fit]):
    """Site estimates that were made elsewhere, to be pooled by meta-analysis.

    The one model, ``"meta"``, is ``estimate ~ N(effect, se^2 + effect_sd^2)``.

    Parameters
    ----------
    data
        A data frame, a file's path or a `DataFile`, with one row a site.
    estimate, se, site
        The columns of the estimates, their standard errors (not variances) and the sites' labels.
    moderators
        Columns that shift a site's effect.
    missing
        Codes that stand for a missing value: a list for all columns but `site`, or a dict of
        lists by column.
    labels
        Words for tables, axes and reports, by column. They replace a Stata, SPSS or SAS file's own.

    Raises
    ------
    DataError
        If the data cannot be used; the message says why.
    """

    _MENU = Menu({"meta": META}, site_effects=SITE_EFFECTS)

    def __init__(
        self,
        data: Any,
        *,
        estimate: str,
        se: str,
        site: str,
        moderators: str | Iterable[str] | None = None,
        missing: MissingCodes = None,
        labels: Labels | None = None,
    ) -> None:
        arguments = tidy(locals())
        notes, moderators = Notes(), arguments["moderators"]
        columns = open_columns(data, arguments, notes)
        arguments = with_labels(arguments, columns.table)
        columns.check_roles(estimate=[estimate], se=[se], site=[site], moderator=moderators)
        estimates, errors = columns.numbers(estimate), columns.numbers(se)
        all_sites = columns.sites(site)
        predictors = {name: columns.predictor(name) for name in moderators}

        read = {estimate: estimates, se: errors, **predictors, site: all_sites}
        rows = np.flatnonzero(complete_rows(find_gaps(read), notes))
        rows = rows[np.argsort(all_sites.codes[rows])]
        sites = all_sites.take(rows)
        note_lost_sites(all_sites, sites, "with missing values", notes)
        repeated = np.bincount(sites.codes) > 1
        if repeated.any():
            raise DataError(
                f"Column {site!r} must name each site once, but repeats "
                f"{listing(sites.labels[repeated])}. Combine each site's estimates first."
            )
        if (errors[rows] <= 0).any():
            raise DataError(
                f"Column {se!r} must be positive, but is zero or negative for site "
                f"{listing(sites.labels[errors[rows] <= 0])}. Correct it or leave the site out."
            )
        require_two_sites(sites, could_pool=False)
        smallest, following = np.sort(errors[rows])[:2]
        if smallest < max(1e-6 * following, 1 / LARGEST_VALUE):
            raise DataError(
                f"Column {se!r} is {smallest:g} for site "
                f"{listing(sites.labels[errors[rows] == smallest])}, which is as good as zero and "
                "would take all the weight. Correct it or leave the site out."
            )

        described = tuple(of_sites(name, x[rows], notes) for name, x in predictors.items())
        self._effects = SiteEffects(
            estimate=estimates[rows],
            variance=errors[rows] ** 2,
            shared_error=np.empty((len(rows), 0)),
            sites=sites.labels,
            moderators=site_columns(described, len(rows)),
        )
        selected = _Estimates(self._effects, sites, np.full(len(rows), np.nan), rows, described)
        kept = Kept(selected, columns.taken, columns.index)
        super().__init__(Assignment(type(self).__name__, arguments, kept, notes))

    def reference(
        self, name: str = "meta", *, method: str | None = None, interval: str | None = None
    ) -> Estimate:
        """Pool the estimates by classical random-effects meta-analysis.

        Parameters
        ----------
        name
            "meta".
        method
            For the cross-site SD: "dl" (DerSimonian-Laird, the default), "reml" or "ml".
        interval
            For the cross-site SD: "q" (the default), "q_profile", or with a likelihood method
            "profile" or "wald".
        """
        return self._estimate(name, method=method, interval=interval)

    def _solve(self, name: str, **given: Any) -> Pending:
        check_choice("The reference's name", name, ["meta"])
        options = choose_options(name, META_OPTIONS, **given)
        return meta_estimate(self._effects, self._facts(name), **options)

    def _describe(self) -> str:
        return f"Estimates in {self._assignment.outcome!r} from {count(self.n_sites, 'site')}."

    def _model(self, name: str, family: str) -> Model:
        return Meta(self._effects)

    def _facts(self, name: str) -> StudyFacts:
        effects = self._effects
        notable = float(np.median(effects.se)) / 2, "half a typical site's standard error"
        about = {"moderators": effects.moderators.names, "notable_sd": notable, "outcome": None}
        study = self._assignment
        facts = facts_of(study, self._describe(), study.sizes, (effects, []), **about)
        return warn_of_few_sites(facts, self.n_sites)
