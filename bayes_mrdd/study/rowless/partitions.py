"""Reduce a Dask DataFrame, or a folder of Parquet files, on whatever cluster is active."""

import sys
from typing import Any

import pandas as pd

from bayes_mrdd.data.columns import coded_columns
from bayes_mrdd.data.files.frames import open_folder
from bayes_mrdd.data.files.source import as_file, failing_as
from bayes_mrdd.data.files.table import no_such_column
from bayes_mrdd.study.arguments import Arguments, column_names, open_columns
from bayes_mrdd.study.rowless.tally import Design, Tally, merge, tally
from bayes_mrdd.support.errors import DataError, Notes, require_extra
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.text import count

_ROWS_AT_ONCE = 500_000
_MERGED_AT_ONCE = 8
_SECONDS_BEFORE_PROGRESS = 5

# A tally, and the notes that reading its rows gave.
Part = tuple[Tally, list[str]]


def reduce_partitions(data: Any, design: Design, arguments: Arguments, notes: Notes) -> Tally:
    """The order of merging is fixed, so the result does not depend on the scheduler."""
    dask = require_extra("dask", "dask", "Reading data in parts")
    coded = coded_columns(arguments["missing"])
    wanted, file = list(dict.fromkeys([*column_names(arguments), *coded])), as_file(data)
    frame = open_folder(file, wanted, notes) if file else data
    for name in wanted:
        if name not in frame.columns:
            raise no_such_column(name, frame.columns)
    reducer = _Reducer(design, arguments)
    parts = [dask.delayed(reducer)(x, i) for i, x in enumerate(frame[wanted].to_delayed(), 1)]
    message = f"Reducing {count(len(parts), 'partition')}."
    while len(parts) > 1:
        starts = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [dask.delayed(_merge)(*parts[i : i + _MERGED_AT_ONCE]) for i in starts]
    if file:
        with failing_as(file, "Parquet", _arrow_errors()):
            total, remarks = _compute(parts[0], message)
    else:
        total, remarks = _compute(parts[0], message)
    notes.extend(remarks)
    return total


class _Reducer:
    """An object, so that Dask does not search the arguments for tasks."""

    def __init__(self, design: Design, arguments: Arguments) -> None:
        self._design, self._arguments = design, arguments

    def __call__(self, frame: pd.DataFrame, number: int) -> Part:
        parts = []
        for start in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
            rows, notes = frame.iloc[start : start + _ROWS_AT_ONCE], Notes(quiet=True)
            try:
                columns = open_columns(rows, self._arguments, notes, whole=False)
                parts.append((tally(self._design, columns), list(notes)))
            except DataError as error:
                raise type(error)(f"In partition {number}: {error}") from None
        return _merge(*parts)


def _merge(*parts: Part) -> Part:
    # Notes on one column differ only in their example, which follows ", so".
    notes = {note.partition(", so ")[0]: note for part in parts[::-1] for note in part[1]}
    return merge(*(part[0] for part in parts)), list(notes.values())


def _arrow_errors() -> tuple[type, ...]:
    import pyarrow

    return pyarrow.ArrowException, OSError, KeyError


def _compute(task: Any, message: str) -> Part:
    from dask.diagnostics import ProgressBar
    from distributed import default_client

    try:
        client = default_client()
    except ValueError:
        with ProgressBar(minimum=_SECONDS_BEFORE_PROGRESS, dt=0.2, out=sys.stderr):
            return task.compute()
    future, progress = client.compute(task), Progress(True)
    while True:
        try:
            return future.result(timeout=_SECONDS_BEFORE_PROGRESS)
        except TimeoutError:
            if future.done():
                return future.result()
            progress(message)
