"""R's .rds and .rda files. No R code is run, and only the columns that are wanted are converted."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import tz

from bayes_mrdd.data.files.source import DataFile, how_to_set
from bayes_mrdd.data.files.table import Table, Wanted, count_found, find_columns, whole_as_integers
from bayes_mrdd.support.errors import Notes, require_extra
from bayes_mrdd.support.quiet import without_warnings
from bayes_mrdd.support.text import listing

_VECTORS = ("LGL", "INT", "REAL", "STR")


class _Frame(NamedTuple):
    """The columns are as they were parsed."""

    names: list[str]
    columns: list[Any]


class _Objects:
    """Turns the objects of a parsed file into Python's, one at a time."""

    def __init__(self, file: DataFile) -> None:
        rdata = require_extra("rdata", "files", "Reading an R file")
        with without_warnings(UserWarning):
            parsed = rdata.parser.parse_data(file.location.read_bytes())
        encoding = file.encoding or parsed.extra.encoding
        self._root = parsed.object
        self._converter = rdata.conversion.SimpleConverter({}, default_encoding=encoding)

    def frames(self) -> dict[str, _Frame]:
        """The file's one object, or those of a workspace or a named list."""
        root = self._root
        found = dict(self._pairs(root)) if root.info.type.name == "LIST" else {"": root}
        if root.info.type.name == "VEC" and not self._is_frame(root):
            found = dict(zip(self.attribute(root, "names"), root.value, strict=False))
        return {
            name: _Frame(list(map(str, self.attribute(x, "names"))), x.value)
            for name, x in found.items()
            if self._is_frame(x)
        }

    def attributes(self, owner: Any) -> dict[str, Any]:
        return dict(self._pairs(owner.attributes))

    def attribute(self, owner: Any, name: str) -> np.ndarray:
        """Empty if it is absent."""
        found = self.attributes(owner).get(name)
        return np.empty(0) if found is None else self.values(found).to_numpy()

    def values(self, vector: Any) -> pd.Series:
        """Without its class, names or dimensions."""
        if vector.info.type.name == "STR":
            with without_warnings(UserWarning):
                return pd.Series([self._converter.convert(x) for x in vector.value], dtype=object)
        values = vector.value
        if isinstance(values, np.ma.MaskedArray):
            return pd.Series(np.where(values.mask, np.nan, values.data))
        return pd.Series(values.astype(values.dtype.newbyteorder("=")))

    def _is_frame(self, found: Any) -> bool:
        return found.info.type.name == "VEC" and "data.frame" in [*self.attribute(found, "class")]

    def _pairs(self, pairs: Any) -> Iterator[tuple[str, Any]]:
        while pairs is not None and pairs.info.type.name == "LIST":
            tag = pairs.tag and (pairs.tag.referenced_object or pairs.tag)
            with without_warnings(UserWarning):
                name = str(tag and self._converter.convert(tag))
            yield name, pairs.value[0]
            pairs = pairs.value[1]


def read_r(file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    file._allow_only("an R file", "encoding", "sheet")
    objects, columns, labels = _Objects(file), {}, {}
    known, parsed = _choose(objects.frames(), file, wanted, notes)
    for i, name in find_columns(known, wanted, notes).items():
        try:
            columns[name] = _column(parsed[i], objects)
        except (ValueError, OverflowError) as error:
            raise file._error(f"its column {name!r} cannot be used: {error}.") from None
        if "haven_labelled" in [*objects.attribute(parsed[i], "class")]:
            columns[name], labels[name] = _labelled(columns[name], parsed[i], objects)
    frame = pd.DataFrame(columns)
    return Table(whole_as_integers(frame.set_axis(frame.index + 1)), known, value_labels=labels)


def _choose(frames: Mapping[str, _Frame], file: DataFile, wanted: Wanted, notes: Notes) -> _Frame:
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


def _column(parsed: Any, objects: _Objects) -> pd.Series:
    """A matrix of one column, as `scale` makes, is a column."""
    if parsed.info.type.name not in _VECTORS or objects.attribute(parsed, "dim")[1:].prod() != 1:
        raise ValueError("it must hold one value a row")
    values, kinds = objects.values(parsed), [*objects.attribute(parsed, "class")]
    if "factor" in kinds:
        # `addNA` makes a level of NA, which is still a missing value.
        levels = pd.Series([None, *objects.attribute(parsed, "levels")])
        words = levels[values.fillna(0).astype(int)].to_numpy()
        return pd.Series(pd.Categorical(words, levels.dropna().unique(), "ordered" in kinds))
    if "integer64" in kinds:
        # bit64 keeps whole numbers in the bits of doubles, and its NA is the least of them.
        whole = np.ma.getdata(parsed.value).astype("=f8").view("=i8")
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "Date" in kinds:
        return _moments(values * 86400.0, "UTC")
    if "POSIXct" in kinds:
        # R shows one with no time zone in local time.
        return _moments(values, next(iter(objects.attribute(parsed, "tzone")), "") or tz.tzlocal())
    return values


def _labelled(codes: pd.Series, parsed: Any, objects: _Objects) -> tuple[pd.Series, dict[Any, str]]:
    """A column from the haven package, which may declare some codes missing."""
    absent = codes.isin(objects.attribute(parsed, "na_values"))
    if len(limits := objects.attribute(parsed, "na_range")):
        absent |= codes.between(*limits)
    labels = {}
    if (named := objects.attributes(parsed).get("labels")) is not None:
        words = map(str, objects.attribute(named, "names"))
        labels = dict(zip(objects.values(named), words, strict=True))
    return codes.mask(absent), labels


def _moments(seconds: pd.Series, zone: Any) -> pd.Series:
    """As clocks showed them in that time zone."""
    with suppress(ValueError, OverflowError, FloatingPointError):
        if not np.isinf(seconds).any():
            return (
                pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(zone).dt.tz_localize(None)
            )
    raise ValueError("some of its dates are infinite or out of range")
