"""A checksum of columns. Saved results hold it, so it is part of the file format."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.sites import Sites


def digest(columns: Iterable[Any]) -> str:
    """Of arrays, categories and sites, in any order."""
    return hashlib.sha256(b"".join(sorted({_one(column) for column in columns}))).hexdigest()


def _one(column: Any) -> bytes:
    labels: list[Any] = []
    if isinstance(column, Sites):
        column, labels = column.codes, column.labels.tolist()
    elif isinstance(column, pd.Categorical):
        column, found = pd.factorize(column)
        labels = found.tolist()
    # Adding zero, and replacing NaN, leaves each value one pattern of bits.
    values = np.nan_to_num(np.asarray(column, dtype="<f8") + 0.0, nan=np.inf)
    return hashlib.sha256(values.tobytes() + ascii(list(map(str, labels))).encode()).digest()
