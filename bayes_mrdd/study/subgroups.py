"""Analyse each subgroup or cohort apart, in one call."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import Columns, as_names, complete_rows, find_gaps
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.results import display
from bayes_mrdd.results.base import Result, SubgroupArchive
from bayes_mrdd.results.compare import compare
from bayes_mrdd.results.figures import comparison_plot
from bayes_mrdd.results.style import Axes, Figure
from bayes_mrdd.sampling.settings import Seed, resolve_seed
from bayes_mrdd.storage import container
from bayes_mrdd.study.arguments import column_names, with_defaults
from bayes_mrdd.study.base import Study
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError, Notes, check_choice, listening, warn
from bayes_mrdd.support.files import PathLike
from bayes_mrdd.support.text import blocks, bullets, paragraph

_CAVEAT = (
    "Subgroups that share sites have correlated estimates, so whether their intervals overlap is "
    "no test of a difference."
)
_MOST_SUBGROUPS = 100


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
        self, quantity: str = "effect", *, level: float = 0.95, ax: Axes | None = None
    ) -> Figure:
        """One row of the summary, with its interval, for each subgroup."""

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


def by_subgroup(
    kind: type[Study[Any]],
    data: Any,
    /,
    *,
    by: str | Iterable[str],
    model: str | None = None,
    reference: str | None = None,
    seed: Seed = None,
    options: Mapping[str, Any] | None = None,
    **arguments: Any,
) -> Subgroups:
    """Make and fit the same study in each subgroup.

    Parameters
    ----------
    kind
        A study's class, such as `SharpRD`.
    data
        A frame or a file's path, as for that class.
    by
        The column that labels the subgroups or cohorts; or several, whose combinations do.
    model, reference
        The Bayesian model's name, by default the study's; or in its place a reference's.
    seed
        For the fits. Each subgroup gets a seed of its own from it.
    options
        Further arguments of `fit` or `reference`.
    **arguments
        The study's.

    Warns
    -----
    MrddWarning
        For a subgroup that cannot be analysed, which is left out; and as its result would.
    """
    if not (isinstance(kind, type) and issubclass(kind, Study)):
        raise DataError(
            f"The first argument must be a study's class, such as SharpRD, not {kind!r}."
        )
    if model is not None and reference is not None:
        raise DataError("Give model or reference, not both.")
    arguments, notes = with_defaults(kind, arguments), Notes()
    names = as_names(by)
    if not names or not all(isinstance(x, Hashable) for x in names) or len(set(names)) < len(names):
        raise DataError(f"by must name a column, or list different columns, not {by!r}.")
    by = names if len(names) > 1 else names[0]
    columns = Columns(data, [*column_names(arguments), *names], arguments["missing"], notes)
    table, groups = (
        columns.table,
        _crossed({x: columns.sites(x, "subgroups") for x in names}, notes),
    )
    if len(groups.labels) > _MOST_SUBGROUPS:
        raise DataError(
            f"Column {by!r} has {len(groups.labels):,} values, and the most is {_MOST_SUBGROUPS} "
            "subgroups. Cut it into bands."
        )
    rng, results, failures = np.random.default_rng(resolve_seed(seed)), {}, {}
    for code, label in enumerate(groups.labels.tolist()):
        settings = {"seed": resolve_seed(rng)} if reference in (None, "mhrm", "two_stage") else {}
        with listening(alone=True) as doubts:
            try:
                part = replace(table, frame=table.frame[groups.codes == code])
                study: Any = kind(part, **arguments)  # type: ignore[call-arg]
                analyse = study.fit if reference is None else study.reference
                results[label] = analyse(reference or model, **settings, **options or {})
            except DataError as error:
                failures[label] = error
        for doubt in doubts:
            warn(f"Where {by!r} is {label}: {doubt}")
    if not results:
        raise DataError(f"No subgroup of {by!r} could be analysed. {next(iter(failures.values()))}")
    for label, cause in failures.items():
        notes.warn(f"Left out the subgroup where {by!r} is {label}. {cause}")
    return Subgroups(by, results, notes)


def _crossed(groups: Mapping[str, Sites], notes: Notes) -> Sites:
    """A subgroup for each combination of labels that some row has."""
    complete = complete_rows(find_gaps(groups), notes)
    codes = np.column_stack([group.codes for group in groups.values()])
    found, position = np.unique(codes[complete], axis=0, return_inverse=True)
    labels = [group.labels[x] for group, x in zip(groups.values(), found.T, strict=True)]
    combined = np.full(len(codes), -1)
    combined[complete] = position.ravel()
    return Sites(combined, pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0])
