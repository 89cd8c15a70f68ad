"""Lists of inputs become a table, with a row for each combination."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from bayes_mrdd.combinations import combinations, varying


def evaluate(function: Callable[..., float], result: str, **inputs: Any) -> Any:
    """The function's value, or a table with it as the last column, named `result`."""
    inputs |= varying(inputs)
    rows = [case | {result: function(**inputs | case)} for case in combinations(inputs)]
    return pd.DataFrame(rows) if len(rows[0]) > 1 else rows[0][result]
