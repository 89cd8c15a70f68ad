"""Results go to standard output, and everything else to standard error."""

import io
import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from bayes_mrdd.cli.groups import Output
from bayes_mrdd.designs.iv.results import IVResult
from bayes_mrdd.results import display
from bayes_mrdd.results.base import Result
from bayes_mrdd.results.export import as_text, export
from bayes_mrdd.results.subgroups import Subgroups
from bayes_mrdd.support.errors import listening
from bayes_mrdd.support.text import bullets

_said: list[str] = []


def say(text: str) -> None:
    if text:
        _said.append(text)
        print(text, file=sys.stderr)


@contextmanager
def terminal() -> Iterator[None]:
    """Print any character, and in the end each warning that was not printed as a note."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    _said.clear()
    with listening(alone=True) as doubts:
        try:
            yield
        finally:
            say(bullets("\nWarnings", _unsaid(doubts)))


def _unsaid(sentences: list[str]) -> list[str]:
    # What was said was wrapped, so spaces are no guide.
    shown = "".join("".join(_said).split())
    return [x for x in dict.fromkeys(sentences) if "".join(x.split()) not in shown]


def show(
    result: Result | Subgroups,
    output: Output,
    table: Callable[[], pd.DataFrame | None] = lambda: None,
) -> None:
    """Print `table()`, by default the summary or the sites, and write the files asked for."""
    try:
        rows = _print(result, output, table())
        say(bullets("\nNotes", _unsaid([*result._doubts(), *result.notes])))
        if output.export:
            export(rows, output.export)
        if output.report:
            say("Writing the report.")
            result.report(output.report, output.level)
    finally:
        # Whatever else fails; and last, so that the file has the checks that the report ran.
        if output.save:
            result.save(output.save)


def _print(result: Any, output: Output, table: pd.DataFrame | None) -> pd.DataFrame:
    form, level = output.form, output.level
    if output.by_site:
        table = result.sites(level, robust=result.name == "moments")
    if output.standardised:
        table = result.summary(level, standardised=True)
        say(table.columns.name if form != "table" else "")
    rows = result.summary(level) if table is None else table
    if form == "table":
        _said.append(result.describe(level) if table is None else display.table(table))
        print(_said[-1])
    elif form == "json" and isinstance(result, Result):
        print(json.dumps(_record(result, rows, level), indent=2, allow_nan=False, default=str))
    elif form == "json":
        show_table(rows.reset_index(allow_duplicates=True), form, "")
    else:
        print(as_text(rows, form), end="")
    return rows


def show_table(table: pd.DataFrame, form: str, rounded: str) -> None:
    """Print a table that is not one result's; `rounded` is how it reads as text."""
    if form == "table":
        print(rounded)
    elif form == "json":
        finite = table.notna() & ~table.isin([math.inf, -math.inf])
        rows = table.astype(object).where(finite, None).to_dict("records")
        print(json.dumps({"rows": rows}, indent=2, allow_nan=False, default=str))
    else:
        print(as_text(table, form), end="")


def _record(result: Result, rows: pd.DataFrame, level: float) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    test = result.heterogeneity
    tests = test and test._asdict() | {"robust_p": finite(test.robust_p)}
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
        **({"outcome_sd": rows.attrs["sd"]} if rows.attrs else {}),
        "heterogeneity": tests,
        "notes": list(result.notes),
    } | ({"assumptions": list(result.assumptions)} if isinstance(result, IVResult) else {})
