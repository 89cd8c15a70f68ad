"""Which side of the cutoff a score lies on, and whether it is in the window."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from bayes_mrdd.support.errors import DataError, check_choice, is_number

FEW_SCORES = 5
RULE_WORDS = {"below": "<", "at-or-below": "<=", "above": ">", "at-or-above": ">="}

Width = float | timedelta
Bandwidth = Width | tuple[Width, Width] | str


@dataclass(frozen=True)
class Scores:
    """Scores minus the cutoff, and how far rounding may have moved each one."""

    x: np.ndarray
    slack: np.ndarray

    def take(self, rows: np.ndarray) -> "Scores":
        return Scores(self.x[rows], self.slack[rows])

    def assigned(self, rule: str) -> np.ndarray:
        beyond = self.x < 0 if rule.startswith("<") else self.x > 0
        return beyond | (self.x == 0) if rule.endswith("=") else beyond

    def within(self, below: float, above: float) -> np.ndarray:
        """Strictly inside the window: a score on the edge, to within rounding, is out."""
        return (self.x - self.slack > -below) & (self.x + self.slack < above)

    def outside_donut(self, donut: float) -> np.ndarray:
        return np.abs(self.x) + self.slack >= donut

    def distinct(self) -> int:
        """The number of scores that differ by more than rounding."""
        if len(self.x) == 0:
            return 0
        return 1 + int((np.diff(np.sort(self.x)) > 2 * self.slack.max()).sum())


def centre_scores(running: np.ndarray, cutoff: np.ndarray | float) -> Scores:
    """Subtract the cutoff. A difference that is only rounding becomes exactly zero."""
    x = running - cutoff
    slack = _storage_error(running) + _storage_error(np.asarray(cutoff))
    return Scores(np.where(np.abs(x) <= slack, 0.0, x), slack)


def _storage_error(values: np.ndarray) -> np.ndarray:
    """How far each stored value may lie from the decimal that it stands for.

    Single precision is told from the values, not the dtype, as it is often cast up on the way
    to us. Whole numbers and short binary fractions are exact in either precision.
    """
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    exact = np.array_equal(np.round(values * 256), values * 256)
    error = 2 * np.spacing(np.abs(values))
    if np.array_equal(single, values) and not exact:
        return error + np.spacing(np.abs(single)).astype(float) / 2
    return error


def tie_above(x: np.ndarray, treated: np.ndarray) -> int:
    """1 or -1, to multiply x by for a package that counts a tie as above the cutoff."""
    ties, highest = treated[x == 0], np.argmax(x)
    return -1 if len(ties) and (ties[0] != treated[highest] or x[highest] == 0) else 1


def read_rule(treated: str) -> str:
    check_choice("treated", treated, [*RULE_WORDS.values(), *RULE_WORDS])
    return RULE_WORDS.get(treated, treated)


def read_bandwidth(bandwidth: Any) -> tuple[float, float] | str | None:
    """The window's (below, above) widths, the name of a way to choose them, or None."""
    if bandwidth is None or (isinstance(bandwidth, str) and bandwidth in ("cv", "mse")):
        return bandwidth
    pair: list[Any] = list(bandwidth) if isinstance(bandwidth, tuple | list) else [bandwidth] * 2
    widths = [float(width) if is_number(width) else math.nan for width in pair]
    if len(widths) != 2 or not all(width > 0 for width in widths):
        raise DataError(
            "bandwidth must be a positive number, a (below, above) pair of them, math.inf, "
            f"'cv' or 'mse', not {bandwidth!r}."
        )
    return widths[0], widths[1]
