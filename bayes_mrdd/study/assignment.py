"""Studies that assign by a cutoff, and studies that assign by a lottery."""

from typing import Any, ClassVar

from bayes_mrdd.data.kept import Kept
from bayes_mrdd.results.checks import Check
from bayes_mrdd.study.arguments import Arguments, open_columns
from bayes_mrdd.study.base import FitT, Study
from bayes_mrdd.study.checks import trial_balance
from bayes_mrdd.study.rd_checks import rd_checks
from bayes_mrdd.study.rd_design import RDDesign
from bayes_mrdd.study.rowless.selection import is_rowless, select_cells
from bayes_mrdd.study.rowless.tally import fixed_widths
from bayes_mrdd.study.shared_scores import has_group_scores
from bayes_mrdd.study.trial_design import TrialDesign
from bayes_mrdd.support.errors import Notes


class RDStudy(Study[FitT]):
    _DESIGN: ClassVar = RDDesign

    def _select(self, data: Any, arguments: Arguments) -> Notes:
        self._arguments, self._design, notes = arguments, RDDesign.read(arguments), Notes()
        if is_rowless(data):
            self.bandwidth = fixed_widths(self._design)
            self._kept = select_cells(data, type(self).__name__, self._design, arguments, notes)
        else:
            columns = open_columns(data, arguments, notes)
            self._table, rows, self.bandwidth = self._design.select(columns, notes)
            self._kept = Kept(rows, columns.taken, columns.index)
            self._grouped = bool(rows.clusters) or has_group_scores(
                rows, self._design.running, notes
            )
        return notes

    def _design_checks(self) -> list[Check]:
        if not self._kept.has_rows:
            return super()._design_checks()
        own = rd_checks(self._design, self._table, self._rows, self.bandwidth, self._grouped)
        return own + super()._design_checks()


class TrialStudy(Study[FitT]):
    _DESIGN: ClassVar = TrialDesign

    def _select(self, data: Any, arguments: Arguments) -> Notes:
        self._arguments, self._design, notes = arguments, TrialDesign.read(arguments), Notes()
        if is_rowless(data):
            self._kept = select_cells(data, type(self).__name__, self._design, arguments, notes)
        else:
            columns = open_columns(data, arguments, notes)
            self._kept = Kept(self._design.select(columns, notes), columns.taken, columns.index)
        return notes

    def _design_checks(self) -> list[Check]:
        own = [trial_balance(self._rows)] if self._kept.has_rows else []
        return own + super()._design_checks()
