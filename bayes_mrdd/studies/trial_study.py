"""What trials with and without noncompliance share: finding the blocks, and checking them."""

from typing import Any, ClassVar

from bayes_mrdd.checks.design import trial_balance
from bayes_mrdd.checks.table import Check
from bayes_mrdd.notes import Notes
from bayes_mrdd.studies.arguments import Arguments
from bayes_mrdd.studies.base import FitT, Study
from bayes_mrdd.studies.rowless.selection import is_rowless, select_cells
from bayes_mrdd.studies.trial_design import TrialDesign


class TrialStudy(Study[FitT]):
    _DESIGN: ClassVar = TrialDesign

    def _select(self, data: Any, arguments: Arguments) -> Notes:
        self._arguments, self._design, notes = arguments, TrialDesign.read(arguments), Notes()
        if is_rowless(data):
            self._kept = select_cells(data, type(self).__name__, self._design, arguments, notes)
        else:
            self._kept = self._design.select(self._open(data, notes), notes)
        return notes

    def _design_checks(self) -> list[Check]:
        own = [trial_balance(self._rows)] if self._has_rows else []
        return own + super()._design_checks()
