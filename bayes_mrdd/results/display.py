"""Summaries as rounded tables and plain sentences."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_mrdd.reference.meta import Heterogeneity
from bayes_mrdd.support.text import number, p_value

COLUMNS = ["estimate", "se", "lower", "upper"]
_FORMATS = {
    "r_hat": "{:.3f}",
    "ess_bulk": "{:.0f}",
    "ess_tail": "{:.0f}",
    "df": "{:,.0f}",
    "n": "{:,.0f}",
    "n_sites": "{:,.0f}",
}


def table(summary: pd.DataFrame) -> str:
    return cells(summary).rename_axis([None] * summary.index.nlevels).to_string()


def cells(summary: pd.DataFrame) -> pd.DataFrame:
    """Each row rounded to suit its own uncertainty."""

    def cell(quantity: object, row: pd.Series, column: str) -> str:
        if math.isnan(row[column]):
            return "-"
        if column == "observed":
            return "yes" if row[column] else "no"
        if column in _FORMATS:
            return _FORMATS[column].format(row[column])
        if str(quantity).startswith("share_negative"):
            return f"{row[column]:.3f}"
        return number(row[column], _precision(row))

    rows = [
        [cell(label[0] if isinstance(label, tuple) else label, row, name) for name in summary]
        for label, row in summary.iterrows()
    ]
    return pd.DataFrame(rows, summary.index, summary.columns)


def with_interval(row: pd.Series, level: float = 0.95) -> str:
    """'43.9 (95% interval 39.2 to 48.5)', for a row of a summary."""
    estimate, lower, upper = (_in_words(row, name) for name in ("estimate", "lower", "upper"))
    if math.isnan(row["upper"]):
        return estimate
    return f"{estimate} ({100 * level:g}% interval {lower} to {upper})"


def meaning(
    summary: pd.DataFrame, level: float, outcome: str | None, heterogeneity: Heterogeneity | None
) -> list[str]:
    rows = dict(summary.iterrows())
    on_outcome = f" on {outcome!r}" if outcome else ""
    sentences = [f"The mean effect{on_outcome} is {with_interval(rows['effect'], level)}."]
    moderated = any(str(name).startswith("moderator_effect") for name in rows)
    return sentences + variation(rows, level, moderated) + q_sentences(heterogeneity, moderated)


def variation(rows: Mapping[str, pd.Series], level: float, moderated: bool) -> list[str]:
    if "effect_sd" not in rows:
        return []
    beyond = "Beyond what the moderators explain, effects" if moderated else "Effects"
    spread = f"{beyond} vary between sites with an SD of {with_interval(rows['effect_sd'], level)}."
    if (new_site := rows.get("new_site_effect")) is None:
        return [spread]
    return [
        spread,
        f"In a new site{' with average moderators' if moderated else ''}, expect an effect "
        f"between {_in_words(new_site, 'lower')} and {_in_words(new_site, 'upper')}.",
    ]


def q_sentences(heterogeneity: Heterogeneity | None, moderated: bool) -> list[str]:
    if heterogeneity is None:
        return []
    q, df, p = heterogeneity
    finding = "evidence" if p < 0.05 else "no clear evidence"
    return [
        f"The Q test finds {finding} of {'further ' if moderated else ''}variation "
        f"(Q = {q:,.1f} on {df:,} df, {p_value(p)})."
    ]


def _in_words(row: pd.Series, column: str) -> str:
    return number(row[column], 10 * _precision(row))


def _precision(row: pd.Series) -> float:
    return (row["upper"] - row["lower"]) / 4 if math.isnan(row["se"]) else row["se"]


def side_by_side(results: Mapping[Any, Any], level: float) -> pd.DataFrame:
    tables = {
        label: result.summary(level)[COLUMNS].assign(n=result.n, n_sites=result.n_sites)
        for label, result in results.items()
    }
    stacked = pd.concat(tables, names=["result", "quantity"]).swaplevel()
    first_seen = pd.factorize(stacked.index.get_level_values("quantity"))[0]
    return stacked.iloc[first_seen.argsort(kind="stable")]
