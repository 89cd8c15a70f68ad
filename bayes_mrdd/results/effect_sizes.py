"""A summary in SDs of the outcome."""

import math

import numpy as np
import pandas as pd

from bayes_mrdd.results.display import COLUMNS
from bayes_mrdd.results.quantities import quantity_of
from bayes_mrdd.support.errors import DataError, NeedsRows, is_number


def in_sds(
    summary: pd.DataFrame, asked: bool | float, within_arms: float | None, outcome: str | None
) -> pd.DataFrame:
    """`asked` is True or the user's SD. Rows in other units are left out."""
    if asked is True or asked is np.True_:
        if within_arms is None:
            raise NeedsRows(
                "This result does not know the SD of the outcome among individuals. Give one, as "
                "in standardised=15, or load a saved result with data=."
            )
        sd, which = within_arms, f"the SD of {outcome!r} within arms"
    elif is_number(asked) and 0 < asked < math.inf:
        sd, which = float(asked), "the SD given"
    else:
        raise DataError(f"standardised must be True, False or a positive SD, not {asked!r}.")
    powers = np.array([quantity_of(row).power for row in summary.index])
    table = summary[powers > 0].rename_axis(columns=f"In units of {sd:.4g}, {which}")
    table[COLUMNS] = table[COLUMNS].div(sd ** powers[powers > 0], axis=0)
    table.attrs["sd"] = sd
    return table
