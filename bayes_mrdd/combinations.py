"""Every combination of the inputs that are lists."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np

from bayes_mrdd.errors import DataError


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
