"""The effects on several outcomes, and the tables that go with them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.results import brief, report
from bayes_mrdd.results.base import Result
from bayes_mrdd.results.display import DOUBTS
from bayes_mrdd.results.impact import hedges_unit, impact_rows, with_layout
from bayes_mrdd.results.layout import lay_out
from bayes_mrdd.results.provenance import SubgroupArchive
from bayes_mrdd.results.site_correlation import Pairs, site_correlations
from bayes_mrdd.results.style import Axes, Figure
from bayes_mrdd.results.subgroup_figure import impact_plot
from bayes_mrdd.results.subgroups import Subgroups
from bayes_mrdd.results.text_tables import as_html, as_plain_text
from bayes_mrdd.storage import container
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError, NeedsRows, check_level, listening
from bayes_mrdd.support.files import PathLike, replacing
from bayes_mrdd.support.text import blocks, bullets, count, gathered, listing

ADJUSTMENTS = {"bh": "Benjamini and Hochberg's method", "holm": "Holm's method", "none": ""}
_NO_TEST_OF_SUBGROUPS = (
    "Each subgroup was analysed apart, and no difference between them is tested."
)
# An outcome, and a subgroup's label or None.
Cell = tuple[Any, Any]


@saved("impact_plan")
@dataclass(frozen=True)
class ImpactPlan:
    """The arguments of `impacts` that shape the table. `domains` has each outcome's."""

    adjust: str
    domains: Mapping[Any, str]
    effect_size: str
    randomisations: int
    seed: int


@saved("impacts")
@dataclass(frozen=True)
class ImpactArchive:
    """`rest` are the other arguments of `Impacts`."""

    archives: dict[Any, SubgroupArchive]
    rest: tuple[Any, ...]


class Impacts(Mapping[Any, Any]):
    """Each outcome's `Fit` or `Estimate`, or with `by` its subgroups. It comes from `impacts`.

    Attributes
    ----------
    notes : tuple of str
        What was dropped, left out or looks odd. What holds for every result is said once.
    seed : int
        Repeats this table.
    """

    def __init__(
        self,
        results: Mapping[Any, Subgroups],
        plan: ImpactPlan,
        notes: tuple[str, ...],
        doubts: tuple[str, ...],
        losses: Mapping[Cell, pd.DataFrame],
        randomised: Mapping[Cell, tuple[float, ...]],
        pairs: Pairs | Callable[[], Pairs],
        baseline: Callable[..., pd.DataFrame] | None = None,
    ) -> None:
        self._given_pairs = pairs
        self._results, self._plan, self._baseline = dict(results), plan, baseline
        self._own_notes, self._own_doubts = notes, doubts
        self._losses, self._randomised, self.seed = losses, randomised, plan.seed
        self._cells = {(x, label): y for x, each in results.items() for label, y in each.items()}
        first = next(iter(results.values()))
        self._by, self._labels = first._by_columns, first._labels
        self.notes = (*notes, *self._gathered(lambda result: result.notes))

    def __getitem__(self, outcome: Any) -> Any:
        return self._results[outcome] if self._by else self._results[outcome][None]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The impact table, in the outcomes' units.

        Parameters
        ----------
        level
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            Indexed by outcome, and then by any arm, kind of take-up and subgroup. The columns are
            `control_mean`, `treated_mean`, `estimate`, `se`, `lower`, `upper`, `p`, `p_adjusted`,
            `effect_size` and `n`. `p` is classical even for Bayesian fits, which add
            `prob_positive`. ``attrs["notes"]`` says how each was found.
        """
        check_level(level)
        plan = self._plan
        table = self._stacked(lambda cell: self._rows(cell, level))
        domains = [plan.domains.get(x, "") for x in table.index.get_level_values(0)]
        adjusted = table["p"].groupby(domains).transform(_adjusted, plan.adjust)
        table.insert(list(table).index("p") + 1, "p_adjusted", adjusted)
        results = list(self._cells.values())
        table = with_layout(
            table, results, self._labels, level, plan.effect_size, self._on_p(table)
        )
        table.attrs["notes"] += [_NO_TEST_OF_SUBGROUPS] if self._by else []
        left_out = (x.partition(". ")[0] for x in self._own_doubts if x.startswith("Left out"))
        table.attrs["notes"] += [f"{x}, which could not be analysed." for x in left_out]
        return table

    def baseline(
        self, columns: str | Iterable[str] | None = None, *, outcome: Any = None
    ) -> pd.DataFrame:
        """How the arms compare before the programme, over all subgroups.

        Parameters
        ----------
        columns
            Any of the data's. By default they are the covariates and moderators.
        outcome
            Gives the people who were analysed for this outcome, and not all who were assigned.

        Returns
        -------
        pandas.DataFrame
            A row for each number and each category, and for any arm, with `control_mean`,
            `treated_mean`, `standardised_difference`, `p` and `n`. ``attrs["joint_p"]`` is from a
            test that none differs; with several arms it is a dict.
        """
        if self._baseline is None:
            raise NeedsRows("The baseline table needs the data. Make the impact table again.")
        if outcome is not None and outcome not in list(self):
            raise DataError(f"outcome must be one of {listing(self, None)}, not {outcome!r}.")
        if columns is None:
            given = next(iter(self._cells.values())).settings["arguments"]
            if not (columns := [*given["covariates"], *given.get("moderators", ())]):
                raise DataError("The study has no covariates, so name the columns to compare.")
        analysed = outcome is not None
        return self._baseline(columns, outcome if analysed else next(iter(self)), analysed)

    def site_correlation(self, level: float = 0.95) -> pd.DataFrame:
        """The correlation, across sites, of the true effects on each two outcomes.

        The same people and clusters give both estimates, so their errors correlate too. A Bayesian
        bivariate meta-analysis of the sites' own estimates takes that out.

        Parameters
        ----------
        level
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            Indexed by the `first` and the `second` outcome, and then by any arm and subgroup. It
            has the correlation's `estimate`, `se`, `lower`, `upper` and `prob_positive`; the
            `error_correlation` of the sampling errors; and the `n_sites` that have both estimates.
        """
        check_level(level)
        return _in_given_order(site_correlations(self._pairs, self._by, level, self.seed))

    def attrition(self) -> pd.DataFrame:
        """Who was lost at each step, by arm. A row counts at the first step that loses it.

        Returns
        -------
        pandas.DataFrame
            Those `assigned`; those lost as `outside_window` in an RD, for `no_outcome`, for
            `other_missing` values, and for having `no_comparison` in their site or block; and
            those `analysed`. Rows with no arm, subgroup or weight are counted only in the `notes`.
        """
        table = self._stacked(lambda cell: self._losses[cell].rename_axis("arm"))
        at_cutoff = next(iter(self._cells.values()))._control.at_cutoff
        table = table if at_cutoff else table.drop(columns="outside_window")
        note = "Each person is counted at the first step that lost them."
        table.attrs = {"title": "Who was analysed", "notes": [note], "labels": dict(self._labels)}
        return table

    def plot(self, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
        """Every effect and its interval, as Hedges' g, with a row for each outcome."""
        check_level(level)
        limits, cells = ["estimate", "lower", "upper"], self._cells
        table = self._stacked(lambda x: self._rows(x, level)[limits] / hedges_unit(cells[x]))
        return impact_plot(table, self._labels, level, ax)

    def report(self, path: PathLike, level: float = 0.95) -> None:
        """Write one HTML page: the tables and the figure, then each result's details and checks.

        Parameters
        ----------
        path, level
            As in a result's `report`.
        """
        with replacing(path) as temporary, listening(alone=True):
            results = {self._place(cell): result for cell, result in self._cells.items()}
            temporary.write_text(report.of_impacts(self, results, level), encoding="utf-8")

    def save(self, path: PathLike, *, rows: bool = False) -> None:
        """Write all the results to one file. The arguments are those of a result's `save`."""
        archives = {outcome: groups._archive(rows) for outcome, groups in self._results.items()}
        rest = self._plan, self._own_notes, self._own_doubts, self._losses, self._randomised
        first = next(iter(self._cells.values()))
        facts = {"result": "impacts", "settings": first.settings, "versions": first.versions}
        container.write(path, ImpactArchive(archives, (*rest, self._pairs)), facts)

    def describe(self, level: float = 0.95) -> str:
        """Any reasons for doubt, and the table with its notes, as text."""
        return blocks(bullets(DOUBTS, self._doubts()), as_plain_text(lay_out(self.summary(level))))

    def __repr__(self) -> str:
        return f"{self.describe()}\n{self._on_losses()}"

    def _repr_html_(self) -> str:
        return html.block(
            html.bullets(DOUBTS, self._doubts()),
            as_html(lay_out(self.summary())),
            html.paragraph(self._on_losses()),
        )

    @cached_property
    def _pairs(self) -> Pairs:
        """They are found when they are first needed, and then saved."""
        return self._given_pairs() if callable(self._given_pairs) else self._given_pairs

    def _on_losses(self) -> str:
        rest = f".attrition() counts who was lost, and .notes has {count(len(self.notes), 'note')}."
        return f"{brief.dropped(self._own_notes)} {rest}".strip()

    def _doubts(self) -> tuple[str, ...]:
        return *self._own_doubts, *self._gathered(Result._doubts)

    def _in_doubt(self) -> list[Any]:
        """The outcomes that there are doubts about, by their labels."""
        doubted = (outcome for (outcome, _), result in self._cells.items() if result._doubts())
        return [self._labels.get(x, x) for x in dict.fromkeys(doubted)]

    def _gathered(self, sentences: Callable[[Result], Iterable[str]]) -> list[str]:
        return list(
            gathered({self._place(x): sentences(y) for x, y in self._cells.items()}).values()
        )

    def _place(self, cell: Cell) -> str:
        subgroup = [
            f"{x!r} is {label}" for x, label in zip(self._by, self._levels(cell[1]), strict=True)
        ]
        return f"{cell[0]!r} where {' and '.join(subgroup)}" if subgroup else repr(cell[0])

    def _levels(self, label: Any) -> tuple[Any, ...]:
        return label if len(self._by) > 1 else (label,)[: len(self._by)]

    def _rows(self, cell: Cell, level: float) -> pd.DataFrame:
        result = self._cells[cell]
        rows = impact_rows(result, level, self._plan.effect_size)
        if self._randomised:
            chances = np.broadcast_to(self._randomised[cell], len(rows))
            rows.insert(list(rows).index("p") + 1, "p_randomisation", chances)
        # A subgroup or an outcome may lack some of the arms.
        return (
            rows
            if rows.index.name
            else rows.set_axis(pd.Index(result._control.arms[1:], name="arm"))
        )

    def _stacked(self, part: Callable[[Cell], pd.DataFrame]) -> pd.DataFrame:
        """By outcome, then by the parts' own index if that varies, and then by subgroup."""
        parts = {cell: part(cell) for cell in self._cells}
        keys = [
            (x, entry, *self._levels(label)) for (x, label), y in parts.items() for entry in y.index
        ]
        names = ["outcome", next(iter(parts.values())).index.name, *self._by]
        table = pd.concat(parts.values()).set_axis(pd.MultiIndex.from_tuples(keys, names=names))
        outcome, entry = (pd.factorize(table.index.get_level_values(k))[0] for k in (0, 1))
        table = table.iloc[np.lexsort((entry, outcome))]
        table = table if entry.max() else table.droplevel(1)
        return _in_given_order(table)

    def _on_p(self, table: pd.DataFrame) -> str:
        plan, sentences = self._plan, []
        if method := ADJUSTMENTS[plan.adjust]:
            domains = ", ".join(dict.fromkeys(plan.domains.values()))
            over = (
                f"within each domain ({domains})"
                if domains
                else f"for {count(table['p'].count(), 'test')}"
            )
            sentences.append(f"They are adjusted by {method}, {over}.")
        if plan.randomisations:
            sentences.append(
                f"The randomisation p-values are from {plan.randomisations:,} draws of the "
                "lottery, and are not adjusted."
            )
        return " ".join(sentences)


def _in_given_order(table: pd.DataFrame) -> pd.DataFrame:
    """With each level's labels numbered as they come, since pandas warns of an unsorted index."""
    if (index := table.index).nlevels == 1:
        return table
    codes, levels = zip(
        *(pd.factorize(index.get_level_values(k)) for k in range(index.nlevels)), strict=True
    )
    return table.set_axis(pd.MultiIndex(levels, codes, names=index.names))


def _adjusted(p: pd.Series, method: str) -> pd.Series:
    """A missing p-value is no test."""
    known, adjusted = p.notna().to_numpy(), p.to_numpy(copy=True)
    if method == "bh" and known.any():
        adjusted[known] = stats.false_discovery_control(adjusted[known])
    if method == "holm":
        order = np.argsort(adjusted)[: known.sum()]
        adjusted[order] = np.maximum.accumulate(
            adjusted[order] * np.arange(len(order), 0, -1)
        ).clip(max=1)
    return pd.Series(adjusted, p.index)
