"""The shape that all checks share."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import pandas as pd

from bayes_mrdd import html
from bayes_mrdd.errors import DataError
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import blocks, bullets, paragraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Verdict = Literal["pass", "warn", "skipped"]

# Each test of a model warns at this level, so that a right model seldom fails any of them.
ALPHA = 0.01


def verdict(failed: bool) -> Verdict:
    return "warn" if failed else "pass"


@stored("check")
@dataclass(frozen=True)
class Check:
    """A verdict, a sentence that explains it, and the numbers behind it.

    `label` says what the numbers measure, where they are all of one kind.
    """

    name: str
    verdict: Verdict
    message: str
    numbers: pd.DataFrame
    label: str = ""

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the numbers, on `ax` if given."""
        from bayes_mrdd.plots.checks import check_plot

        if self.numbers.empty:
            raise DataError(f"The check {self.name!r} has no numbers to plot. {self.message}")
        return check_plot(self.numbers, self.label, f"{self.name}: {self.verdict}", ax)

    def __repr__(self) -> str:
        numbers = "" if self.numbers.empty else repr(self.numbers)
        return blocks(paragraph(f"{self.name} [{self.verdict}]: {self.message}"), numbers)


def skipped(name: str, reason: str) -> Check:
    return Check(name, "skipped", reason, pd.DataFrame())


class Checks(Mapping[str, Check]):
    """Checks by name. Each has a `verdict`, a `message`, its `numbers` and a `plot`."""

    def __init__(self, checks: Iterable[Check]) -> None:
        self._checks = {check.name: check for check in checks}

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def table(self) -> pd.DataFrame:
        """One row a check, with its `verdict` (pass, warn or skipped) and `message`."""
        rows = [(check.verdict, check.message) for check in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="check"), ["verdict", "message"])

    def __repr__(self) -> str:
        return bullets("Checks", (f"{c.name} [{c.verdict}]: {c.message}" for c in self.values()))

    def _repr_html_(self) -> str:
        return html.block(html.table(self.table, "left"))
