"""R's .rds and .rda files. No R code is run."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import tz

from bayes_mrdd.data.files.source import DataFile, how_to_set
from bayes_mrdd.data.files.table import Table, Wanted, count_found, find_columns, whole_as_integers
from bayes_mrdd.support.errors import Notes, require_extra
from bayes_mrdd.support.text import listing


class _Frame(NamedTuple):
    names: list[str]
    columns: list[Any]


class _Labelled(NamedTuple):
    values: pd.Series
    labels: dict[Any, str]


def read_r(file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    file._allow_only("an R file", "encoding", "sheet")
    rdata = require_extra("rdata", "files", "Reading an R file")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "data.frame": _frame,
        "haven_labelled": _labelled,
        "Date": lambda days, _: pd.to_datetime(_series(days), unit="D"),
        "POSIXct": _moments,
    }
    # It warns of each class, such as a tibble, that it reads as its parent.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        parsed = rdata.parser.parse_data(file.location.read_bytes())
        saved = rdata.conversion.convert(parsed, constructors, default_encoding=file.encoding)
    known, columns = _choose(saved if isinstance(saved, dict) else {"": saved}, file, wanted, notes)
    chosen = {name: columns[i] for i, name in find_columns(known, wanted, notes).items()}
    frame = pd.DataFrame(
        {name: x.values if isinstance(x, _Labelled) else _series(x) for name, x in chosen.items()}
    )
    labels = {name: x.labels for name, x in chosen.items() if isinstance(x, _Labelled)}
    return Table(whole_as_integers(frame.set_axis(frame.index + 1)), known, value_labels=labels)


def _choose(saved: Mapping[Any, Any], file: DataFile, wanted: Wanted, notes: Notes) -> _Frame:
    frames = {str(name): x for name, x in saved.items() if isinstance(x, _Frame)}
    found = {x: count_found(frames[x].names, wanted) for x in frames if file.sheet in (None, x)}
    if not found:
        others = f" {file.sheet!r}, only {listing(frames)}" if frames else ""
        raise file._error(f"it holds no data frame{others}.")
    name, *rivals = [name for name, n in found.items() if n == max(found.values())]
    if rivals and found[name] == len(set(wanted)):
        raise file._error(
            f"the data frames {listing([name, *rivals])} could each be the data. "
            f"To choose, {how_to_set('sheet', name)}."
        )
    if len(found) > 1:
        notes.append(f"Read the data frame {name!r}.")
    return frames[name]


def _frame(columns: Mapping[str, Any], about: Mapping[str, Any]) -> _Frame:
    names = [str(name) for name in about["names"]]
    return _Frame(names, [columns[name] for name in names])


def _series(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(np.where(values.mask, np.nan, values.data))
    return pd.Series(values if isinstance(values, pd.Categorical) else np.asarray(values))


def _labelled(codes: Any, about: Mapping[str, Any]) -> _Labelled:
    """A column from the haven package, which may declare some codes missing."""
    values, named = _series(codes), about.get("labels")
    absent = values.isin(about.get("na_values", []))
    if "na_range" in about:
        absent |= values.between(*about["na_range"])
    labels = {} if named is None else named.to_series()
    return _Labelled(values.mask(absent), {code: str(word) for word, code in labels.items()})


def _moments(seconds: Any, about: Mapping[str, Any]) -> pd.Series:
    """As clocks showed them in the column's time zone. R shows one without it in local time."""
    moments = pd.to_datetime(_series(seconds), unit="s", utc=True)
    zone = next(iter(about.get("tzone", [])), "") or tz.tzlocal()
    return moments.dt.tz_convert(zone).dt.tz_localize(None)
