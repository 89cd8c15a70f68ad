"""From the user's frame to the checked rows of a trial."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import Columns, complete_rows
from bayes_mrdd.data.notes import Notes
from bayes_mrdd.data.predictors import encode, site_moderators, stack
from bayes_mrdd.data.sites import in_both_arms, nest, note_lost_sites, read_sites, require_two_sites
from bayes_mrdd.data.trial_rows import TrialRows
from bayes_mrdd.errors import DataError, check_flag
from bayes_mrdd.text import listing

_SIZE = "site size"


@dataclass(frozen=True)
class TrialDesign:
    outcome: str
    assigned: str
    site: str
    covariates: tuple[str, ...]
    moderators: tuple[str, ...]
    takeup: tuple[str, ...] = ()
    block: str | None = None
    size_moderator: bool = False

    def __post_init__(self) -> None:
        check_flag("size_moderator", self.size_moderator)
        if self.size_moderator and _SIZE in self.moderators:
            raise DataError(f"size_moderator=True adds {_SIZE!r}, which is a moderator already.")

    def select(self, columns: Columns, notes: Notes) -> TrialRows:
        """The complete rows of the blocks that have both arms."""
        roles = {"site": [self.site], "covariate": self.covariates, "moderator": self.moderators}
        roles["block"] = [] if self.block is None else [self.block]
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
        absent[self.site], all_blocks = all_sites.codes < 0, None
        if self.block is not None:
            all_blocks = read_sites(columns.labels(self.block), columns.from_file, notes, "blocks")
            absent[self.block] = all_blocks.codes < 0
        rows = np.flatnonzero(complete_rows(absent, notes))
        if np.ptp(assigned[rows]) == 0:
            raise DataError(
                f"Column {self.assigned!r} is {assigned[rows[0]]:g} in every complete row. "
                "A trial needs both arms."
            )
        sites = all_sites.take(rows)
        note_lost_sites(all_sites, sites, "with no complete row", notes)
        require_two_sites(sites)
        blocks = nest(all_blocks.take(rows), sites) if all_blocks else sites
        kept = in_both_arms(blocks, assigned[rows] == 1, notes, "block" if all_blocks else "site")
        if all_blocks:
            note_lost_sites(sites, sites.take(kept), "with no block that has both arms", notes)
        rows, sites, blocks = rows[kept], sites.take(kept), blocks.take(kept)
        require_two_sites(sites)
        if self.size_moderator:
            moderators[_SIZE] = np.zeros(len(columns))
            moderators[_SIZE][rows] = np.bincount(sites.codes)[sites.codes]
        return TrialRows(
            outcome=outcome[rows],
            treated=assigned[rows] == 1,
            sites=sites,
            blocks=blocks,
            covariates=encode(covariates, rows, notes),
            moderators=site_moderators(moderators, rows, sites, notes),
            takeup=stack(takeup, rows),
        )

    def describe(self, kind: str) -> str:
        """The design in words, starting with `kind`, such as "Trial of 'y'"."""
        adjusted = f", adjusted for {listing(self.covariates, None)}" if self.covariates else ""
        return f"{kind}, assigned by {self.assigned!r}{adjusted}"
