"""The robust test, `moments`, the checks of a fit's claims, and the two-part model.

Run `python -m benchmarks.variation [PART ...]`, where a part is level, power, alarms, scaled or
added. The last two plant effects in the India trial's shuffled outcomes, and the rest simulate.
"""

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.placebos import INDIA, SAMPLER, shuffled

FIRST_SEED = 7000
RULE: dict[str, Any] = {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}
SKEWED = {"log_sd": 1.2, "unequal": 0.8, "noise_sd": 0.5}


def simulated(
    seed: int,
    kind: str,
    sites: int,
    size: int,
    effect_sd: float = 0,
    log_sd: float = 0,
    unequal: float = 0,
    noise_sd: float = 0,
    clusters: int = 0,
    share: float = 0.5,
    treated_noise: float = 1,
) -> Any:
    """No mean effect. `unequal` and `noise_sd` are the SDs of the sites' log sizes and noise."""
    rng = np.random.default_rng(seed)
    site = np.repeat(
        np.arange(sites), np.maximum(size * rng.lognormal(0, unequal, sites), 6).astype(int)
    )
    cluster, score = np.arange(len(site)) % max(clusters, 1), rng.uniform(-1, 1, len(site))
    assigned = (
        score < 2 * share - 1
        if kind in ("rd", "fuzzy") or not clusters
        else cluster < clusters * share
    )
    noise = rng.normal(size=len(site))
    takeup = (
        assigned
        if kind in ("rd", "trial")
        else noise + rng.normal(size=len(site)) < 3 * assigned - 1.5
    )
    noise = (
        rng.lognormal(0, log_sd, len(site))
        if log_sd
        else noise * np.where(assigned, treated_noise, 1)
    )
    noise += rng.normal(0, 0.3 * (clusters > 0), (sites, clusters + 1))[site, cluster]
    outcome = (
        noise * rng.lognormal(0, noise_sd, sites)[site]
        + takeup * rng.normal(0, effect_sd, sites)[site]
    )
    data = pd.DataFrame({"site": site, "cluster": cluster, "score": score, "outcome": outcome})
    data = data.assign(assigned=1 * assigned, takeup=1 * takeup)
    design: dict[str, Any] = {
        "outcome": "outcome",
        "site": "site",
        "cluster": "cluster" if clusters else None,
    }
    design |= RULE if kind in ("rd", "fuzzy") else {"assigned": "assigned"}
    design |= {"takeup": "takeup"} if kind in ("iv", "fuzzy") else {}
    kinds = {"rd": mrdd.SharpRD, "trial": mrdd.Trial, "iv": mrdd.TrialIV, "fuzzy": mrdd.FuzzyRD}
    return kinds[kind](data, **design)


def covers(result: Any, quantity: str, truth: float) -> bool:
    row = result.summary().loc[quantity]
    return bool(row["lower"] <= truth <= row["upper"])


def classical(seed: int, **design: Any) -> dict[str, bool]:
    moments = simulated(seed, **design).reference("moments")
    return {
        "Q rejects": moments.heterogeneity.p < 0.05,
        "robust rejects": moments.heterogeneity.robust_p < 0.05,
        "mean covered": covers(moments, "effect", 0),
        "SD covered": covers(moments, "effect_sd", design.get("effect_sd", 0)),
    }


def doubts(fit: Any) -> dict[str, bool]:
    starts = {"variation warned": "The model finds", "precision warned": "The model's mean"}
    return {name: any(x.startswith(start) for x in fit.notes) for name, start in starts.items()}


def alarms(seed: int, **design: Any) -> dict[str, bool]:
    return doubts(simulated(seed, **design).fit(seed=seed, **SAMPLER))


def planted(seed: int, scaled: bool) -> dict[str, bool]:
    """Each village's effect multiplies its treated households' spending, or is added to it."""
    data = shuffled(measure.real_data("iv_india.csv"), ["spending"], "village", seed)
    village, y = pd.factorize(data["village"])[0], data["spending"]
    z, means = (
        np.random.default_rng([seed, 1]).normal(size=village.max() + 1),
        y.groupby(village).mean(),
    )
    if scaled:
        gain, square = np.exp(0.2 + 0.3**2 / 2), np.exp(2 * 0.2 + 2 * 0.3**2)
        effect = means.mean() * (gain - 1)
        sd = np.sqrt((means**2).mean() * (square - 2 * gain + 1) - effect**2)
        data["spending"] = y * np.exp((0.2 + 0.3 * z[village]) * data["assigned"])
    else:
        effect, sd = 0.1 * y.std(), 0.2 * y.std()
        data["spending"] = y + (effect + sd * z[village]) * data["assigned"]
    study = mrdd.Trial(data, **INDIA)
    results = {"default": study.fit(seed=seed, **SAMPLER), "moments": study.reference("moments")}
    if scaled:
        short = SAMPLER | {"draws": 400, "tune": 200}
        results["two parts"] = study.fit(family="two_part", seed=seed, **short)
    found = {}
    for name, x in results.items():
        found[f"{name}: mean"] = covers(x, "effect", effect)
        found[f"{name}: SD"] = covers(x, "effect_sd", sd)
        found[f"{name}: warned"] = any(doubts(x).values())
    return found


def tally(one: Callable[..., dict[str, bool]], n: int, cases: Iterable[dict[str, Any]]) -> None:
    for case in cases:
        table = pd.DataFrame(one(seed, **case) for seed in range(FIRST_SEED, FIRST_SEED + n))
        shares = ", ".join(f"{name} {100 * share:.1f}" for name, share in table.mean().items())
        print(f"{case}, {n} data sets\n    {shares}", flush=True)


def _case(kind: str, sites: int, size: int, **more: Any) -> dict[str, Any]:
    return {"kind": kind, "sites": sites, "size": size} | more


LEVEL = [
    _case("rd", 60, 40, **SKEWED),
    _case("rd", 12, 200, **SKEWED),
    _case("fuzzy", 40, 80, **SKEWED),
    _case("trial", 30, 80, clusters=4, **SKEWED),
    _case("iv", 40, 60, **SKEWED),
    _case("trial", 200, 25, share=0.2, treated_noise=2),
]
CLEAN = [
    _case("rd", 150, 60, effect_sd=0.26),
    _case("rd", 60, 20, effect_sd=0.6, unequal=0.5),
    _case("trial", 10, 50, effect_sd=0.35),
    _case("trial", 30, 80, effect_sd=0.35, clusters=4),
    _case("iv", 40, 100, effect_sd=0.2),
    _case("fuzzy", 40, 200, effect_sd=0.3),
]
NULL = [_case("rd", 150, 60), _case("trial", 30, 80, clusters=4, unequal=0.5)]
PARTS = {
    "level": partial(tally, classical, 1000, LEVEL),
    "power": partial(tally, classical, 1000, CLEAN),
    "alarms": partial(tally, alarms, 100, NULL + CLEAN),
    "scaled": partial(tally, planted, 100, [{"scaled": True}]),
    "added": partial(tally, planted, 100, [{"scaled": False}]),
}


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    for name in names or PARTS:
        measure.heading(f"{name}, in % of data sets")
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
