"""What a sharp and a fuzzy RD share: finding the window, and checking it."""

from typing import Any, ClassVar

from bayes_mrdd.checks.table import Check
from bayes_mrdd.notes import Notes
from bayes_mrdd.studies.arguments import Arguments
from bayes_mrdd.studies.base import FitT, Study
from bayes_mrdd.studies.rd_checks import rd_checks
from bayes_mrdd.studies.rd_design import RDDesign
from bayes_mrdd.studies.rowless.selection import is_rowless, select_cells
from bayes_mrdd.studies.rowless.tally import fixed_widths


class RDStudy(Study[FitT]):
    _DESIGN: ClassVar = RDDesign

    def _select(self, data: Any, arguments: Arguments) -> Notes:
        self._arguments, self._design, notes = arguments, RDDesign.read(arguments), Notes()
        if is_rowless(data):
            self.bandwidth = fixed_widths(self._design)
            self._kept = select_cells(data, type(self).__name__, self._design, arguments, notes)
        else:
            self._table, self._kept, self.bandwidth = self._design.select(
                self._open(data, notes), notes
            )
        return notes

    def _design_checks(self) -> list[Check]:
        if not self._has_rows:
            return super()._design_checks()
        own = rd_checks(self._design, self._table, self._rows, self.bandwidth)
        return own + super()._design_checks()
