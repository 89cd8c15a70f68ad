"""From the user's frame to the checked rows of a regression discontinuity."""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from bayes_mrdd.data.columns import Columns, as_names
from bayes_mrdd.data.imputation import encode_covariates
from bayes_mrdd.data.limits import check_not_an_id, check_width
from bayes_mrdd.data.predictors import Predictor, Predictors, stack
from bayes_mrdd.data.roster import Roster
from bayes_mrdd.data.rows import RDLabels, Rows
from bayes_mrdd.data.sites import Sites, in_both_arms, note_lost_sites, require_two_sites
from bayes_mrdd.data.trend import Trend
from bayes_mrdd.data.window import FEW_SCORES, Scores, centre_scores, read_bandwidth, read_rule
from bayes_mrdd.reference.curve import with_curve
from bayes_mrdd.reference.spline import Smoother
from bayes_mrdd.study import nesting
from bayes_mrdd.study.arguments import Arguments, Labels, for_fields
from bayes_mrdd.study.bandwidth import cross_validated_bandwidth
from bayes_mrdd.study.comparison import read_comparison, require_untreated
from bayes_mrdd.study.curve_notes import note_curve, note_window
from bayes_mrdd.study.cutoff import CutoffRule, note_unchecked
from bayes_mrdd.study.earlier_curve import EarlierCurve
from bayes_mrdd.study.moderation import moderated
from bayes_mrdd.study.rdrobust import WholeSample, mse_bandwidth
from bayes_mrdd.study.smooth_window import fence, revised
from bayes_mrdd.study.usable_rows import gaps_that_count, usable_rows
from bayes_mrdd.study.weighting import Weighting, weighted
from bayes_mrdd.support.errors import DataError, Notes, check_flag, is_number
from bayes_mrdd.support.text import count, listing

_IF_FUZZY = (
    "If the rule was not always followed, the design is fuzzy and needs FuzzyRD; without "
    "treatment=, SharpRD estimates the effect of assignment."
)
_IF_BROKEN = "treatment= is for a record of who was assigned; who took part belongs in takeup=."
_CHOSEN = {
    "cv": "With curvature, that choice leaves a bias which the intervals ignore, so they "
    "cover too rarely. For intervals that allow for curvature, leave out bandwidth= and "
    "order=.",
    "mse": "The intervals do not allow for this choice; try narrower ones too.",
}


@dataclass(frozen=True)
class RDTable:
    """The complete rows, whatever their scores. `rows` are their places in the other columns.

    `everyone` has every row with a score and a cutoff, if some of those are not complete.
    `comparison` has the places of that group's complete rows, which are in neither.
    """

    rows: np.ndarray
    scores: Scores
    cutoffs: np.ndarray
    running: np.ndarray
    outcome: np.ndarray
    sites: Sites
    clusters: Sites | None
    takeup: dict[str, np.ndarray]
    covariates: dict[str, Predictor]
    moderators: dict[str, Predictor]
    weights: np.ndarray | None
    everyone: "RDTable | None" = None
    comparison: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def sites_with_rule(self) -> Sites:
        """All the labels but those of sites that are in the comparison group alone."""
        apart = np.setdiff1d(self.sites.codes[self.comparison], self.sites.codes[self.rows])
        return Sites(np.empty(0, int), self.sites.labels.delete(apart))

    def roster(self, rule: str) -> Roster:
        listed = self.everyone or self
        rows, scores = listed.rows, listed.scores
        outcome = np.where(np.isin(rows, self.rows), self.outcome[rows], np.nan)
        sites = Sites(self.sites.codes[rows], self.sites.labels)
        clusters = self.clusters and Sites(self.clusters.codes[rows], self.clusters.labels)
        weights = None if self.weights is None else self.weights[rows]
        return Roster(rows, outcome, scores.x, scores.assigned(rule), sites, clusters, weights)


@dataclass(frozen=True)
class RDDesign:
    """The columns and the rule. `widths` is (below, above), how to choose them, or None."""

    outcome: str
    running: str
    site: str | None
    cluster: str | None
    rule: CutoffRule
    widths: tuple[float, float] | str | None
    covariates: tuple[str, ...]
    moderators: tuple[str, ...]
    treatment: str | None
    order: int | str
    separate_slopes: bool
    donut: float
    weighting: Weighting
    missing_covariates: str
    takeup: tuple[str, ...] = ()
    separate_variances: bool | str = False
    comparison: str | None = None

    @classmethod
    def read(cls, arguments: Arguments) -> "RDDesign":
        takeup, operator = arguments.get("takeup"), read_rule(arguments["treated"])
        advice = _IF_FUZZY if takeup is None else _IF_BROKEN
        rule = CutoffRule(repr(arguments["running"]), operator, arguments["cutoff"], advice)
        widths = read_bandwidth(arguments["bandwidth"])
        weighting = Weighting.read(arguments)
        return cls(rule=rule, widths=widths, weighting=weighting, **for_fields(cls, arguments))

    def __post_init__(self) -> None:
        if not (self.smooth or (is_number(self.order) and self.order in (1, 2))):
            raise DataError(
                f"order must be 'smooth', 1 (lines) or 2 (quadratics), not {self.order!r}."
            )
        if self.widths is None and not self.smooth:
            raise DataError(
                f"order={self.order} holds only near the cutoff, so it needs a bandwidth. Give "
                "one, or leave out order for a smooth curve, which needs none."
            )
        check_flag("separate_slopes", self.separate_slopes)
        if not (is_number(self.donut) and 0 <= self.donut < math.inf):
            raise DataError(f"donut must be zero or a positive number, not {self.donut!r}.")
        if isinstance(self.widths, tuple) and self.donut >= min(self.widths):
            raise DataError(
                f"The donut ({self.donut:g}) is as wide as the bandwidth ({min(self.widths):g}) or "
                "wider, which leaves no rows. Shrink the donut, or widen the bandwidth."
            )

    @property
    def smooth(self) -> bool:
        return isinstance(self.order, str) and self.order == "smooth"

    @property
    def clusters_by_score(self) -> bool:
        """As Lee and Card (2008) cluster a discrete score."""
        return self.cluster == self.running

    @property
    def degree(self) -> int:
        """Of the polynomial on each side. A smooth curve is added to lines."""
        return 1 if self.smooth else int(self.order)

    def select(
        self, table: RDTable, columns: Columns, notes: Notes
    ) -> tuple[Rows, tuple[float, float]]:
        """The rows in the window, and the window's widths."""
        if len(table.comparison):
            notes.append(
                f"Dropped {count(len(table.comparison), 'row')} of the comparison group, which "
                "only fit('extrapolation') and its reference use."
            )
        if self.widths is None:
            return self._own_window(table, notes, columns)
        widths = self._choose(table, notes) if isinstance(self.widths, str) else self.widths
        return self.window(table, widths, self.donut, notes, columns), widths

    def read_columns(self, columns: Columns) -> dict[str, Any]:
        """Each column that a row must have, by name."""
        cluster = None if self.clusters_by_score else self.cluster
        labels = nesting.named(site=self.site, cluster=cluster)
        roles = {"takeup": self.takeup, "covariate": self.covariates, "moderator": self.moderators}
        roles["comparison"] = as_names(self.comparison)
        columns.check_roles(outcome=[self.outcome], running=[self.running], **labels, **roles)
        # A weight may be a covariate too.
        columns.check_roles(
            outcome=[self.outcome], running=[self.running], **labels, **self.weighting.roles
        )
        cutoff = [self.rule.cutoff] if isinstance(self.rule.cutoff, str) else []
        if cutoff and cutoff[0] in (*self.covariates, *self.moderators):
            cutoff = []
        return (
            {self.outcome: columns.numbers(self.outcome)}
            | {self.running: self.rule.read_scores(self.running, columns)}
            | {x: columns.numbers(x) for x in self.takeup}
            | {x: columns.predictor(x) for x in (*self.covariates, *self.moderators)}
            | {x: self.rule.read_scores(x, columns) for x in cutoff}
            | nesting.read_labels(columns, labels)
            | self.weighting.read_columns(columns)
            | read_comparison(self.comparison, columns)
        )

    def table(self, columns: Columns, read: dict[str, Any], rows: np.ndarray) -> RDTable:
        cutoffs = self.rule.cutoffs(columns)[rows]
        scores = centre_scores(read[self.running][rows], cutoffs)
        roles = self.takeup, self.covariates, self.moderators
        takeup, covariates, moderators = ({x: read[x] for x in role} for role in roles)
        clusters = None if self.cluster is None else read[self.cluster]
        if self.clusters_by_score:
            clusters = nesting.by_score(read[self.running], self.running)
        sites = nesting.sites_of(read, self.site, len(columns))
        own = rows, scores, cutoffs, read[self.running], read[self.outcome], sites, clusters
        return RDTable(*own, takeup, covariates, moderators, self.weighting.of_rows(read))

    def complete(self, columns: Columns, notes: Notes) -> RDTable:
        read = self.read_columns(columns)
        check_not_an_id(self.site, len(nesting.sites_of(read, self.site, 0).labels), len(columns))
        group = np.zeros(len(columns)) if self.comparison is None else read[self.comparison]
        distance = read[self.running] - self.rule.cutoffs(columns)
        scored = np.flatnonzero(~np.isnan(distance) & (group == 0))
        if self.cluster is not None and not self.clusters_by_score:
            treated = self.table(columns, read, scored).scores.assigned(self.rule.operator)
            arms = [scored[~treated], scored[treated], np.flatnonzero(group == 1)]
            read[self.cluster] = nesting.alone_if_unlabelled(read[self.cluster], arms, notes)
        optional = [
            x for x in self.covariates if x not in (self.rule.cutoff, self.weighting.weights)
        ]
        gaps = gaps_that_count(read, optional, self.missing_covariates)
        if self.rule.cutoff in gaps and self.rule.cutoff not in (
            *self.covariates,
            *self.moderators,
        ):
            gaps[self.rule.cutoff] &= group != 1
        complete = np.flatnonzero(usable_rows(gaps, optional, notes))
        rows = self.weighting.with_weight(read, complete, notes)
        scored = np.setdiff1d(scored, np.setdiff1d(complete, rows, True), True)
        rows, comparison = rows[group[rows] == 0], rows[group[rows] == 1]
        if not len(rows) or (self.comparison is not None and not len(comparison)):
            raise DataError(
                f"No row that has {self.comparison!r} of {len(rows) and 1} is complete."
            )
        require_untreated(self.treatment, columns, comparison)
        table = replace(self.table(columns, read, rows), comparison=comparison)
        self.rule.require_both_sides(table.scores, read[self.running][rows])
        if len(scored) == len(rows):
            return table
        return replace(table, everyone=self.table(columns, read, scored))

    def sample(self, table: RDTable) -> WholeSample:
        rows, scores = self._beyond_donut(table, self.donut, Notes())
        sites = table.sites.take(rows)
        clusters = table.clusters and table.clusters.take(rows).nested_in(sites)
        return WholeSample(
            scores.x,
            scores.assigned(self.rule.operator),
            table.outcome[rows],
            sites.codes,
            encode_covariates(table.covariates, rows, np.zeros_like(rows), Notes()).values,
            stack(table.takeup, rows).values,
            clusters.codes if clusters else None,
            None if table.weights is None else table.weights[rows] / table.weights[rows].mean(),
        )

    def _choose(self, table: RDTable, notes: Notes) -> tuple[float, float]:
        if self.widths == "cv":
            width, chooser = cross_validated_bandwidth(*self.sample(table)[:5]), "Cross-validation"
        else:
            width, chooser = mse_bandwidth(self.sample(table), self.degree), "rdrobust"
        notes.append(f"{chooser} chose the bandwidth {width:.4g}. {_CHOSEN[str(self.widths)]}")
        return width, width

    def _own_window(
        self, table: RDTable, notes: Notes, columns: Columns
    ) -> tuple[Rows, tuple[float, float]]:
        scores = self._beyond_donut(table, self.donut, Notes())[1]
        treated, own = scores.assigned(self.rule.operator), Notes(quiet=True)
        if isinstance(self.order, EarlierCurve):
            widths = self.order.widths(scores.x)
            return self.window(table, widths, self.donut, notes, columns), widths
        rows = self.window(table, first := fence(scores.x, treated), self.donut, own, columns)
        widths, reason = revised(rows, scores.x, treated)
        if (scores.within(*widths) != scores.within(*first)).any():
            rows = self.window(table, widths, self.donut, own := Notes(quiet=True), columns)
        note_window(widths, reason, notes)
        for note in own:
            (notes.warn if note in own.doubts else notes.append)(note)
        return rows, widths

    def _beyond_donut(
        self, table: RDTable, donut: float, notes: Notes
    ) -> tuple[np.ndarray, Scores]:
        if not donut:
            return table.rows, table.scores
        beyond = table.scores.outside_donut(donut)
        scores = table.scores.take(beyond)
        note_donut(int((~beyond).sum()), donut, notes)
        self._require_rows(scores, f"outside the donut of {donut:g}. Shrink the donut")
        return table.rows[beyond], scores

    def window(
        self,
        table: RDTable,
        widths: tuple[float, float],
        donut: float,
        notes: Notes,
        columns: Columns | None = None,
        like: Trend | None = None,
    ) -> Rows:
        """With take-up, only sites that have rows on both sides are kept.

        Given the `columns`, any record of treatment is checked against the rule. A smooth curve
        that is `like` another differs from it only in its knots and roughness.
        """
        rows, scores = self._beyond_donut(table, donut, notes)
        inside = scores.within(*widths)
        note_outside(int((~inside).sum()), notes)
        rows, scores = rows[inside], scores.take(inside)
        beyond = f" and outside the donut of {donut:g}" if donut else ""
        self._require_rows(scores, f"inside the bandwidth{beyond}. Widen the bandwidth")

        sites, treated = table.sites.take(rows), scores.assigned(self.rule.operator)
        note_lost_sites(table.sites_with_rule, sites, "with no usable row in the window", notes)
        if self.site is not None:
            require_two_sites(sites, could_pool=not self.moderators)
        if self.takeup and self.site is not None:
            kept = in_both_arms(sites, treated, notes)
            rows, scores, treated = rows[kept], scores.take(kept), treated[kept]
            sites = table.sites.take(rows)
        self.rule.note_ties(int((scores.x == 0).sum()), notes)
        self.check_scores(scores.take(treated), scores.take(~treated), notes)
        if self.treatment is not None and columns is not None:
            unknown = self.rule.check_treatment(self.treatment, columns, rows, treated)
            note_unchecked(self.treatment, unknown, notes)
        # A bandwidth far wider than the data would make the slopes' priors far too tight.
        unit = min(max(widths), float(np.abs(table.scores.x).max()))
        if self.smooth:
            # So would the longer side's reach, for the slope on the shorter.
            unit = min(float(np.abs(scores.x[side]).max()) or unit for side in (treated, ~treated))
        covariates = encode_covariates(table.covariates, rows, sites.codes, notes)
        check_width(len(covariates.names), len(sites.labels))
        selected = Rows(
            outcome=table.outcome[rows],
            x=scores.x,
            treated=treated,
            sites=sites,
            blocks=sites,
            covariates=covariates,
            moderators=Predictors.empty(len(sites.labels)),
            trend=Trend(self.degree, bool(self.separate_slopes), unit),
            takeup=stack(table.takeup, rows),
            places=rows,
        )
        selected = nesting.with_clusters(selected, table.clusters, notes)
        if self.smooth and like:
            selected = Smoother(replace(selected, trend=like), share=like.cluster_share).rows()
        elif self.smooth:
            selected = self.smoothed(selected, by_arm=bool(self.separate_variances))
            note_curve(selected.trend, self.running, notes)
        return moderated(weighted(selected, table.weights, notes), table.moderators, notes)

    def smoothed(self, rows: Rows, *responses: np.ndarray, by_arm: bool | None) -> Rows:
        """The arguments are those of `with_curve`."""
        if isinstance(self.order, EarlierCurve):
            return self.order.smoothed(rows, *responses)
        return with_curve(rows, *responses, by_arm=by_arm)

    def describe(self, kind: str, widths: tuple[float, float]) -> str:
        """The design in words, starting with `kind`, such as "Sharp RD of 'y', treated"."""
        below, above = widths
        sides = "" if below == above else f" below and {above:.4g} above"
        parts = [
            f"{kind} where {self.rule}",
            f"bandwidth {below:.4g}{sides}" if self.widths else "",
            {2: "quadratic", "smooth": "a smooth curve on each side"}.get(self.order, ""),
            "" if self.separate_slopes else "the same slopes on both sides",
            f"adjusted for {listing(self.covariates, None)}" if self.covariates else "",
            self.weighting.describe(),
        ]
        return ", ".join(filter(None, parts))

    def axes(self, labels: Labels) -> RDLabels:
        outcome, running = (labels.get(x, x) for x in (self.outcome, self.running))
        if isinstance(cutoff := self.rule.cutoff, datetime):
            return RDLabels(outcome, f"{running} (days)", None)
        return RDLabels(outcome, running, None if isinstance(cutoff, str) else cutoff)

    def _require_rows(self, scores: Scores, where: str) -> None:
        treated = scores.assigned(self.rule.operator)
        if treated.all() or not treated.any():
            raise DataError(
                f"Only {treated.sum():,} treated and {(~treated).sum():,} control rows have "
                f"{self.running!r} {where}: both sides need rows."
            )

    def check_scores(self, treated: Scores, control: Scores, notes: Notes) -> None:
        distinct = treated.distinct(), control.distinct()
        found = (
            f"Column {self.running!r} has {count(distinct[0], 'distinct value')} on the treated "
            f"side of the window and {distinct[1]:,} on the control side"
        )
        if (min if self.separate_slopes else max)(distinct) <= self.degree:
            raise DataError(
                f"{found}, too few to tell the slopes from the effect. Widen the bandwidth."
            )
        if min(distinct) < FEW_SCORES:
            shape = "the prior on the curve" if self.smooth else "the shape of the fitted lines"
            notes.warn(f"{found}, so the effect rests heavily on {shape}.")


def note_donut(dropped: int, donut: float, notes: Notes) -> None:
    notes.append(f"Dropped {count(dropped, 'row')} in the donut, within {donut:g} of the cutoff.")


def note_outside(dropped: int, notes: Notes) -> None:
    if dropped:
        notes.append(f"Dropped {count(dropped, 'row')} outside the bandwidth.")
