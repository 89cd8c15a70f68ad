"""How much of the cross-site SD is the prior's?"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.priors import Prior
from bayes_mrdd.checks.table import Check, verdict
from bayes_mrdd.errors import DataError
from bayes_mrdd.text import number

_FACTORS = {"half the scale": 0.5, "twice the scale": 2.0}
# In posterior SDs, of the mean or of the upper limit.
_LARGEST_SHIFT = 0.5


def rescaled(prior: Prior) -> dict[str, Prior]:
    scales = {
        "HalfStudentT": "sigma",
        "HalfNormal": "sigma",
        "HalfCauchy": "beta",
        "Exponential": "scale",
    }
    scale = scales.get(prior.family, "")
    if scale not in prior.parameters or prior.truncated:
        raise DataError(
            f"The prior {prior} has no plain scale to vary. Pass a dict of priors to try."
        )
    return {
        label: replace(
            prior,
            parameters={**prior.parameters, scale: factor * np.asarray(prior.parameters[scale])},
        )
        for label, factor in _FACTORS.items()
    }


def prior_sensitivity(
    summaries: Mapping[str, pd.DataFrame], doubts: list[str], outcome: str
) -> Check:
    """The first summary is the fit's own. `doubts` are those about the other fits' sampling."""
    own = next(iter(summaries.values()))
    names = [name for name in own.index if name.partition("[")[0] == "effect_sd"]
    tables = {}
    for label, summary in summaries.items():
        table = summary.loc[names, ["estimate", "se", "lower", "upper"]]
        moves = (table - own)[["estimate", "upper"]].abs().max(axis=1)
        table["shift_in_se"] = moves / own["se"]
        tables[label] = table.rename(
            lambda name, label=label: f"{label}{name.removeprefix('effect_sd')}"
        )
    numbers = pd.concat(tables.values()).rename_axis("prior")
    worst = numbers["shift_in_se"].idxmax()
    shift, row = numbers.loc[worst, "shift_in_se"], numbers.loc[worst]
    message = (
        f"effect_sd moves most with {worst!r}, to {number(row['estimate'])} with an upper limit of "
        f"{number(row['upper'])}: by up to {shift:.2f} of its posterior SD."
    )
    if shift > _LARGEST_SHIFT:
        message += " The data leave much to the prior, so report its choice."
    if doubts:
        message += f" Some of these fits are rough. {doubts[0]}"
    label = f"Cross-site SD of the effect on {outcome}"
    return Check("prior_sensitivity", verdict(shift > _LARGEST_SHIFT), message, numbers, label)
