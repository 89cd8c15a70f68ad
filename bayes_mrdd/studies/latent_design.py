"""From the user's frame to the checked rows of a latent RD."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import Columns, complete_rows
from bayes_mrdd.data.items import read_responses
from bayes_mrdd.data.limits import check_not_an_id
from bayes_mrdd.data.predictors import Predictors, encode
from bayes_mrdd.data.products import determining, first_dependent, reduce_rows
from bayes_mrdd.data.sites import note_lost_sites, require_two_sites
from bayes_mrdd.data.window import centre_scores
from bayes_mrdd.errors import DataError, check_flag, is_number
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.notes import Notes
from bayes_mrdd.studies.cutoff_rule import CutoffRule, note_unchecked
from bayes_mrdd.text import count, listing

# An HRD arm has an intercept and a slope of its own, and the sites' scatter about that line.
_MIN_SITES_AN_ARM = 4
_FEW_SITES_AN_ARM = 10
_FEW_OUTCOMES = 100


@dataclass(frozen=True)
class LatentDesign:
    outcome: str
    items: tuple[str, ...]
    site: str
    rule: CutoffRule
    design: str
    covariates: tuple[str, ...]
    treatment: str | None
    missing_items: str
    score_effect: bool

    def __post_init__(self) -> None:
        check_flag("score_effect", self.score_effect)

    def select(self, columns: Columns, notes: Notes) -> LatentRows:
        columns.check_roles(
            outcome=[self.outcome], item=self.items, site=[self.site], covariate=self.covariates
        )
        all_sites = columns.sites(self.site)
        check_not_an_id(self.site, len(all_sites.labels), len(columns))
        given = self.rule.cutoff
        if columns.holds_dates(given) if isinstance(given, str) else not is_number(given):
            raise DataError("The score counts right answers, so the cutoff cannot be a date.")
        cutoff, absent = self.rule.cutoffs(columns), {self.site: all_sites.codes < 0}
        if isinstance(self.rule.cutoff, str):
            absent[self.rule.cutoff] = np.isnan(cutoff)
        kept = np.flatnonzero(complete_rows(absent, notes))
        sites = all_sites.take(kept)
        note_lost_sites(all_sites, sites, "with no usable row", notes)
        require_two_sites(sites)
        if np.bincount(sites.codes).max() < 2:
            raise DataError(f"Every row has its own value of {self.site!r}, so it is not a site.")
        outcome, covariates = self._outcome_and_covariates(columns, kept, notes)
        rows = LatentRows(
            responses=read_responses(columns, self.items, kept, self.missing_items, notes),
            items=self.items,
            sites=sites,
            outcome=outcome,
            covariates=covariates,
            cutoff=cutoff[kept],
            rule=self.rule.comparison,
            hierarchical=self.design == "hrd",
            score_effect=bool(self.score_effect),
            index=columns.index[kept],
            places=kept,
        )
        self._check_arms(rows, notes)
        if self.treatment is not None:
            unknown = self.rule.check_treatment(self.treatment, columns, kept, rows.treated)
            note_unchecked(self.treatment, unknown, notes)
        self._check_regression(rows)
        return rows

    def _outcome_and_covariates(
        self, columns: Columns, kept: np.ndarray, notes: Notes
    ) -> tuple[np.ndarray, Predictors]:
        outcome = columns.numbers(self.outcome)
        predictors = {name: columns.predictor(name) for name in self.covariates}
        used = {self.outcome: outcome, **predictors}
        absent = {name: np.asarray(pd.isna(column))[kept] for name, column in used.items()}
        complete = complete_rows(absent, notes, "Kept for their items only:")
        distinct = len(np.unique(outcome[kept[complete]]))
        if distinct <= min(_FEW_OUTCOMES, complete.sum() / 4):
            notes.append(
                f"Column {self.outcome!r} has only {distinct} distinct values. If it is a raw test "
                "score, or has a floor or a ceiling, it is not a straight line in ability; that "
                "gives false effects, and the checks can miss it."
            )
        encoded = encode(predictors, kept[complete], notes)
        values = np.zeros((len(kept), len(encoded.names)))
        values[complete] = encoded.values - encoded.values.mean(axis=0)
        return np.where(complete, outcome[kept], np.nan), Predictors(values, encoded.names)

    def _check_arms(self, rows: LatentRows, notes: Notes) -> None:
        site, unit = rows.sites.codes, "site" if rows.hierarchical else "row"
        if rows.hierarchical:
            self._require_one_cutoff_a_site(rows)
        scores = centre_scores(rows.running, rows.cutoff)
        self.rule.require_both_sides(scores, rows.running)
        self.rule.note_ties(int((scores.x[rows.units] == 0).sum()), notes, unit)
        if len(rows.assignment.cutoffs) > 1:
            self._require_cutoffs_in_range(rows)

        control, treated = (
            np.unique(site[rows.has_outcome & (rows.treated == arm)]) for arm in (0, 1)
        )
        found = f"Sites with an outcome: {len(treated):,} treated and {len(control):,} control"
        fewest = min(len(treated), len(control))
        if fewest < (_MIN_SITES_AN_ARM if rows.hierarchical else 2):
            needed = _MIN_SITES_AN_ARM if rows.hierarchical else 2
            raise DataError(f"{found}. {self.design.upper()} needs at least {needed} in each arm.")
        if rows.hierarchical and fewest < _FEW_SITES_AN_ARM:
            notes.warn(f"{found}. With under {_FEW_SITES_AN_ARM} in an arm, the curve is rough.")
        one_sided = np.setdiff1d(np.arange(len(rows.sizes)), np.intersect1d(control, treated))
        if not rows.hierarchical and len(one_sided):
            notes.append(
                f"No outcomes in one arm, in {count(len(one_sided), 'site')}: "
                f"{listing(rows.sites.labels[one_sided], None)}. The effect there is predicted "
                "from the site's ability and the other sites."
            )

    def _require_one_cutoff_a_site(self, rows: LatentRows) -> None:
        site = rows.sites.codes
        varying = np.unique(site[rows.cutoff != rows.cutoff[rows.units][site]])
        if len(varying):
            raise DataError(
                f"In HRD a site has one cutoff, but {self.rule.cutoff!r} varies within "
                f"{listing(rows.sites.labels[varying])}."
            )

    def _require_cutoffs_in_range(self, rows: LatentRows) -> None:
        """Every cutoff has an effect to report, so each must be able to treat some and not all."""
        cutoffs = rows.assignment.cutoffs
        ends = [
            centre_scores(0 * cutoffs + end, cutoffs).assigned(rows.rule)
            for end in (0, len(self.items))
        ]
        if (ends[0] == ends[1]).any():
            raise DataError(
                f"Column {self.rule.cutoff!r} has cutoffs that would treat everybody or nobody, "
                f"with {len(self.items)} items: {listing(cutoffs[ends[0] == ends[1]])}."
            )

    def _check_regression(self, rows: LatentRows) -> None:
        used, names = (
            rows.has_outcome,
            ("assignment", "the score", *rows.covariates.names, self.outcome),
        )
        columns = [rows.treated, rows.score, rows.covariates.values, rows.outcome]
        gram = reduce_rows(np.column_stack(columns)[used], np.zeros(used.sum(), int)).gram[0]
        dependent = first_dependent(gram)
        if dependent == 1:
            raise DataError("The people with an outcome have only one score in each arm.")
        if dependent is not None:
            cause = "is constant"
            if gram[dependent, dependent] > 0:
                cause = "follows exactly from "
                cause += listing((names[k] for k in determining(gram, dependent)), None)
            raise DataError(f"Column {names[dependent]!r} {cause}, so it cannot be used.")
