"""One result for each subgroup or cohort."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_mrdd import html
from bayes_mrdd.errors import check_choice
from bayes_mrdd.files import PathLike
from bayes_mrdd.results import display
from bayes_mrdd.results.archive import SubgroupArchive
from bayes_mrdd.results.base import Result
from bayes_mrdd.results.compare import compare
from bayes_mrdd.storage import container
from bayes_mrdd.text import blocks, bullets, paragraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CAVEAT = (
    "Subgroups that share sites have correlated estimates, so whether their intervals overlap is "
    "no test of a difference."
)


class Subgroups(Mapping[Any, Result]):
    """Each subgroup's `Fit` or `Estimate`, by its label.

    Attributes
    ----------
    notes : tuple of str
        Rows with no label, subgroups that could not be analysed, and each subgroup's own notes.
    """

    def __init__(self, by: Any, results: Mapping[Any, Result], notes: list[str]) -> None:
        self._by, self._results, self._own_notes = by, dict(results), list(notes)
        own = [f"{label}: {note}" for label, result in results.items() for note in result.notes]
        self.notes = (*notes, *own)

    def __getitem__(self, label: Any) -> Result:
        return self._results[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The subgroups side by side, as `compare` gives them."""
        table = compare({str(i): result for i, result in enumerate(self.values())}, level)
        several, labels = isinstance(self._by, tuple), list(self)
        names = self._by if several else (self._by,)
        rows = [(x, *(labels[int(i)] if several else [labels[int(i)]])) for x, i in table.index]
        return table.set_axis(pd.MultiIndex.from_tuples(rows, names=["quantity", *names]))

    def plot(
        self, quantity: str = "effect", *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """One row of the summary, with its interval, for each subgroup."""
        from bayes_mrdd.plots.comparison import comparison_plot

        table = self.summary(level)
        check_choice("quantity", quantity, list(table.index.unique(0)))
        outcome = next(iter(self.values()))._sample.outcome
        label = f"{quantity} ({outcome})" if outcome else quantity
        rows = table.loc[quantity]
        if isinstance(self._by, tuple):
            labels = [", ".join(map(str, each)) for each in rows.index]
            rows = rows.set_axis(pd.Index(labels, name=", ".join(map(str, self._by))))
        return comparison_plot(rows, label, level, ax)

    def save(self, path: PathLike, *, rows: bool = False) -> None:
        """Write all the results to one file. The arguments are those of a result's `save`."""
        archives = {label: result._archive(rows) for label, result in self.items()}
        first = next(iter(self.values()))
        facts = {"result": "subgroups", "settings": first.settings, "versions": first.versions}
        container.write(path, SubgroupArchive(self._by, archives, self._own_notes), facts)

    def __repr__(self) -> str:
        return blocks(display.table(self._main()), paragraph(_CAVEAT), bullets("Notes", self.notes))

    def _repr_html_(self) -> str:
        table = html.table(display.cells(self._main()))
        return html.block(table, html.paragraph(_CAVEAT), html.bullets("Notes", self.notes))

    def _main(self) -> pd.DataFrame:
        table = self.summary()
        return table[table.index.get_level_values(0).str.match(r"effect(_sd)?(\[|$)")]
