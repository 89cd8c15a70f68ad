"""Did the sampler explore the posterior, and how much of the result is the prior's?"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mrdd.results.checks import Check, verdict
from bayes_mrdd.sampling.priors import Prior
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import count, listing, number

_MAX_R_HAT = 1.01
_MIN_ESS = 400
_SAMPLE_LONGER = "Fit again with more draws= and tune=."
_FACTORS = {"half the scale": 0.5, "twice the scale": 2.0}
# In posterior SDs, of the mean or of the upper limit.
_LARGEST_SHIFT = 0.5


def diagnose(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """R-hat and effective sample sizes of scalars, each given as (chains, draws)."""
    from arviz_stats.base import array_stats

    values = np.stack(list(draws.values()))
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "r_hat": array_stats.rhat(values) if values.shape[1] > 1 else np.nan,
            "ess_bulk": array_stats.ess(values, method="bulk"),
            "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
        }
    return pd.DataFrame(columns, index=list(draws))


def sampler_checks(diagnostics: pd.DataFrame, diverging: np.ndarray) -> list[Check]:
    return [_r_hat(diagnostics, len(diverging)), _ess(diagnostics), _divergences(diverging)]


def not_finite(names: list[str]) -> Check:
    message = (
        f"Some draws of {listing(names)} are not finite. The sampler is not at fault, and more "
        "draws will not help: this could not be computed from its draws. Do not use it, and "
        "please report the fault."
    )
    return Check("finite", "warn", message, pd.DataFrame(index=names))


def _r_hat(diagnostics: pd.DataFrame, chains: int) -> Check:
    numbers = diagnostics[["r_hat"]]
    if chains < 2:
        return Check("r_hat", "skipped", "R-hat needs at least two chains.", numbers)
    r_hat = diagnostics["r_hat"].fillna(np.inf)
    worst = f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}"
    if r_hat.max() <= _MAX_R_HAT:
        return Check("r_hat", "pass", f"The largest {worst}, not above {_MAX_R_HAT}.", numbers)
    message = f"The chains disagree: {worst}, above {_MAX_R_HAT}. {_SAMPLE_LONGER}"
    return Check("r_hat", "warn", message, numbers)


def _ess(diagnostics: pd.DataFrame) -> Check:
    numbers = diagnostics[["ess_bulk", "ess_tail"]]
    ess = numbers.fillna(0).min(axis=1)
    worst = f"The smallest effective sample size is {ess.min():,.0f}, for {ess.idxmin()}"
    if ess.min() >= _MIN_ESS:
        return Check("ess", "pass", f"{worst}.", numbers)
    return Check("ess", "warn", f"{worst}; it should be {_MIN_ESS}. {_SAMPLE_LONGER}", numbers)


def _divergences(diverging: np.ndarray) -> Check:
    numbers = pd.DataFrame({"divergences": diverging.sum(axis=1)}).rename_axis("chain")
    if not diverging.any():
        return Check("divergences", "pass", "No transition diverged.", numbers)
    message = (
        f"{count(diverging.sum(), 'transition')} of {diverging.size:,} diverged, so the draws "
        "may miss part of the posterior. Try a higher target_accept= or more informative priors."
    )
    return Check("divergences", "warn", message, numbers)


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
