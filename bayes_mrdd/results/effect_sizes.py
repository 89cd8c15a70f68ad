"""A summary in SDs of the outcome."""

import math

import numpy as np
import pandas as pd

from bayes_mrdd.results.display import COLUMNS
from bayes_mrdd.support.errors import DataError, NeedsRows, is_number

_IN_OUTCOME_UNITS = (
    "effect fp_person fp_site sp_person sp_site ate moderator_effect effect_sd combined_sd "
    "new_site_effect complier_effect itt itt_sd cluster_sd intercept_sd sigma sigma_control "
    "sigma_treated"
)
_POWERS = dict.fromkeys(_IN_OUTCOME_UNITS.split(), 1) | {"effect_var": 2}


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
    powers = summary.index.map(lambda name: _POWERS.get(name.partition("[")[0], 0)).to_numpy()
    table = summary[powers > 0].rename_axis(columns=f"In units of {sd:.4g}, {which}")
    table[COLUMNS] = table[COLUMNS].div(sd ** powers[powers > 0], axis=0)
    table.attrs["sd"] = sd
    return table
