"""Results go to standard output, and everything else to standard error."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mrdd.results import display
from bayes_mrdd.results.base import Result
from bayes_mrdd.results.iv import IVResult
from bayes_mrdd.text import bullets

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def say(text: str) -> None:
    if text:
        print(text, file=sys.stderr)


def show(
    result: Result,
    form: str,
    level: float,
    table: pd.DataFrame | None = None,
    report: Path | None = None,
) -> None:
    """Print `table`, by default the summary, and write any report."""
    rows = result.summary(level) if table is None else table
    if form == "csv":
        print(rows.rename(index=_as_text).to_csv(lineterminator="\n"), end="")
    elif form == "json":
        print(json.dumps(_record(result, rows, level), indent=2, allow_nan=False))
    else:
        print(result.describe(level) if table is None else display.table(table))
    say(bullets("\nNotes", result.notes))
    if report is not None:
        say("Writing the report.")
        result.report(report, level)


def show_table(table: pd.DataFrame, form: str, rounded: str) -> None:
    """Print a table that is not one result's; `rounded` is how it reads as text."""
    if form == "csv":
        print(table.map(_as_text).to_csv(index=False, lineterminator="\n"), end="")
    elif form == "json":
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        print(json.dumps({"rows": rows}, indent=2, allow_nan=False))
    else:
        print(rounded)


def _as_text(label: object) -> object:
    """Keep a spreadsheet from running a site's label as a formula."""
    return f"'{label}" if isinstance(label, str) and label.startswith(_FORMULA_STARTS) else label


def _record(result: Result, rows: pd.DataFrame, level: float) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    test = result.heterogeneity
    return {
        "name": result.name,
        "estimator": result.estimator,
        "n": result.n,
        "n_sites": result.n_sites,
        "seed": getattr(result, "seed", None),
        "level": level,
        "rows": [
            {"label": label, **{name: finite(value) for name, value in row.items()}}
            for label, row in zip(rows.index.tolist(), rows.to_dict("records"), strict=True)
        ],
        "heterogeneity": test._asdict() if test else None,
        "notes": list(result.notes),
    } | ({"assumptions": list(result.assumptions)} if isinstance(result, IVResult) else {})
