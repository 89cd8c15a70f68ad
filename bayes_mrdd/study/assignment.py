"""Studies that assign by a cutoff, and studies that assign by a lottery."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.roster import Roster
from bayes_mrdd.reference.intervals import Interval
from bayes_mrdd.reference.least_squares import KERNELS
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.checks import Check, Remedies
from bayes_mrdd.results.estimate import MixedEstimate
from bayes_mrdd.results.style import local_label
from bayes_mrdd.sampling.priors import FAMILIES
from bayes_mrdd.study import peer, pooling
from bayes_mrdd.study.arguments import Arguments, open_columns
from bayes_mrdd.study.attrition import attrition_at_cutoff, trial_attrition
from bayes_mrdd.study.base import FitT, Study
from bayes_mrdd.study.checks import trial_balance
from bayes_mrdd.study.rd_checks import bend_check, rd_checks
from bayes_mrdd.study.rd_design import RDDesign
from bayes_mrdd.study.remarks import with_notes
from bayes_mrdd.study.remedies import remedies_for
from bayes_mrdd.study.robust import Robust
from bayes_mrdd.study.rowless.selection import is_rowless, select_cells
from bayes_mrdd.study.rowless.tally import fixed_widths
from bayes_mrdd.study.shared_scores import has_group_scores
from bayes_mrdd.study.trial_design import TrialDesign
from bayes_mrdd.support.errors import DataError, Notes, needs_sites

if TYPE_CHECKING:
    from bayes_mrdd.sampling.model import Model


class AssignedStudy(Study[FitT]):
    """One of the four designs whose rows have an assignment, and so a robust estimate."""

    # The reference that needs no model of the noise in a study without sites.
    _ROBUST_POOLED: ClassVar[str]
    _WITHOUT_TAKEUP: ClassVar[str]

    def _note_variances(self, notes: Notes, *allowed: bool) -> None:
        """Check `separate_variances`, which is "site" or one of the `allowed` flags."""
        given = self._arguments["separate_variances"]
        if isinstance(given, bool | np.bool_) and given in allowed:
            return
        if not isinstance(given, str) or given != "site":
            choices = ", ".join(map(str, allowed))
            raise DataError(f"separate_variances must be {choices} or 'site', not {given!r}.")
        if not self._kept.selected.has_sites:
            raise needs_sites("separate_variances='site'")
        notes.append(
            "Only the Bayesian fits give each site a residual variance. Of the references, "
            "'moments' allows for noisy sites."
        )

    def _robust(self, moderated: bool = True) -> Robust:
        key = moderated and bool(self._kept.selected.moderators.names)
        if key not in self._robust_by_moderation:
            self._robust_by_moderation[key] = Robust(self._kept, key)
        return self._robust_by_moderation[key]

    @cached_property
    def _robust_by_moderation(self) -> dict[bool, Robust]:
        return {}

    def _moments(self) -> tuple[Sample, Solution, Interval | None]:
        """The parts of ``reference("moments")``."""
        if not self._has_sites:
            raise needs_sites("The reference 'moments'", f"Use {self._ROBUST_POOLED!r}.")
        moments = self._robust().require()
        sample = self._sample("moments")
        if moments.yardstick.test is None:
            sample = with_notes(sample, f"There is no effect_sd. {self._robust().why_not}")
        return sample, moments.solution, moments.yardstick.test

    def _remedies(self, model: "Model") -> Remedies:
        classical = "moments" if self._has_sites else self._ROBUST_POOLED
        variances, options = self._arguments.get("separate_variances", True), set()
        if variances != "site" and model.name != "meta":
            options = {*FAMILIES, *["site"] * self._has_sites, *["arms"] * (not variances)}
        simpler = self._WITHOUT_TAKEUP if self._rows.takeup.names else ""
        classical *= self._robust().moments is not None
        return remedies_for(self._rows.outcome, classical, model.noise, options, simpler)


class RDStudy(AssignedStudy[FitT]):
    _DESIGN: ClassVar = RDDesign
    _WITHOUT_TAKEUP = "SharpRD"

    def _select(self, data: Any, arguments: Arguments) -> Notes:
        self._arguments, self._design, notes = arguments, RDDesign.read(arguments), Notes()
        self._notes = notes
        if is_rowless(data):
            self.bandwidth = fixed_widths(self._design)
            self._kept = select_cells(data, type(self).__name__, self._design, arguments, notes)
        else:
            columns = open_columns(data, arguments, notes)
            self._table, rows, self.bandwidth = self._design.select(columns, notes)
            self._kept = Kept(rows, columns.taken, columns.index)
            self._grouped = not self._design.clusters_by_score and (
                bool(rows.clusters) or has_group_scores(rows, self._design.running, notes)
            )
        return notes

    def _design_checks(self, quick: bool) -> list[Check]:
        if not self._kept.has_rows:
            return super()._design_checks(quick)
        own = rd_checks(self._design, self._table, self._rows, self.bandwidth, self._grouped, quick)
        scores = (self._table.everyone or self._table).scores
        inside = scores.within(*self.bandwidth) & scores.outside_donut(self._design.donut)
        lost = attrition_at_cutoff(
            self._roster().take(inside), self._rows.terms, self._design.smooth
        )
        return [*own, *self._shape_checks, lost, *super()._design_checks(quick)]

    def _roster(self) -> Roster:
        return self._table.roster(self._design.rule.comparison)

    @cached_property
    def _shape_checks(self) -> tuple[Check, ...]:
        if self._design.smooth or not self._kept.has_rows:
            return ()
        return (bend_check(self._rows, local_label(self._outcome, self._design.takeup)),)

    def _kernels(self) -> tuple[str, ...]:
        """A smooth curve has its own way of leaning on the rows near the cutoff."""
        return tuple(KERNELS)[: 1 if self._design.smooth else None]

    def _rdrobust(self) -> MixedEstimate:
        rows = self._rows
        found = peer.estimate(self._design.sample(self._table), rows.has_sites)
        sample = Sample(
            f"{self._design.outcome!r} where {self._design.rule}: {found.description}",
            found.n,
            pd.DataFrame({"n": [found.n], "raw": np.nan, "raw_se": np.nan}),
            (),
            found.notes,
            None,
            pooling.a_tenth(rows.outcome.std()),
            self._outcome,
        )
        return MixedEstimate("rdrobust", found.estimator, sample, found.solution, None)


class TrialStudy(AssignedStudy[FitT]):
    _DESIGN: ClassVar = TrialDesign
    _WITHOUT_TAKEUP = "Trial"

    def _select(self, data: Any, arguments: Arguments) -> Notes:
        self._arguments, self._design, notes = arguments, TrialDesign.read(arguments), Notes()
        self._notes = notes
        if is_rowless(data):
            self._kept = select_cells(data, type(self).__name__, self._design, arguments, notes)
        else:
            columns = open_columns(data, arguments, notes)
            self._kept = Kept(self._design.select(columns, notes), columns.taken, columns.index)
        return notes

    def _design_checks(self, quick: bool) -> list[Check]:
        if not self._kept.has_rows:
            return super()._design_checks(quick)
        lost = trial_attrition(self._roster(), self._outcome)
        return [trial_balance(self._rows), lost, *super()._design_checks(quick)]

    def _roster(self) -> Roster:
        return self._design.roster(self._kept.columns)
