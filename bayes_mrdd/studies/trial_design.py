"""From the user's frame to the checked rows of a trial."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import Columns, complete_rows
from bayes_mrdd.data.notes import Notes
from bayes_mrdd.data.predictors import encode, site_moderators, stack
from bayes_mrdd.data.sites import in_both_arms, note_lost_sites, read_sites, require_two_sites
from bayes_mrdd.data.trial_rows import TrialRows
from bayes_mrdd.errors import DataError
from bayes_mrdd.text import listing


@dataclass(frozen=True)
class TrialDesign:
    outcome: str
    assigned: str
    site: str
    covariates: tuple[str, ...]
    moderators: tuple[str, ...]
    takeup: tuple[str, ...] = ()

    def select(self, columns: Columns, notes: Notes) -> TrialRows:
        """The complete rows of the sites that have both arms."""
        roles = {"site": [self.site], "covariate": self.covariates, "moderator": self.moderators}
        # Checked apart, since assignment may stand among the kinds of take-up.
        columns.check_roles(outcome=[self.outcome], assigned=[self.assigned], **roles)
        columns.check_roles(outcome=[self.outcome], takeup=self.takeup, **roles)
        outcome, assigned = columns.numbers(self.outcome), columns.binary(self.assigned)
        takeup = {name: columns.numbers(name) for name in self.takeup}
        covariates = {name: columns.predictor(name) for name in self.covariates}
        moderators = {name: columns.predictor(name) for name in self.moderators}
        all_sites = read_sites(columns.labels(self.site), columns.from_file, notes)
        used = {
            self.outcome: outcome,
            self.assigned: assigned,
            **takeup,
            **covariates,
            **moderators,
        }

        absent = {name: np.asarray(pd.isna(column)) for name, column in used.items()}
        rows = np.flatnonzero(complete_rows({**absent, self.site: all_sites.codes < 0}, notes))
        if np.ptp(assigned[rows]) == 0:
            raise DataError(
                f"Column {self.assigned!r} is {assigned[rows[0]]:g} in every complete row. "
                "A trial needs both arms."
            )
        sites = all_sites.take(rows)
        note_lost_sites(all_sites, sites, "with no complete row", notes)
        require_two_sites(sites)
        rows = rows[in_both_arms(sites, assigned[rows] == 1, notes)]
        sites = all_sites.take(rows)
        return TrialRows(
            outcome=outcome[rows],
            treated=assigned[rows] == 1,
            sites=sites,
            covariates=encode(covariates, rows, notes),
            moderators=site_moderators(moderators, rows, sites, notes),
            takeup=stack(takeup, rows),
        )

    def describe(self, kind: str) -> str:
        """The design in words, starting with `kind`, such as "Trial of 'y'"."""
        adjusted = f", adjusted for {listing(self.covariates, None)}" if self.covariates else ""
        return f"{kind}, assigned by {self.assigned!r}{adjusted}"
