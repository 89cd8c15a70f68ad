"""Does the outcome model of a latent RD hold away from the cutoff?"""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.checks.items import merge_bins
from bayes_mrdd.checks.table import ALPHA, Check, verdict
from bayes_mrdd.kernels.abilities import ability_posterior
from bayes_mrdd.kernels.scores import normal_grid
from bayes_mrdd.latent.parameters import State
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.reference.local_rd import LocalRD
from bayes_mrdd.text import number, p_value

_PEOPLE_A_BIN, _SITES_A_BIN = 30, 8


def outcome_by_score(rows: LatentRows, state: State) -> Check:
    """What the model leaves of the outcome should average zero at every score.

    `state` holds posterior means. In HRD the units are sites, and what is left is u0.
    """
    p, site, used = state.parameters, rows.sites.codes, rows.has_outcome
    if rows.hierarchical:
        left = state.site_intercept - p.intercept - p.between_slope * state.site_ability
        sites = np.unique(site[used])
        units, left = rows.units[sites], left[sites]
        outcome = pd.Series(rows.outcome).groupby(site).mean().to_numpy()[sites]
    else:
        grid, _ = normal_grid(p.discrimination, np.hypot(1, p.site_ability_sd))
        prior = rows.ability_prior(state)
        ability = (
            ability_posterior(rows.responses, p.discrimination, p.easiness, grid, *prior) @ grid
        )
        level, slope = rows.outcome_line(state)
        left = (rows.outcome - level - slope * (ability - state.site_ability[site]))[used]
        units, outcome = np.flatnonzero(used), rows.outcome[used]

    table = pd.DataFrame({"treated": rows.treated[units], "score": rows.running[units]})
    table = table.assign(observed=outcome, residual=left, bin=0)
    for _, arm in table.groupby("treated"):
        _, place, counts = np.unique(arm["score"], return_inverse=True, return_counts=True)
        least = max(_SITES_A_BIN, len(arm) / 6) if rows.hierarchical else _PEOPLE_A_BIN
        table.loc[arm.index, "bin"] = merge_bins(counts, least)[place]
    bins = table.groupby(["treated", "bin"])
    numbers = bins.mean().assign(n=bins.size()).reset_index(level="treated").set_index("score")
    numbers["se"] = np.sqrt(bins["residual"].var().mean() / numbers["n"])
    # Each arm has fitted a level and a slope.
    df = len(numbers) - 4
    if df < 1:
        return Check("outcome_by_score", "skipped", "There are too few scores or sites.", numbers)
    statistic = ((numbers["residual"] / numbers["se"]) ** 2).sum() / df
    chance = stats.f.sf(statistic, df, len(table) - len(numbers))
    message = f"The mean outcome at each score is as the model predicts ({p_value(chance)})."
    if chance < ALPHA:
        message = (
            f"The mean outcome by score departs from the model ({p_value(chance)}), which takes it "
            "to be a straight line in ability. The curve rests on that line."
        )
    return Check("outcome_by_score", verdict(chance < ALPHA), message, numbers.sort_index())


def local_agreement(effect: pd.Series, local: LocalRD | None) -> Check:
    """Hausman's (1978) test: if the model is right, it is the more precise of the two."""
    if local is None:
        reason = "There are too few scores or sites near the cutoff for a local RD."
        return Check("local_rd", "skipped", reason, pd.DataFrame())
    numbers = pd.DataFrame(
        [(effect["estimate"], effect["se"]), (local.estimate, local.se)],
        ["model", "local"],
        ["estimate", "se"],
    )
    # A difference of two estimated variances is noisy, and can come out far too small.
    variance = np.fmax(local.se**2 - effect["se"] ** 2, local.se**2 / 2)
    chance = 2 * stats.t.sf(abs(effect["estimate"] - local.estimate) / variance**0.5, local.df)
    ours, theirs, se = (number(x, 10 * local.se) for x in (effect["estimate"], *local[:2]))
    message = (
        f"At the cutoff the model's effect ({ours}) {'disagrees' if chance < ALPHA else 'agrees'} "
        f"with an ordinary local RD ({theirs}, SE {se}), which assumes less."
    )
    return Check("local_rd", verdict(chance < ALPHA), message, numbers)


def score_effect_shift(
    curve: pd.DataFrame, relaxed: pd.DataFrame, slope: pd.Series, doubts: list[str]
) -> Check:
    """How far the curve moves when the score itself may affect the outcome.

    The move is about proportional to the score's `slope`, so that is what is tested. `doubts` are
    those about the second fit's computation.
    """
    numbers = pd.DataFrame(
        {"estimate": curve["estimate"], "with_score_effect": relaxed["estimate"]}
    )
    numbers["shift_in_se"] = (relaxed["estimate"] - curve["estimate"]) / curve["se"]
    if np.isnan(slope["se"]) or numbers["shift_in_se"].isna().any():
        reason = "The data cannot tell an effect of the score from one of ability."
        return Check("score_effect", "skipped", reason, numbers)
    at = numbers["shift_in_se"][curve["observed"]].abs().idxmax()
    before, after = (
        number(table.loc[at, "estimate"], 10 * curve.loc[at, "se"]) for table in (curve, relaxed)
    )
    chance = 2 * stats.norm.sf(abs(slope["estimate"] / slope["se"]))
    finding = (
        "The score predicts" if chance < ALPHA else "There is no clear sign that the score predicts"
    )
    message = (
        f"{finding} the outcome beyond ability ({p_value(chance)}). Allowing for that with "
        f"score_effect=True moves the curve most at a score of {at:g}, from {before} to {after}."
    )
    if doubts:
        message += f" That second fit is rough. {doubts[0]}"
    return Check("score_effect", verdict(chance < ALPHA), message, numbers)
