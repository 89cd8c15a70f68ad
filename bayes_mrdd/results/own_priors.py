"""How much of a result is its priors'? The checks that sample again with others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.results.checks import Check, failures, verdict
from bayes_mrdd.results.posterior import diagnose, sampler_checks, scalars, summarise
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import Prior
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.support.errors import DataError, listening
from bayes_mrdd.support.lazy import xr
from bayes_mrdd.support.text import number, with_se

# In SDs of the posterior under the default priors.
_LARGEST_SHIFT = 2.0
# With less of that SD left, the prior says over three times as much of the effect as the data do.
_LEAST_SD = 0.5
_SHORT_RUN: dict[str, Any] = {"chains": 2, "draws": 250, "tune": 250, "target_accept": 0.8}
_FACTORS = {"half the scale": 0.5, "twice the scale": 2.0}
# In posterior SDs, of the mean or of the upper limit, when the prior on effect_sd changes.
_SENSITIVE = 0.5


def against_defaults(model: Model, idata: "xr.DataTree", settings: Settings) -> Check:
    """Do the user's priors overrule the data? A short run with the defaults tells."""
    usual = replace(model, own_priors=None).sample(replace(settings, progress=False, **_SHORT_RUN))
    wanted = dict.fromkeys(["effect", "effect_sd", *model.changed_priors])
    names = [name for name in wanted if name in idata["posterior"]]
    own, default = scalars(idata, names), scalars(usual, names)
    numbers = pd.DataFrame(
        [(x.mean(), x.std(), default[name].mean(), default[name].std()) for name, x in own.items()],
        pd.Index(list(own), name="quantity"),
        ["estimate", "se", "default_estimate", "default_se"],
    )
    shift = (numbers["estimate"] - numbers["default_estimate"]).abs() / numbers["default_se"]
    is_effect = numbers.index.str.match(r"(effect|ate)(\[|$)")
    narrowed = is_effect & (numbers["se"] < _LEAST_SD * numbers["default_se"])
    overruled = numbers.index[narrowed | (shift > _LARGEST_SHIFT)]

    name = overruled[0] if len(overruled) else shift.idxmax()
    estimate, se, *by_default = numbers.loc[name]
    both = f"{name} is {with_se(estimate, se)} with them, and {with_se(*by_default)} by default"
    message = f"Your priors change little. At most, {both}."
    if len(overruled):
        how = "overrule" if shift[name] > _LARGEST_SHIFT else "outweigh"
        message = (
            f"Your priors {how} the data: {both}. Check that they are in the outcome's units, "
            "and report both results."
        )
    return Check("priors", verdict(len(overruled) > 0), message, numbers)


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
    size = np.asarray(prior.parameters[scale])
    changed = {label: {**prior.parameters, scale: x * size} for label, x in _FACTORS.items()}
    return {label: replace(prior, parameters=x) for label, x in changed.items()}


def prior_sensitivity(
    own: pd.DataFrame, models: Mapping[str, Model], settings: Settings, outcome: str
) -> Check:
    """`own` is the fit's summary, and `models` have the other priors."""
    with listening(alone=True):
        trees = {label: model.sample(settings) for label, model in models.items()}
    doubts = [x for tree in trees.values() for x in failures(sampler_checks(tree, diagnose(tree)))]
    summaries = {"as fitted": own} | {label: summarise(x, 0.95) for label, x in trees.items()}
    names = [name for name in own.index if name.partition("[")[0] == "effect_sd"]
    tables = {}
    for label, summary in summaries.items():
        table = summary.loc[names, ["estimate", "se", "lower", "upper"]]
        moves = (table - own)[["estimate", "upper"]].abs().max(axis=1)
        table["shift_in_se"] = moves / own["se"]
        tables[label] = table.set_axis([f"{label}{x.removeprefix('effect_sd')}" for x in names])
    numbers = pd.concat(tables.values()).rename_axis("prior")
    worst = numbers["shift_in_se"].idxmax()
    shift, row = numbers.loc[worst, "shift_in_se"], numbers.loc[worst]
    message = (
        f"effect_sd moves most with {worst!r}, to {number(row['estimate'])} with an upper limit of "
        f"{number(row['upper'])}: by up to {shift:.2f} of its posterior SD."
    )
    if shift > _SENSITIVE:
        message += " The data leave much to the prior, so report its choice."
    if doubts:
        message += f" Some of these fits are rough. {doubts[0]}"
    label = f"Cross-site SD of the effect on {outcome}"
    return Check("prior_sensitivity", verdict(shift > _SENSITIVE), message, numbers, label)
