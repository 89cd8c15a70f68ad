"""Flexible and normal site effects, their checks, ranks and predictions, on simulated data.

Run `python -m benchmarks.site_effects [DISTRIBUTION ...]`. Each study has 150 sites, whose
estimates have SEs near 0.15, and effects with a mean of 0.15 and an SD of 0.2.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure

SITES, MEAN, SD, SEEDS = 150, 0.15, 0.2, range(200, 400)
SAMPLER: dict[str, Any] = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "progress": False}
Rng = np.random.Generator
# With a mean of 0 and an SD of 1, given the sites' standardised log sizes. The priors were chosen
# on the first three, with other seeds.
DISTRIBUTIONS: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "exponential": lambda rng, x: rng.exponential(size=len(x)) - 1,
    "tenth_strong": lambda rng, x: rng.normal(3.0 * (rng.random(len(x)) < 0.1) - 0.3, 0.19**0.5),
    "two_groups": lambda rng, x: rng.normal(rng.choice([-0.85, 0.85], len(x)), 0.2775**0.5),
    "student_5": lambda rng, x: rng.standard_t(5, len(x)) * 0.6**0.5,
    "with_size": lambda rng, x: rng.normal(-0.6 * x, 0.8),
}
QUANTITIES = ["effect", "effect_sd", "share_negative", "fp_site", "fp_effect_sd"]


def simulate(design: str, distribution: str, rng: Rng, sites: int = SITES) -> tuple[Any, Any]:
    """A study and its sites' true effects. Log sizes have an SD of 0.5."""
    sizes = np.round(np.exp(4.75 + 0.5 * (log_size := rng.normal(size=sites)))).astype(int)
    effects = MEAN + SD * DISTRIBUTIONS[distribution](rng, log_size)
    site = np.repeat(np.arange(sites), sizes)
    level, (slope, change) = rng.normal(0, 0.4, sites), rng.normal(0.3, 0.1, (2, sites))
    score, noise = rng.uniform(-1, 1, len(site)), rng.normal(size=len(site))
    treated = score < 0
    outcome = level[site] + effects[site] * treated
    data = pd.DataFrame({"site": site, "score": score, "assigned": treated})
    if design == "trial":
        data["y"] = outcome + 0.8 * noise
        return mrdd.Trial(data, outcome="y", assigned="assigned", site="site"), effects
    data["y"] = outcome + (slope[site] + change[site] * treated) * score + 0.5 * noise
    rule: dict[str, Any] = {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}
    return mrdd.SharpRD(data, outcome="y", site="site", **rule), effects


def replicate(design: str, distribution: str, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    rng = np.random.default_rng([seed, design == "rd", list(DISTRIBUTIONS).index(distribution)])
    study, effects = simulate(design, distribution, rng)
    others = MEAN + SD * DISTRIBUTIONS[distribution](rng, rng.normal(size=200_000))
    truth = pd.Series(
        [MEAN, SD, (others < 0).mean(), effects.mean(), effects.std(ddof=1)], QUANTITIES
    )
    true_rank, rows = pd.Series(effects).rank(ascending=False).to_numpy(), []
    for model in ("normal", "flexible"):
        fit = study.fit(site_effects=model, seed=rng, **SAMPLER)
        summary, ranks, new = fit.summary().loc[QUANTITIES], fit.ranks(), fit.predict().iloc[0]
        sure = ranks["q_value"] < 0.1
        verdicts = {x.name: x.verdict == "warn" for x in fit._first_checks()}
        row = dict((summary["lower"] <= truth) & (truth <= summary["upper"]))
        row |= dict((summary["upper"] - summary["lower"])[:3].add_suffix(" width"))
        row |= {
            "rmse": np.sqrt(np.mean((fit.sites()["estimate"] - effects) ** 2)),
            "ranks": np.mean((ranks["lower"] <= true_rank) & (true_rank <= ranks["upper"])),
            "new_site": np.mean((new["lower"] <= others) & (others <= new["upper"])),
            "sure": sure.sum(),
            "wrong": (sure & ((ranks["prob_positive"] > 0.5) != (effects > 0))).sum(),
            "shape": verdicts.get("effect_shape", False),
            "precision": verdicts.get("effect_precision", False),
            "claims": verdicts["claimed_variation"] or verdicts["claimed_precision"],
            "diverged": verdicts["divergences"],
        }
        row["either"] = row["shape"] or row["precision"]
        rows.append({"distribution": distribution, "design": design, "model": model} | row)
    return rows


def main(distributions: list[str], seeds: range = SEEDS) -> None:
    measure.heading("The distribution of site effects")
    with ProcessPoolExecutor(2) as pool:
        for distribution in distributions or DISTRIBUTIONS:
            runs = (pool.map(partial(replicate, x, distribution), seeds) for x in ("trial", "rd"))
            found = pd.DataFrame([row for run in runs for rows in run for row in rows])
            table = found.groupby(["distribution", "design", "model"], sort=False).mean()
            table["wrong"] /= table["sure"]
            print(table.T.round(4).to_string(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
