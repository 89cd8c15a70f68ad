"""The rule that assigns by a cutoff, and checks of the data against it."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.columns import Columns
from bayes_mrdd.data.window import Scores
from bayes_mrdd.errors import DataError, is_number
from bayes_mrdd.notes import Notes
from bayes_mrdd.text import count


@dataclass(frozen=True)
class CutoffRule:
    """``score <comparison> cutoff``.

    Attributes
    ----------
    score
        The running variable, as sentences name it.
    if_broken
        What to tell a user whose record of treatment does not follow the rule.
    """

    score: str
    comparison: str
    cutoff: float | str
    if_broken: str

    def __post_init__(self) -> None:
        if not isinstance(self.cutoff, str) and not (
            is_number(self.cutoff) and math.isfinite(self.cutoff)
        ):
            raise DataError(f"cutoff must be a number or a column's name, not {self.cutoff!r}.")

    def __str__(self) -> str:
        cutoff = repr(self.cutoff) if isinstance(self.cutoff, str) else f"{self.cutoff:.12g}"
        return f"{self.score} {self.comparison} {cutoff}"

    def cutoffs(self, columns: Columns) -> np.ndarray:
        if isinstance(self.cutoff, str):
            taken = columns.taken.get(self.cutoff)
            return taken if isinstance(taken, np.ndarray) else columns.numbers(self.cutoff)
        return np.full(len(columns), float(self.cutoff))

    def require_both_sides(self, scores: Scores, running: np.ndarray) -> None:
        treated = scores.assigned(self.comparison)
        if treated.all() or not treated.any():
            raise self.one_sided(bool(treated.all()), running.min(), running.max())

    def one_sided(self, treated: bool, low: float, high: float) -> DataError:
        return DataError(
            f"{'Every' if treated else 'No'} row has {self}: the scores run from {low:.12g} to "
            f"{high:.12g}. The cutoff must lie within them; check it and its units."
        )

    def note_ties(self, ties: int, notes: Notes, unit: str = "row") -> None:
        if ties:
            arm = "treated" if self.comparison.endswith("=") else "control"
            notes.append(f"Exactly at the cutoff, and so counted as {arm}: {count(ties, unit)}.")

    def check_treatment(
        self, name: str, columns: Columns, rows: np.ndarray, treated: np.ndarray
    ) -> int:
        """Returns the number of these rows that have no record."""
        recorded = columns.binary(name)[rows]
        unknown = np.isnan(recorded)
        wrong = np.zeros(len(columns), dtype=bool)
        wrong[rows] = ~unknown & (recorded != treated)
        if wrong.any():
            raise DataError(
                f"Column {name!r} breaks the rule {self} in {wrong.sum():,} of the rows used: "
                f"{columns.faults(name, wrong)}. Check the cutoff and treated=. {self.if_broken}"
            )
        return int(unknown.sum())


def note_unchecked(name: str, unknown: int, notes: Notes) -> None:
    if unknown:
        notes.append(
            f"Column {name!r} is missing in {unknown:,} of the rows used, "
            "where the rule could not be checked."
        )
