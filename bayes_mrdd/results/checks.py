"""The shape that all checks share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import pandas as pd

from bayes_mrdd.results.check_figures import attrition_plot, check_plot
from bayes_mrdd.results.style import Axes, Figure
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError, MrddWarning, SamplerWarning, check_share, warn
from bayes_mrdd.support.text import blocks, bullets, paragraph

Verdict = Literal["pass", "warn", "skipped"]

# Each test of a model warns at this level, so that a right model seldom fails any of them.
ALPHA = 0.01
_alpha = ContextVar("alpha", default=ALPHA)
_OF_SAMPLER = ("r_hat", "ess", "divergences", "convergence")


def alpha() -> float:
    """The level at which tests warn."""
    return _alpha.get()


@contextmanager
def testing_at(level: float) -> Iterator[None]:
    """A level of 0.95 can only mean 5%."""
    check_share("level", level)
    token = _alpha.set(min(level, round(1 - level, 12)))
    try:
        yield
    finally:
        _alpha.reset(token)


def at_any_level(compute: Callable[[Any], Any]) -> Any:
    """A property of tests, which is kept if they were at the usual level."""
    name = compute.__name__

    def get(self: Any) -> Any:
        if alpha() != ALPHA:
            return compute(self)
        if name not in vars(self):
            vars(self)[name] = compute(self)
        return vars(self)[name]

    return property(get, lambda self, found: vars(self).update({name: found}))


def verdict(failed: bool) -> Verdict:
    return "warn" if failed else "pass"


def failures(checks: Iterable["Check"]) -> list[str]:
    return [check.message for check in checks if check.verdict == "warn"]


def warn_of(checks: Iterable["Check"]) -> None:
    for check in checks:
        if check.verdict == "warn":
            warn(check.message, SamplerWarning if check.name in _OF_SAMPLER else MrddWarning)


def no_clear_evidence(fault: str) -> str:
    """What a test that passes has shown."""
    return f"There is no clear evidence, at the {100 * alpha():g}% level, that {fault}"


@saved("check")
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

    @property
    def _kind(self) -> str:
        """Its name, less that of any arm."""
        return self.name.partition("[")[0]

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the numbers, on `ax` if given."""
        if self.numbers.empty:
            raise DataError(f"The check {self.name!r} has no numbers to plot. {self.message}")
        title = f"{self.name}: {self.verdict}"
        if self._kind == "attrition":
            return attrition_plot(self.numbers["estimate"], title, ax)
        return check_plot(*self._in_users_words(), title, self.level, ax)

    def _in_users_words(self) -> tuple[pd.DataFrame, str]:
        """A column's name may end the label, begin the index's name, or be a covariate's row."""
        numbers, label = self.numbers, self.label
        words = numbers.attrs.get("column_labels", {})
        if last := max((x for x in words if label.endswith(f" {x}")), key=len, default=None):
            label = label.removesuffix(last) + words[last]
        if numbers.index.name == "covariate":
            numbers = numbers.rename(words)
        elif (score := str(numbers.index.name).removesuffix(" minus the cutoff")) in words:
            numbers = numbers.rename_axis(numbers.index.name.replace(score, words[score], 1))
        return numbers, label

    def __repr__(self) -> str:
        numbers = "" if self.numbers.empty else repr(self.numbers)
        return blocks(paragraph(f"{self.name} [{self.verdict}]: {self.message}"), numbers)


def of_arm(check: Check, arm: str) -> Check:
    """Named for one of several arms. A sole arm has no name."""
    if not arm:
        return check
    return replace(check, name=f"{check.name}[{arm}]", message=f"For {arm!r}: {check.message}")


class Remedies(NamedTuple):
    """Sentences that name a call to use for unequal noise, heavy tails and unequal arms; and
    the one that needs no model.
    """

    noise: str = ""
    tails: str = ""
    arms: str = ""
    design: str = ""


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


def labelled(checks: Iterable[Check], labels: Mapping[Any, str]) -> Checks:
    """Their figures use the user's labels. Their tables and messages keep the columns' names."""
    copies = [replace(check, numbers=check.numbers.copy()) for check in checks]
    for check in copies if labels else ():
        check.numbers.attrs["column_labels"] = {str(k): text for k, text in labels.items()}
    return Checks(copies)
