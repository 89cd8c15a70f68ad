"""Every combination of the inputs that are lists."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.support.errors import DataError


def varying(inputs: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The inputs that are lists, arrays or ranges."""
    lists = {
        name: list(values.ravel() if isinstance(values, np.ndarray) else values)
        for name, values in inputs.items()
        if isinstance(values, Iterable) and not isinstance(values, str)
    }
    for name, values in lists.items():
        if not values:
            raise DataError(f"{name} is an empty list. Give it at least one value.")
    return lists


def combinations(inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each combination of the varying inputs' values; with none, one empty combination."""
    lists = varying(inputs)
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def evaluate(function: Callable[..., float], result: str, **inputs: Any) -> Any:
    """The function's value, or a table with it as the last column, named `result`."""
    inputs |= varying(inputs)
    rows = [case | {result: function(**inputs | case)} for case in combinations(inputs)]
    return pd.DataFrame(rows) if len(rows[0]) > 1 else rows[0][result]
