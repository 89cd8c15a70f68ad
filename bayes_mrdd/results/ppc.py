"""Choose the replicated data and the grouping for `plot.ppc`."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.results import ppc_figures
from bayes_mrdd.results.ppc_figures import Side
from bayes_mrdd.results.predictions import WEIGHTED
from bayes_mrdd.results.style import Figure
from bayes_mrdd.support.errors import DataError, check_choice, check_count, check_level

_NEW_ANSWERS = (
    "The joint model draws new answers, so its replicates have other scores and arms. Use "
    "by='site', or the flexible model."
)
_SIDES = ("Control", "Treated", "Comparison group")


def ppc_plot(fit: Any, by: str | None, response: Any, draws: int, level: float) -> Figure:
    check_level(level)
    check_count("draws", draws, 20)
    if by is not None:
        check_choice("by", by, ["site", "score", "arm"])
    model, facts = fit._predictions.observations, fit._facts
    if model.is_weighted:
        raise DataError(WEIGHTED)
    names = list(model.observed)
    check_choice("response", response := names[-1] if response is None else response, names)
    made = list(fit.posterior_predictive(draws)["posterior_predictive"].data_vars.values())
    observed = np.asarray(model.observed[response], float)
    values = np.vstack([observed, np.concatenate(made[names.index(response)].values)])
    design, seen = _design(fit, len(observed)), ~np.isnan(observed)
    if model.rows is None and (not model.given or response != names[-1]):
        design = design.drop(columns=["side", "arm", "score"], errors="ignore")
    data = ppc_figures.Replicated(values[:, seen], str(facts.label(response)))
    design = design[seen]
    if by == "site":
        facts.require_sites("A check by site")
        side = design["side"].to_numpy() if "side" in design else None
        return ppc_figures.sites_plot(data, design["site"].to_numpy(), model.sites, side, level)
    if by is not None and by not in design:
        latent = "items" in fit.settings["arguments"]
        raise DataError(_NEW_ANSWERS if latent else f"This study's data have no {by}.")
    if by == "score":
        running = fit.settings["arguments"].get("running", "Score")
        score, side = design["score"].to_numpy(), design["side"].to_numpy()
        return ppc_figures.scores_plot(data, score, side, str(facts.label(running)), level)
    groups = design["arm"] if by else pd.Series("All rows", design.index)
    if data.two_valued:
        return ppc_figures.shares_plot(data, groups, level)
    return ppc_figures.distributions_plot(data, groups)


def _design(fit: Any, n: int) -> pd.DataFrame:
    """Each row's site, and where they apply its `Side`, its arm's name and its score."""
    if fit._predictions.observations.unit == "site":
        return pd.DataFrame({"site": np.arange(n)})
    rows = fit._source.kept.rows
    if len(rows.treated) != n:
        raise DataError("This needs your model's 'outcome' to have the study's rows, in order.")
    side = np.where(rows.treated, Side.TREATED, Side.CONTROL)
    side = np.where(getattr(rows, "faces_rule", True), side, Side.COMPARISON)
    arms = getattr(rows, "arms", None)
    names = arms.labels[arms.codes] if arms else np.array(_SIDES)[side]
    design = pd.DataFrame({"site": rows.sites.codes, "side": side, "arm": names})
    if hasattr(rows, "running"):
        return design.assign(score=rows.running - rows.cutoff[rows.faces_rule].mean())
    return design.assign(score=rows.x) if rows.trend.order else design
