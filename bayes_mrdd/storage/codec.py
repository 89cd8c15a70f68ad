"""Values as JSON, with their numbers in two long arrays. Only `saved` classes are rebuilt."""

import datetime as dt
import math
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from bayes_mrdd.storage.records import RECORDS
from bayes_mrdd.support.errors import warn

POOLS = {"floats": np.float64, "integers": np.int64}


def _timestamp(parts: list[str]) -> pd.Timestamp:
    moment = pd.Timestamp(parts[0]).as_unit(parts[1])
    return moment.tz_convert(parts[2]) if parts[2] else moment


# A subclass stands before its base.
KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": (
        pd.Timestamp,
        lambda x: [x.isoformat(), x.unit, getattr(x.tz, "key", getattr(x.tz, "zone", ""))],
        _timestamp,
    ),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda x: pd.Timedelta(x).isoformat(), pd.Timedelta),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda x: pd.Period(ordinal=x[0], freq=x[1]),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], lambda x: pd.Interval(*x)),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class Encoder:
    """Each value becomes a JSON scalar, or a list that starts with the name of its kind."""

    def __init__(self) -> None:
        self.trees: list[Any] = []
        self._pools = {name: [np.empty(0, kind)] for name, kind in POOLS.items()}
        self._used = dict.fromkeys(POOLS, 0)
        self._seen: dict[int, tuple[np.ndarray, list[Any]]] = {}

    def pools(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self._pools.items()}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Index([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        if record := RECORDS.get(type(value)):
            return ["record", record.name, self.encode(record.take_apart(value))]
        match value:
            case float() if not math.isfinite(value):
                return ["float", str(value)]
            case None | bool() | int() | float() | str():
                return value
            case tuple() | list():
                return ["tuple" if isinstance(value, tuple) else "list", *map(self.encode, value)]
            case np.ndarray():
                return self._array(value)
            case pd.MultiIndex():
                return ["multi_index", self.encode(value.tolist()), self.encode(list(value.names))]
            case pd.Index():
                return ["index", self._values(value), self.encode(value.name)]
            case pd.Series():
                return ["series", self._values(value), *map(self.encode, (value.index, value.name))]
            case pd.DataFrame():
                columns = [self._values(column) for _, column in value.items()]
                return ["frame", self.encode(value.index), self.encode(value.columns), *columns]
        if "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataTree):
            self.trees.append(value)
            return ["tree", len(self.trees) - 1]
        if isinstance(value, Mapping):
            return ["dict", *(self.encode(x) for pair in value.items() for x in pair)]
        for name, (kind, to_plain, _) in KINDS.items():
            if isinstance(value, kind):
                return ["label", name, self.encode(to_plain(value))]
        if type(value).__module__.startswith("bayes_mrdd"):
            raise TypeError(f"{type(value).__name__} is not part of the file format.")
        warn(f"The label {value!r} is a {type(value).__name__}, and was saved as text.")
        return str(value)

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.dtype.kind not in "fiub":
            return ["objects", list(array.shape), *map(self.encode, array.flat)]
        if id(array) not in self._seen:
            pool = "floats" if array.dtype.kind == "f" else "integers"
            node = ["array", pool, self._used[pool], list(array.shape), array.dtype.name]
            self._pools[pool].append(array.astype(POOLS[pool]).ravel())
            self._used[pool] += array.size
            self._seen[id(array)] = array, node
        return self._seen[id(array)][1]

    def _values(self, values: pd.Index | pd.Series) -> list[Any]:
        if isinstance(values.dtype, pd.CategoricalDtype):
            array = values.array
            return ["categories", self.encode(array.codes), self.encode(array.categories)]
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
            return self._array(values.to_numpy())
        kind = "objects" if values.dtype == object else "inferred"
        return [kind, [len(values)], *map(self.encode, values.tolist())]


class Decoder:
    def __init__(self, pools: Mapping[str, np.ndarray], trees: list[Any]) -> None:
        self._pools, self._trees = pools, trees

    def decode(self, node: Any) -> Any:
        match node:
            case ["record", name, parts]:
                return RECORDS[name].put_together(self.decode(parts))
            case ["float", text]:
                return float(text)
            case ["tuple", *items]:
                return tuple(map(self.decode, items))
            case ["list", *items]:
                return list(map(self.decode, items))
            case ["dict", *items]:
                flat = list(map(self.decode, items))
                return dict(zip(flat[::2], flat[1::2], strict=True))
            case ["array", pool, start, shape, kind]:
                values = self._pools[pool][start : start + math.prod(shape)]
                return values.astype(kind).reshape(shape)
            case ["objects", shape, *items]:
                return np.fromiter(map(self.decode, items), object, len(items)).reshape(shape)
            case ["inferred", _, *items]:
                return pd.Index(list(map(self.decode, items)), tupleize_cols=False).array
            case ["categories", codes, categories]:
                return pd.Categorical.from_codes(self.decode(codes), self.decode(categories))
            case ["multi_index", rows, names]:
                return pd.MultiIndex.from_tuples(self.decode(rows), names=self.decode(names))
            case ["index", values, name]:
                found = self.decode(values)
                return pd.Index(found, found.dtype, name=self.decode(name), tupleize_cols=False)
            case ["series", values, index, name]:
                return _series(self.decode(values), self.decode(index), self.decode(name))
            case ["frame", index, names, *columns]:
                frame = pd.DataFrame({i: _series(self.decode(x)) for i, x in enumerate(columns)})
                frame = frame.reindex(range(len(rows := self.decode(index))))
                return frame.set_axis(rows).set_axis(self.decode(names), axis="columns")
            case ["tree", position]:
                return self._trees[position]
            case ["label", name, plain]:
                return KINDS[name][2](self.decode(plain))
            case list():
                raise ValueError(f"unknown entry {node[:1]}")
        return node


def _series(values: Any, index: pd.Index | None = None, name: object = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)
