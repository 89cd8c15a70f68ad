"""Summaries as rounded tables and plain sentences."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_mrdd.support.text import number, p_value

COLUMNS = ["estimate", "se", "lower", "upper"]
_UNNAMED_CLUSTERS = ", which includes any classroom or teacher effects"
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


def meaning(summary: pd.DataFrame, level: float, sample: Any) -> list[str]:
    rows = dict(summary.iterrows())
    on_outcome = f" on {sample.outcome!r}" if sample.outcome else ""
    sentences = [f"The mean effect{on_outcome} is {with_interval(rows['effect'], level)}."]
    return sentences + variation(rows, level, sample) + of_nesting(rows, level, sample)


def variation(rows: Mapping[str, pd.Series], level: float, sample: Any) -> list[str]:
    if "effect_sd" not in rows:
        return []
    moderated = bool(sample.moderators)
    beyond = "Beyond what the moderators explain, effects" if moderated else "Effects"
    spread = f"{beyond} vary between sites with an SD of {with_interval(rows['effect_sd'], level)}"
    spread += "." if sample.clusters else f"{_UNNAMED_CLUSTERS}."
    if (new_site := rows.get("new_site_effect")) is None:
        return [spread]
    return [
        spread,
        f"In a new site{' with average moderators' if moderated else ''}, expect an effect "
        f"between {_in_words(new_site, 'lower')} and {_in_words(new_site, 'upper')}.",
    ]


def of_nesting(rows: Mapping[str, pd.Series], level: float, sample: Any) -> list[str]:
    """The Q test, and how much clusters differ."""
    sentences = []
    if sample.heterogeneity is not None:
        q, df, p = sample.heterogeneity
        finding = "evidence" if p < 0.05 else "no clear evidence"
        unsaid = p < 0.05 and not sample.clusters and "effect_sd" not in rows
        sentences.append(
            f"The Q test finds {finding} of {'further ' if sample.moderators else ''}variation "
            f"(Q = {q:,.1f} on {df:,} df, {p_value(p)}){_UNNAMED_CLUSTERS * unsaid}."
        )
    if "cluster_sd" in rows:
        spread = with_interval(rows["cluster_sd"], level)
        sentences.append(f"The shocks that clusters add to the outcome have an SD of {spread}.")
    if "combined_sd" in rows:
        spread = with_interval(rows["combined_sd"], level)
        sentences.append(
            f"Sites' effects and their clusters' shocks together have an SD of {spread}; this "
            "design cannot tell how much of it is either's."
        )
    return sentences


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
