"""From the user's frame to the checked rows of a regression discontinuity."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.checks.rd import FEW_SCORES
from bayes_mrdd.data.bandwidth import cross_validated_bandwidth, mse_bandwidth
from bayes_mrdd.data.columns import Columns, complete_rows
from bayes_mrdd.data.notes import Notes
from bayes_mrdd.data.predictors import Predictor, encode, site_moderators, stack
from bayes_mrdd.data.rd_rows import RDLabels, RDRows, ScoreTerms
from bayes_mrdd.data.sites import (
    Sites,
    in_both_arms,
    note_lost_sites,
    read_sites,
    require_two_sites,
)
from bayes_mrdd.data.window import Scores, centre_scores
from bayes_mrdd.errors import DataError, check_flag, is_number
from bayes_mrdd.studies.cutoff_rule import CutoffRule
from bayes_mrdd.text import count, listing


@dataclass(frozen=True)
class RDTable:
    """The complete rows, whatever their scores. `rows` are their places in the other columns."""

    rows: np.ndarray
    scores: Scores
    outcome: np.ndarray
    sites: Sites
    takeup: dict[str, np.ndarray]
    covariates: dict[str, Predictor]
    moderators: dict[str, Predictor]


@dataclass(frozen=True)
class RDDesign:
    """The columns and the rule. `widths` is (below, above), or how to choose them."""

    outcome: str
    running: str
    site: str
    rule: CutoffRule
    widths: tuple[float, float] | str
    covariates: tuple[str, ...]
    moderators: tuple[str, ...]
    treatment: str | None
    order: int
    separate_slopes: bool
    donut: float
    takeup: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise DataError(f"order must be 1 (lines) or 2 (quadratics), not {self.order!r}.")
        check_flag("separate_slopes", self.separate_slopes)
        if not (is_number(self.donut) and 0 <= self.donut < math.inf):
            raise DataError(f"donut must be zero or a positive number, not {self.donut!r}.")

    def select(self, columns: Columns, notes: Notes) -> tuple[RDTable, RDRows, tuple[float, float]]:
        """All the complete rows, those in the window, and the window's widths."""
        table = self._read(columns, notes)
        widths = self._choose(table, notes) if isinstance(self.widths, str) else self.widths
        return table, self.window(table, widths, self.donut, notes, columns), widths

    def _read(self, columns: Columns, notes: Notes) -> RDTable:
        columns.check_roles(
            outcome=[self.outcome],
            running=[self.running],
            site=[self.site],
            takeup=self.takeup,
            covariate=self.covariates,
            moderator=self.moderators,
        )
        outcome, running = columns.numbers(self.outcome), columns.numbers(self.running)
        takeup = {name: columns.numbers(name) for name in self.takeup}
        covariates = {name: columns.predictor(name) for name in self.covariates}
        moderators = {name: columns.predictor(name) for name in self.moderators}
        all_sites = read_sites(columns.labels(self.site), columns.from_file, notes)
        used = {self.outcome: outcome, self.running: running, **takeup, **covariates, **moderators}
        cutoff = self.rule.cutoffs(columns)
        if isinstance(self.rule.cutoff, str):
            used[self.rule.cutoff] = cutoff

        absent = {name: np.asarray(pd.isna(column)) for name, column in used.items()}
        rows = np.flatnonzero(complete_rows({**absent, self.site: all_sites.codes < 0}, notes))
        scores = centre_scores(running[rows], cutoff[rows])
        self.rule.require_both_sides(scores, running[rows])
        return RDTable(rows, scores, outcome, all_sites, takeup, covariates, moderators)

    def _choose(self, table: RDTable, notes: Notes) -> tuple[float, float]:
        rows, scores = self._beyond_donut(table, self.donut, Notes())
        x, treated, outcome = scores.x, scores.assigned(self.rule.comparison), table.outcome[rows]
        covariates = encode(table.covariates, rows, Notes()).values
        if self.widths == "cv":
            site, chooser = table.sites.take(rows).codes, "Cross-validation"
            width = cross_validated_bandwidth(x, treated, outcome, site, covariates)
        else:
            takeup, chooser = stack(table.takeup, rows).values, "rdrobust"
            width = mse_bandwidth(x, treated, outcome, covariates, takeup, self.order)
        notes.append(
            f"{chooser} chose the bandwidth {width:.4g}. The intervals do not allow "
            "for this choice; try narrower ones too."
        )
        return width, width

    def _beyond_donut(
        self, table: RDTable, donut: float, notes: Notes
    ) -> tuple[np.ndarray, Scores]:
        if not donut:
            return table.rows, table.scores
        beyond = table.scores.outside_donut(donut)
        dropped, scores = count((~beyond).sum(), "row"), table.scores.take(beyond)
        notes.append(f"Dropped {dropped} in the donut, within {donut:g} of the cutoff.")
        self._require_rows(scores, f"outside the donut of {donut:g}. Shrink the donut")
        return table.rows[beyond], scores

    def window(
        self,
        table: RDTable,
        widths: tuple[float, float],
        donut: float,
        notes: Notes,
        columns: Columns | None = None,
    ) -> RDRows:
        """With take-up, only sites that have rows on both sides are kept.

        Given the `columns`, any record of treatment is checked against the rule.
        """
        rows, scores = self._beyond_donut(table, donut, notes)
        inside = scores.within(*widths)
        if not inside.all():
            notes.append(f"Dropped {count((~inside).sum(), 'row')} outside the bandwidth.")
        rows, scores = rows[inside], scores.take(inside)
        self._require_rows(scores, "inside the bandwidth. Widen it")

        sites, treated = table.sites.take(rows), scores.assigned(self.rule.comparison)
        note_lost_sites(table.sites, sites, "with no usable row in the window", notes)
        require_two_sites(sites)
        if self.takeup:
            kept = in_both_arms(sites, treated, notes)
            rows, scores, treated = rows[kept], scores.take(kept), treated[kept]
            sites = table.sites.take(rows)
        self._check_scores(scores, treated, notes)
        if self.treatment is not None and columns is not None:
            self.rule.check_treatment(self.treatment, columns, rows, treated, notes)
        # A bandwidth far wider than the data would make the slopes' priors far too tight.
        unit = min(max(widths), float(np.abs(table.scores.x).max()))
        return RDRows(
            outcome=table.outcome[rows],
            x=scores.x,
            treated=treated,
            sites=sites,
            covariates=encode(table.covariates, rows, notes),
            moderators=site_moderators(table.moderators, rows, sites, notes),
            terms=ScoreTerms(int(self.order), bool(self.separate_slopes), unit),
            takeup=stack(table.takeup, rows),
        )

    def describe(self, kind: str, widths: tuple[float, float]) -> str:
        """The design in words, starting with `kind`, such as "Sharp RD of 'y', treated"."""
        below, above = widths
        parts = [
            f"{kind} where {self.rule}",
            f"bandwidth {below:.4g}" + ("" if below == above else f" below and {above:.4g} above"),
            "quadratic" if self.order == 2 else "",
            "" if self.separate_slopes else "the same slopes on both sides",
            f"adjusted for {listing(self.covariates, None)}" if self.covariates else "",
        ]
        return ", ".join(filter(None, parts))

    @property
    def labels(self) -> RDLabels:
        cutoff = None if isinstance(self.rule.cutoff, str) else self.rule.cutoff
        return RDLabels(self.outcome, self.running, cutoff)

    def _require_rows(self, scores: Scores, where: str) -> None:
        treated = scores.assigned(self.rule.comparison)
        if treated.all() or not treated.any():
            raise DataError(
                f"Only {treated.sum():,} treated and {(~treated).sum():,} control rows have "
                f"{self.running!r} {where}: both sides need rows."
            )

    def _check_scores(self, scores: Scores, treated: np.ndarray, notes: Notes) -> None:
        self.rule.note_ties(scores, notes)
        distinct = scores.take(treated).distinct(), scores.take(~treated).distinct()
        found = (
            f"Column {self.running!r} has {count(distinct[0], 'distinct value')} on the treated "
            f"side of the window and {distinct[1]:,} on the control side"
        )
        if (min if self.separate_slopes else max)(distinct) <= self.order:
            raise DataError(
                f"{found}, too few to tell the slopes from the effect. Widen the bandwidth."
            )
        if min(distinct) < FEW_SCORES:
            notes.warn(f"{found}, so the effect rests heavily on the shape of the fitted lines.")
