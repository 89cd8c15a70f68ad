"""Bent curves in 60 simulated sites: the smooth fit, the warning for lines, and `bandwidth="cv"`.

Run `python -m benchmarks.curves_by_site [CASE ...]`. It needs rdrobust.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.placebos import SAMPLER

EFFECT = 0.2
DESIGN: dict[str, Any] = {"outcome": "outcome", "running": "score", "cutoff": 0, "treated": "<"}
DESIGN["site"] = "site"


# What is added to a site's outcome, given the scores and two standard normals for the site.
Curve = Callable[[Any, Any, Any], Any]
# The first three were seen while the sites' curves were tuned. The last two were written after.
CURVES: dict[str, Curve] = {
    "ceiling": lambda x, a, b: 0.2 * a * np.minimum(x, 1),
    "treated_only": lambda x, a, b: 0.3 * a * np.minimum(x, 0) ** 2,
    "wave": lambda x, a, b: (0.2 + 0.1 * a) * np.sin(3 * x + 6 * b),
    "moving_bump": lambda x, a, b: 0.3 * np.exp(-((x - 0.7 * a) ** 2) / 0.5),
    "cubic": lambda x, a, b: 0.05 * a * (x - 1) ** 2 + 0.02 * b * (x - 1) ** 3,
}


def simulate(seed: int, effect_sd: float, curve: str = "", **settings: Any) -> pd.DataFrame:
    rng = np.random.default_rng([2026, seed])
    data = mrdd.simulate.sharp_rd(
        sites=60, effect=EFFECT, effect_sd=effect_sd, seed=rng, **settings
    )
    if curve:
        data["outcome"] += CURVES[curve](data["score"], *rng.normal(size=(2, 60))[:, data["site"]])
    return data[data["score"].between(-2.1, 1.9)] if "score_step" in settings else data


def judge(fit: Any, effect_sd: float) -> dict[str, float]:
    effect, sd = (fit.summary().loc[x] for x in ("effect", "effect_sd"))
    found = {"effect covered": effect["lower"] <= EFFECT <= effect["upper"]}
    found["SD covered"] = sd["lower"] <= effect_sd <= sd["upper"] if effect_sd else np.nan
    found["variation found"] = fit.heterogeneity.robust_p < 0.05
    return {k: 100 * x for k, x in found.items()} | {"length": effect["upper"] - effect["lower"]}


def smooth(seed: int, effect_sd: float, **settings: Any) -> dict[str, float]:
    data = simulate(seed, effect_sd, **settings)
    study = mrdd.SharpRD(data, cluster="cluster" if "cluster" in data else None, **DESIGN)
    family = "bernoulli" if settings.get("binary") else "gaussian"
    found = judge(study.fit(seed=seed, family=family, **SAMPLER), effect_sd)
    return found | {"rows kept": 100 * study.n / len(data)}


def fuzzy(seed: int, effect_sd: float) -> dict[str, float]:
    """Take-up bends too, and those who would do better anyway take part more."""
    data, rng = simulate(seed, effect_sd, bend=0.6), np.random.default_rng([1, seed])
    assigned, keen = data["score"] < 0, rng.random(len(data))
    data["takeup"] = 1 * (keen > 0.8 - 0.6 * assigned + 0.15 * np.tanh(2 * data["score"]))
    data["outcome"] += data["true_effect"] * (data["takeup"] - assigned) + 0.5 * keen
    return judge(mrdd.FuzzyRD(data, takeup="takeup", **DESIGN).fit(seed=seed, **SAMPLER), effect_sd)


def lines(seed: int, effect_sd: float, bend: float, bandwidth: Any) -> dict[str, float]:
    study = mrdd.SharpRD(simulate(seed, effect_sd, bend=bend), bandwidth=bandwidth, **DESIGN)
    fit = study.fit(seed=seed, **SAMPLER)
    found = judge(fit, effect_sd)
    warned = 100 * any(note.startswith("The outcome is curved") for note in fit.notes)
    effect = fit.summary().loc["effect"]
    return found | {
        "warned": warned,
        "misses warned": np.nan if found["effect covered"] else warned,
        "bias in SEs": (effect["estimate"] - EFFECT) / effect["se"],
        "bandwidth": study.bandwidth[0],
    }


# Each case's replicate, its number of data sets, and its true cross-site SDs.
CASES: dict[str, tuple[Callable[..., dict[str, float]], int, tuple[float, ...]]] = {
    "straight": (smooth, 200, (0.2, 0)),
    "shared": (partial(smooth, bend=0.6), 200, (0.2, 0)),
    "differ": (partial(smooth, bend=0.6, bend_sd=0.3), 200, (0.2, 0)),
    "differ_about_zero": (partial(smooth, bend_sd=0.3), 200, (0.2, 0)),
    "differ_faintly": (partial(smooth, bend_sd=0.1), 200, (0.2, 0)),
    **{x: (partial(smooth, curve=x), 200, (0.2, 0)) for x in ("ceiling", "treated_only")},
    **{x: (partial(smooth, curve=x), 100, (0.2, 0)) for x in ("wave", "moving_bump", "cubic")},
    "integer": (partial(smooth, bend=0.6, score_step=0.2), 100, (0.2, 0)),
    "clusters": (
        partial(smooth, bend=0.6, clusters=8, cluster_sd=0.2, assign="tracked"),
        100,
        (0.2,),
    ),
    "binary": (partial(smooth, bend=0.15, binary=True), 100, (0.05,)),
    "fuzzy": (fuzzy, 100, (0.2,)),
    **{
        f"{name}_{bend}": (partial(lines, bend=bend, bandwidth=width), 400, (0.2,))
        for name, width in (("lines", 1), ("cv", "cv"))
        for bend in (0, 0.3)
    },
}


def main(names: list[str]) -> None:
    measure.heading("Sixty sites and a true effect of 0.2; shares are in %")
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    for name in names or CASES:
        replicate, n, sds = CASES[name]
        for sd in sds:
            means = pd.DataFrame(replicate(seed, sd) for seed in range(n)).mean().dropna()
            print(f"{name}, SD {sd}, {n} data sets: {means.round(3).to_dict()}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
