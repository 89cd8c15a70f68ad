"""Contrasts of arms, and differences between groups of people, on simulated data.

Run `python -m benchmarks.comparisons [CASE ...]`. Each study has 40 sites of 6 classrooms, and no
true difference. The models are linear, so an interval covers any other difference just as often.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.placebos import SAMPLER

SITES = 40
TRUTH: dict[str, Any] = {"sites": SITES, "effect_sd": 0.2, "clusters": 6, "cluster_sd": 0.2}
NESTING: dict[str, Any] = {"outcome": "outcome", "site": "site", "cluster": "cluster"}
RULE: dict[str, Any] = {"running": "score", "cutoff": 0, "treated": "<"}
Rng = np.random.Generator


def with_groups(data: pd.DataFrame, treated: pd.Series, rng: Rng) -> pd.DataFrame:
    """Sites with larger effects have more of group 1. Its gap and its extra effect vary by site."""
    share = special.expit(5 * (data["true_effect"] - data["true_effect"].mean()))
    group, (gap, extra) = (
        rng.random(len(data)) < share,
        rng.normal(0, 0.15, (2, SITES))[:, data["site"]],
    )
    return data.assign(group=group, outcome=data["outcome"] + group * (0.3 + gap + extra * treated))


def arms(rng: Rng) -> Any:
    design: dict[str, Any] = {"treated_share": 2 / 3, "assign": "clusters", "site_size": 120}
    data = mrdd.simulate.trial(effect={"a": 0.3, "b": 0.3}, seed=rng, **design, **TRUTH)
    return mrdd.Trial(data, assigned="assigned", control="control", **NESTING)


def trial(rng: Rng) -> Any:
    data = mrdd.simulate.trial(site_size=120, assign="clusters", seed=rng, **TRUTH)
    data = with_groups(data, data["assigned"], rng)
    return mrdd.Trial(data, assigned="assigned", moderators="group", **NESTING)


def rd(rng: Rng, bandwidth: float | None = 1, bend: float = 0) -> Any:
    """Group 1 has other slopes on both sides, and bends twice as much."""
    data = mrdd.simulate.sharp_rd(site_size=200, assign="tracked", bend=bend, seed=rng, **TRUTH)
    data, x = with_groups(data, data["score"] < 0, rng), data["score"]
    data["outcome"] += data["group"] * (0.4 * x + 0.3 * x.clip(upper=0) + bend * np.tanh(2.5 * x))
    return mrdd.SharpRD(data, bandwidth=bandwidth, moderators="group", **RULE, **NESTING)


def takeup(rng: Rng) -> Any:
    """Group 1 takes part less often."""
    data = mrdd.simulate.noncompliance(site_size=180, assign="tracked", seed=rng, **TRUTH)
    data["group"] = rng.random(len(data)) < special.expit(5 * (data["true_effect"] - 0.4))
    stays = data["takeup"] * data["group"] * (rng.random(len(data)) < 0.3)
    data["outcome"] -= data["true_effect"] * stays
    data["takeup"] -= stays
    return mrdd.TrialIV(data, assigned="assigned", takeup="takeup", moderators="group", **NESTING)


# Each case's study, its references and its number of data sets.
CASES: dict[str, tuple[Callable[[Rng], Any], tuple[str, ...], int]] = {
    "arms": (arms, ("ML-FIRC", "FE-Club"), 200),
    "trial": (trial, ("ML-FIRC", "FE-Club"), 200),
    "rd": (rd, ("firc1", "llr"), 200),
    "smooth": (lambda rng: rd(rng, None, 0.3), ("llr",), 100),
    "takeup": (takeup, ("b_fixed",), 100),
}


def replicate(case: str, seed: int) -> dict[str, float]:
    make, references, _ = CASES[case]
    study = make(np.random.default_rng([2027, seed]))
    options = {"b_fixed": {"vcov": "cr2"}}
    results = {name: study.reference(name, **options.get(name, {})) for name in references}
    found = {}
    for name, result in (results | {"fit": study.fit(seed=seed, **SAMPLER)}).items():
        row = (
            result.contrast("a", "b").iloc[0] if case == "arms" else result.effects("group").iloc[2]
        )
        found[name] = 100 * (row["lower"] <= 0 <= row["upper"])
    return found


def assigned_clusters(gap_sd: float, seed: int) -> dict[str, bool]:
    """40 schools are assigned whole, and each has its own gap between two groups."""
    rng, school = np.random.default_rng([2027, seed]), np.repeat(np.arange(SITES), 80)
    group, (level, gap) = rng.integers(2, size=len(school)), rng.normal(size=(2, SITES))[:, school]
    outcome = 0.3 * level + gap_sd * gap * (group - 0.5) + rng.normal(size=len(school))
    data = pd.DataFrame({"y": outcome, "offer": school % 2, "school": school, "group": group})
    study = mrdd.Trial(data, outcome="y", assigned="offer", cluster="school", moderators="group")
    fit = study.fit(seed=seed, **SAMPLER)
    rows = (result.effects("group").iloc[2] for result in (fit, study.reference()))
    bayes, robust = (row["lower"] <= 0 <= row["upper"] for row in rows)
    warns = any("too certain" in note for note in fit.notes)
    return {"fit": bayes, "reference": robust, "warns": warns, "quiet miss": not (bayes or warns)}


def main(cases: list[str]) -> None:
    measure.heading("Coverage of a difference, in %. The rest are false rejections")
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    for gap_sd in (0, 0.15, 0.3, 0.6) if "clusters" in cases or not cases else ():
        shares = 100 * pd.DataFrame(assigned_clusters(gap_sd, seed) for seed in range(200)).mean()
        print(f"clusters, gaps with SD {gap_sd}: {shares.round(1).to_dict()}", flush=True)
    for case in (x for x in cases or CASES if x != "clusters"):
        means = pd.DataFrame(replicate(case, seed) for seed in range(CASES[case][2])).mean()
        detail = f"{case}, {CASES[case][2]} data sets: {means.round(1).to_dict()}"
        measure.report("The fit's coverage", means["fit"], detail, least=93)


if __name__ == "__main__":
    main(sys.argv[1:])
