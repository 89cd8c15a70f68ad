"""A sharp RD's rows over all their scores, with any comparison group, for extrapolation."""

from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mrdd.data.imputation import encode_covariates
from bayes_mrdd.data.kept import NO_ROWS
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.roster import Roster
from bayes_mrdd.data.rows import Rows, study_terms
from bayes_mrdd.data.scored_rows import ScoredRows
from bayes_mrdd.data.sites import Sites, note_lost_sites
from bayes_mrdd.data.terms import Terms, spline_term
from bayes_mrdd.data.trend import Trend
from bayes_mrdd.data.window import centre_scores
from bayes_mrdd.designs.sharp.extrapolator import SharpExtrapolator
from bayes_mrdd.reference.calibration import for_models
from bayes_mrdd.results.checks import Check
from bayes_mrdd.study.assignment import ByCutoff, OfPeople
from bayes_mrdd.study.extrapolation_checks import Extrapolating
from bayes_mrdd.study.nesting import CONFOUNDED
from bayes_mrdd.study.rd_design import note_donut
from bayes_mrdd.study.robust import Robust
from bayes_mrdd.study.smooth_window import FAR_OUT, fence
from bayes_mrdd.study.weighting import note_calibration, weighted
from bayes_mrdd.support.errors import DataError, NeedsRows, Notes
from bayes_mrdd.support.text import count, listing

# Cutoffs that differ within sites mark cohorts if each has this many rows, on average.
_ROWS_A_COHORT = 10


@dataclass(frozen=True)
class _WithRandomCurves(Regression):
    """Penalised coefficients use up no degrees of freedom in REML, and here they are many."""

    @property
    def df(self) -> float:
        return super().df + len(self.terms.columns("bend"))


@dataclass(frozen=True)
class RowsOverAllScores(Rows):
    """`x` is the score less the mean cutoff. The last two are an `Extrapolator`'s."""

    faces_rule: np.ndarray = field(kw_only=True)
    bend: np.ndarray = field(kw_only=True)
    residual_precision: np.ndarray = field(kw_only=True)

    @cached_property
    def terms(self) -> Terms:
        lines = study_terms(self.trend, self.covariates.names, self.moderators, ())
        spline = spline_term(self.bend.shape[1], 1.0)
        return Terms.of(*lines.only("effect", "slope"), spline, *lines.without("effect", "slope"))

    def values(self, part: slice) -> dict[str, np.ndarray]:
        return super().values(part) | {"bend": self.bend[part]}

    @cached_property
    def noise_precision(self) -> np.ndarray:
        return self.residual_precision


class OverAllScores(Extrapolating, OfPeople):
    """The design's checks, and its estimates that need no model, are those `at_cutoff`."""

    def __init__(self, at_cutoff: ByCutoff) -> None:
        _refuse_options(at_cutoff)
        self.at_cutoff, notes = at_cutoff, deepcopy(at_cutoff.notes_on_reading)
        by_arm = bool(at_cutoff.design.separate_variances)
        rows, scored = _select(at_cutoff, notes)
        self.extrapolator = model = SharpExtrapolator(scored)
        precision = model.precision
        if by_arm:
            # What the arms' mean variances differ by is left to their two sigmas.
            arm = 1 * rows.treated
            precision = precision * (np.bincount(arm, 1 / precision) / np.bincount(arm))[arm]
        given = {x.name: getattr(rows, x.name) for x in fields(Rows)}
        rows = RowsOverAllScores(
            **given, faces_rule=~scored.comparison, bend=model.bend, residual_precision=precision
        )
        regression = rows.regression(by_arm=by_arm)
        regression = regression if rows.has_sites else regression.with_random()
        self.regression = _WithRandomCurves(
            **{x.name: getattr(regression, x.name) for x in fields(regression)}
        )
        kept = replace(at_cutoff.kept, selected=rows)
        super().__init__(at_cutoff.kind, at_cutoff.arguments, kept, notes)

    def roster(self) -> Roster:
        return self.at_cutoff.roster()

    def eligible(self) -> Roster:
        return self.at_cutoff.eligible()

    def analysed(self) -> Rows:
        return self.at_cutoff.analysed()

    def robust(self, moderated: bool = True) -> Robust | None:
        """Jumps at different cutoffs differ by the effect's slope too, so those give no test."""
        return None if self.extrapolator.scored.cutoffs_differ else self.at_cutoff.robust()

    def _tests(self, quick: bool) -> list[Check]:
        return self.at_cutoff._tests(quick)


def _refuse_options(study: ByCutoff) -> None:
    design = study.design
    if not study.kept.has_rows:
        raise NeedsRows(f"'extrapolation' does not work without rows. {NO_ROWS}")
    if not design.smooth:
        raise DataError(
            f"'extrapolation' fits smooth curves, and this study has order={design.order} within a "
            "bandwidth. Make it without bandwidth= and order=; or, to keep the window, with "
            "order='smooth'."
        )
    options = {
        "moderators=": design.moderators,
        "separate_slopes=False": not design.separate_slopes,
        "separate_variances='site'": study.site_noise,
    }
    for option in (option for option, used in options.items() if used):
        raise DataError(f"'extrapolation' does not work with {option}. Make the study without it.")


def _select(study: ByCutoff, notes: Notes) -> tuple[Rows, ScoredRows]:
    """The rows with a line on each side, and the same rows as an `Extrapolator` takes them."""
    design, table = study.design, study.table
    places, score, cutoff, comparison = _in_range(study, notes)
    treated = centre_scores(score, cutoff).assigned(design.rule.operator) & ~comparison
    sites, centre = table.sites.take(places), cutoff[~comparison].mean()
    note_lost_sites(table.sites, sites, "with no usable row", notes)
    blocks = _cohorts(cutoff, comparison, sites).nested_in(sites)
    covariates = encode_covariates(table.covariates, places, blocks.codes, notes)
    trend = Trend(1, True, float(score.std()))
    rows = replace(
        Rows.plain(table.outcome[places], score - centre, treated, sites, trend),
        blocks=blocks,
        covariates=_varying(covariates, blocks, notes),
        places=places,
        clusters=table.clusters and table.clusters.take(places).nested_in(blocks),
    )
    if rows.confounded:
        notes.warn(CONFOUNDED)
    if (rows := weighted(rows, table.weights, notes)).weights is not None:
        note_calibration(rows := for_models(rows, bool(design.separate_variances), False), notes)
    clusters = rows.random_clusters.codes if rows.random_clusters else None
    rule = cutoff, design.rule.operator, treated, comparison
    nesting = sites.codes, len(sites.labels), blocks.codes, clusters
    weights = rows.weights, rows.counts
    return rows, ScoredRows(rows.outcome, score, *rule, rows.covariates, *nesting, *weights)


def _in_range(study: ByCutoff, notes: Notes) -> tuple[np.ndarray, ...]:
    """The places, scores and cutoffs of the rows that are kept, and which are for comparison."""
    design, table = study.design, study.table
    places = np.sort(np.append(table.rows, table.comparison))
    score, comparison = table.running[places], np.isin(places, table.comparison)
    cutoff = np.empty(len(places))
    cutoff[~comparison] = table.cutoffs
    cutoff[comparison] = table.cutoffs.mean()
    scores, widths = centre_scores(score, cutoff), study.bandwidth
    beyond = scores.outside_donut(design.donut) | comparison
    if design.donut:
        note_donut(int((~beyond).sum()), design.donut, notes)
    if design.widths is None:
        widths = fence(table.scores.x, table.scores.assigned(design.rule.operator))
    if lost := (beyond & ~(inside := scores.within(*widths))).sum():
        where = "outside the bandwidth" if design.widths else f"far from the cutoff, {FAR_OUT}"
        notes.append(f"Dropped {count(lost, 'row')} {where}.")
    places, score, cutoff, comparison = (
        x[beyond & inside] for x in (places, score, cutoff, comparison)
    )
    if design.comparison is not None and not comparison.any():
        raise DataError(
            f"No row of the comparison group has {design.running!r} in the range of the others. "
            "Their scores must be on one scale."
        )
    own = cutoff[~comparison]
    cutoff[comparison] = own[0] + (own - own[0]).mean()
    return places, score, cutoff, comparison


def _cohorts(cutoff: np.ndarray, comparison: np.ndarray, sites: Sites) -> Sites:
    """Within a site, the comparison group has an intercept of its own, and so has each cutoff."""
    codes, values = pd.factorize(np.where(comparison, np.nan, cutoff), sort=True)
    cells = np.unique((sites.codes * len(values) + codes)[~comparison])
    by_site = len(cells) == len(np.unique(sites.codes[~comparison]))
    labels = [f"cutoff {value:.12g}" for value in values]
    if by_site or _ROWS_A_COHORT * len(cells) > (~comparison).sum():
        codes, labels = 0 * codes, ["rule"]
    groups = Sites(np.where(comparison, 0, codes + 1), pd.Index(["comparison", *labels]))
    return groups.take(np.arange(len(codes)))


def _varying(covariates: Predictors, blocks: Sites, notes: Notes) -> Predictors:
    """Less any that mark a cohort, and so say nothing beyond the intercepts."""
    first = np.unique(blocks.codes, return_index=True)[1][blocks.codes]
    varies, names = (covariates.values != covariates.values[first]).any(axis=0), covariates.names
    if not varies.all():
        absorbed = listing(name for name, kept in zip(names, varies, strict=True) if not kept)
        notes.append(f"Each cutoff's rows have an intercept, which does the work of {absorbed}.")
    kept_names = tuple(name for name, kept in zip(names, varies, strict=True) if kept)
    return Predictors(covariates.values[:, varies], kept_names)
