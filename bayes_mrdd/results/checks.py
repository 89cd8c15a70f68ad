"""The shape that all checks share, and how their numbers are drawn."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mrdd.results.style import (
    BLUE,
    GREY,
    ORANGE,
    Axes,
    Figure,
    any_script,
    canvas,
    literal,
    pyplot,
)
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import blocks, bullets, paragraph

Verdict = Literal["pass", "warn", "skipped"]

# Each test of a model warns at this level, so that a right model seldom fails any of them.
ALPHA = 0.01
_MOST_LABELS = 40


def verdict(failed: bool) -> Verdict:
    return "warn" if failed else "pass"


def no_clear_evidence(fault: str) -> str:
    """What a test that passes has shown."""
    return f"There is no clear evidence, at the {ALPHA:.0%} level, that {fault}"


@dataclass(frozen=True)
class Check:
    """A verdict, a sentence that explains it, and the numbers behind it.

    `label` says what the numbers measure, where they are all of one kind, and `level` is the
    probability of their limits. A warning about the design is `serious` if it is large enough to
    change a conclusion.
    """

    name: str
    verdict: Verdict
    message: str
    numbers: pd.DataFrame
    label: str = ""
    level: float = 0.95
    serious: bool = False

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the numbers, on `ax` if given."""

        if self.numbers.empty:
            raise DataError(f"The check {self.name!r} has no numbers to plot. {self.message}")
        return check_plot(self.numbers, self.label, f"{self.name}: {self.verdict}", self.level, ax)

    def __repr__(self) -> str:
        numbers = "" if self.numbers.empty else repr(self.numbers)
        return blocks(paragraph(f"{self.name} [{self.verdict}]: {self.message}"), numbers)


class Remedies(NamedTuple):
    """Sentences that name a call to use for unequal noise, heavy tails and unequal arms."""

    noise: str = ""
    tails: str = ""
    arms: str = ""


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


@any_script
def check_plot(
    numbers: pd.DataFrame, label: str, title: str, level: float, ax: Axes | None
) -> Figure:
    """Data against the model's range, or estimates with intervals, or else each column apart."""
    if "lower" not in numbers:
        return _columns(numbers, title, ax)
    figure, ax = canvas(ax, height=4)
    x, many = _positions(numbers.index, ax), len(numbers) > _MOST_LABELS
    if "observed" in numbers:
        band = {"color": GREY, "alpha": 0.4, "label": f"Expected, {level:.0%} range"}
        if many:
            ax.fill_between(x, numbers["lower"], numbers["upper"], linewidth=0, **band)  # type: ignore[arg-type]
        else:
            ax.vlines(x, numbers["lower"], numbers["upper"], linewidth=8, **band)  # type: ignore[arg-type]
        size = 2 if many else 5
        ax.plot(x, numbers["observed"], "o", color=ORANGE, markersize=size, label="Observed")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    else:
        ax.vlines(x, numbers["lower"], numbers["upper"], color=BLUE)
        ax.plot(x, numbers["estimate"], "o", color=BLUE)
        ax.axhline(0, color="black", linewidth=0.6, linestyle=":")
        label += f", with {level:.0%} intervals"
    if str(numbers.index.name).endswith("minus the cutoff"):
        ax.axvline(0, color="black", linewidth=0.6, linestyle=":")
    ax.set_ylabel(literal(textwrap.fill(label, 36)))
    ax.set_title(literal(title), loc="left", fontsize=11)
    return figure


def _columns(numbers: pd.DataFrame, title: str, ax: Axes | None) -> Figure:
    """With the caller's axes, only the first column."""
    numbers = numbers.select_dtypes("number").replace([np.inf, -np.inf], np.nan)
    if ax is None:
        size = (7, 2 + 1.5 * numbers.shape[1])
        panels = pyplot().subplots(
            numbers.shape[1], figsize=size, layout="constrained", sharex=True, squeeze=False
        )[1][:, 0]
    else:
        panels = np.array([ax])
    for panel, name in zip(panels, numbers, strict=False):
        figure, _ = canvas(panel)
        panel.plot(_positions(numbers.index, panel), numbers[name], "o", color=BLUE, markersize=4)
        panel.set_ylabel(literal(name))
    for panel in panels[:-1]:
        panel.set_xlabel("")
    panels[0].set_title(literal(title), loc="left", fontsize=11)
    return figure


def _positions(index: pd.Index, ax: Axes) -> np.ndarray:
    """Label the horizontal axis. Numbers stand at their values, and anything else in a row."""
    ax.set_xlabel(literal(" and ".join(str(name) for name in index.names if name)))
    if pd.api.types.is_numeric_dtype(index) and index.name != "percentile":
        ax.xaxis.get_major_locator().set_params(integer=pd.api.types.is_integer_dtype(index))  # type: ignore[call-arg]
        return index.to_numpy()
    x = np.arange(len(index))
    words = [
        ", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index
    ]
    if len(x) > _MOST_LABELS:
        ax.set_xticks([])
    elif sum(map(len, words)) > 50:
        ax.set_xticks(x, map(literal, words), rotation=45, ha="right", fontsize=8)
    else:
        ax.set_xticks(x, map(literal, words))
    ax.set_xlim(-0.7, len(x) - 0.3)
    return x
