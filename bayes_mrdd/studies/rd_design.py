"""From the user's frame to the checked rows of a regression discontinuity."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.data.bandwidth import cross_validated_bandwidth
from bayes_mrdd.data.columns import Columns, complete_rows
from bayes_mrdd.data.notes import Notes
from bayes_mrdd.data.predictors import encode, site_moderators, stack
from bayes_mrdd.data.rd_rows import RDLabels, RDRows, ScoreTerms
from bayes_mrdd.data.sites import in_both_arms, note_lost_sites, read_sites, require_two_sites
from bayes_mrdd.data.window import Scores, centre_scores
from bayes_mrdd.errors import DataError, check_flag, is_number
from bayes_mrdd.studies.cutoff_rule import CutoffRule
from bayes_mrdd.text import count, listing

_FEW_SCORES = 5


@dataclass(frozen=True)
class RDDesign:
    """The columns and the rule. `widths` is (below, above), or None to cross-validate."""

    outcome: str
    running: str
    site: str
    rule: CutoffRule
    widths: tuple[float, float] | None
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

    def select(self, columns: Columns, notes: Notes) -> tuple[RDRows, tuple[float, float]]:
        """The complete rows in the window, and the window's widths.

        With take-up, only sites that have rows on both sides are kept.
        """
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
        reach = float(np.abs(scores.x).max())

        beyond_donut = scores.outside_donut(self.donut)
        if self.donut:
            dropped = count((~beyond_donut).sum(), "row")
            notes.append(f"Dropped {dropped} in the donut, within {self.donut:g} of the cutoff.")
            rows, scores = rows[beyond_donut], scores.take(beyond_donut)
            self._require_rows(scores, f"outside the donut of {self.donut:g}. Shrink the donut")

        widths = self.widths
        if widths is None:
            width = cross_validated_bandwidth(
                scores.x,
                scores.assigned(self.rule.comparison),
                outcome[rows],
                all_sites.take(rows).codes,
                encode(covariates, rows, Notes()).values,
            )
            widths = width, width
            notes.append(
                f"Cross-validation chose the bandwidth {width:.4g}. The intervals do not allow "
                "for this choice; try narrower ones too."
            )
        inside = scores.within(*widths)
        if not inside.all():
            notes.append(f"Dropped {count((~inside).sum(), 'row')} outside the bandwidth.")
        rows, scores = rows[inside], scores.take(inside)
        self._require_rows(scores, "inside the bandwidth. Widen it")

        sites, treated = all_sites.take(rows), scores.assigned(self.rule.comparison)
        note_lost_sites(all_sites, sites, "with no usable row in the window", notes)
        require_two_sites(sites)
        if takeup:
            kept = in_both_arms(sites, treated, notes)
            rows, scores, treated = rows[kept], scores.take(kept), treated[kept]
            sites = all_sites.take(rows)
        self._check_scores(scores, treated, notes)
        if self.treatment is not None:
            self.rule.check_treatment(self.treatment, columns, rows, treated, notes)
        selected = RDRows(
            outcome=outcome[rows],
            x=scores.x,
            treated=treated,
            sites=sites,
            covariates=encode(covariates, rows, notes),
            moderators=site_moderators(moderators, rows, sites, notes),
            # A bandwidth far wider than the data would make the slopes' priors far too tight.
            terms=ScoreTerms(int(self.order), bool(self.separate_slopes), min(max(widths), reach)),
            takeup=stack(takeup, rows),
        )
        return selected, widths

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
        if min(distinct) < _FEW_SCORES:
            notes.warn(f"{found}, so the effect rests heavily on the shape of the fitted lines.")
