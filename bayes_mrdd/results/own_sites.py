"""What the draws of the sites' effects say of the study's own sites: their mean, SD and ranks."""

import numpy as np
import pandas as pd

from bayes_mrdd.support.lazy import xr

# Draws are read in parts of about this many values, since each step copies what it is given.
_PART = 2_000_000
_CANNOT_RANK = "The data cannot rank most sites"


def add_own_sites(idata: "xr.DataTree", people: np.ndarray) -> None:
    """Add the finite-population rows to a posterior. `people` are the sites', or NaN."""
    posterior = idata["posterior"]
    if "site_effect" not in posterior:
        return
    effects = posterior["site_effect"].transpose(..., "site")
    values, like = effects.values, effects.isel(site=0, drop=True)
    found = {"fp_site": values.mean(axis=-1)}
    if not np.isnan(people).any():
        found["fp_person"] = values @ (people / people.sum())
    if "effect_sd" in posterior:
        found["fp_effect_sd"] = np.array([chain.std(axis=-1, ddof=1) for chain in values])
    for name in (name for name in found if name not in posterior):
        posterior[name] = like.copy(data=found[name])


def constrained_bayes(draws: np.ndarray) -> np.ndarray:
    """Posterior means, stretched to the posterior mean of the effects' variance (Ghosh 1992)."""
    means = draws.mean(axis=0)
    variance = np.mean([part.var(axis=1).mean() for part in in_parts(draws)])
    return means.mean() + (means - means.mean()) * np.sqrt(variance / means.var())


def rank_table(draws: np.ndarray, level: float, smallest_first: bool) -> pd.DataFrame:
    """`draws` are (draws, sites)."""
    n, sign = draws.shape[1], 1 if smallest_first else -1
    orders = (np.argsort(np.argsort(sign * part, axis=1), axis=1) for part in in_parts(draws))
    ranks = np.concatenate([order.astype(np.min_scalar_type(n)) + 1 for order in orders])
    positive = (draws > 0).mean(axis=0)
    columns = {
        "rank": ranks.mean(axis=0),
        "lower": np.quantile(ranks, (1 - level) / 2, axis=0, method="lower").astype(int),
        "upper": np.quantile(ranks, (1 + level) / 2, axis=0, method="higher").astype(int),
        "prob_best": (ranks == 1).mean(axis=0),
        "prob_positive": positive,
        "q_value": q_values(np.minimum(positive, 1 - positive)),
    }
    return pd.DataFrame(columns)


def q_values(wrong: np.ndarray) -> np.ndarray:
    """The mean chance of a wrong sign among the sites that are at least as sure (Stephens 2017)."""
    ordered = np.sort(wrong)
    as_sure = np.searchsorted(ordered, wrong, side="right")
    return ordered.cumsum()[as_sure - 1] / as_sure


def with_verdict(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of ranks, with a note on how much they mean, and a heading if that is little."""
    n, span = len(table), (table["upper"] - table["lower"] + 1).median()
    heading = _CANNOT_RANK if span > (n + 1) / 2 else None
    note = (
        f"A typical site's {100 * level:g}% interval spans {span:,.0f} of the {n:,} ranks, and the "
        f"highest chance of being best is {table['prob_best'].max():.2f}."
    )
    table.attrs["notes"] = [f"{heading}. {note}" if heading else note]
    return table.rename_axis(columns=heading)


def in_parts(draws: np.ndarray) -> list[np.ndarray]:
    return np.array_split(draws, min(draws.size // _PART + 1, len(draws)))
