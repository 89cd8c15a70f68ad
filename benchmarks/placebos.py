"""On real data with every effect removed, how often is one found?

Run `python -m benchmarks.placebos [CASE ...]`. Trials have their outcomes shuffled within sites,
and RDs get invented cutoffs within one side. Files that the project does not redistribute are read
as docs/development.md says, and passed over where they are absent.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure

SHUFFLES, FITS, CUTOFFS_A_SIDE = 200, 100, 10
SAMPLER: dict[str, Any] = {"chains": 1, "draws": 1000, "tune": 300, "progress": False}
INDIA = {"outcome": "spending", "assigned": "assigned", "site": "village"}
STAR = {"outcome": "math_k", "assigned": "small_k", "site": "school"}


def shuffled(data: pd.DataFrame, columns: list[str], site: str, seed: int) -> pd.DataFrame:
    """The columns move together, within sites."""
    data = data.sort_values(site, kind="stable", ignore_index=True)
    order = np.lexsort([np.random.default_rng(seed).random(len(data)), data[site]])
    return data.assign(**{name: data[name].to_numpy()[order] for name in columns})


def trial(source: str, kind: Any, design: dict[str, str], moved: str = "outcome") -> Iterator[Any]:
    data = measure.real_data(source).dropna(subset=list(design.values()))
    for seed in range(SHUFFLES):
        yield kind(shuffled(data, [design[moved]], design["site"], seed), **design)


def classrooms(**named: str) -> Iterator[Any]:
    """Whole classrooms swap their arms, within schools."""
    data = measure.real_data("iv_star.csv").dropna(subset=[*STAR.values(), "classroom"])
    rooms = data.groupby(["school", "classroom"], as_index=False)["small_k"].first()
    for seed in range(SHUFFLES):
        arms = shuffled(rooms, ["small_k"], "school", seed)
        yield mrdd.Trial(data.drop(columns="small_k").merge(arms), **STAR, **named)


def rd(
    source: str, outcome: str, running: str, site: str, cutoff: float | str, bandwidth: float
) -> Iterator[Any]:
    """At even quantiles of each side's middle half, as far as three bandwidths from the cutoff."""
    data = measure.real_data(source)
    data["score_"] = data[running] - (data[cutoff] if isinstance(cutoff, str) else cutoff)
    design = {"outcome": outcome, "running": "score_", "site": site, "bandwidth": bandwidth}
    for sign in (-1, 1):
        side = data[sign * data["score_"] > 1e-9]
        near = side["score_"][side["score_"].abs() < 3 * bandwidth]
        for at in near.quantile(np.linspace(0.25, 0.75, CUTOFFS_A_SIDE)).unique():
            yield mrdd.SharpRD(side, cutoff=at, treated=">", **design)


THORNTON = {"outcome": "got", "assigned": "any", "site": "villnum"}
CASES: dict[str, Callable[[], Iterator[Any]]] = {
    "india": partial(trial, "iv_india.csv", mrdd.Trial, INDIA),
    "india_assignment": partial(trial, "iv_india.csv", mrdd.Trial, INDIA, "assigned"),
    "india_iv": partial(trial, "iv_india.csv", mrdd.TrialIV, INDIA | {"takeup": "enrolled"}),
    "star": partial(trial, "iv_star.csv", mrdd.Trial, STAR),
    "star_classrooms": partial(classrooms, cluster="classroom"),
    "star_classrooms_unnamed": classrooms,
    "thornton": partial(trial, "thornton", mrdd.Trial, THORNTON),
    "house": partial(rd, "house", "score", "demvoteshare", "state", 0.5, 0.1),
    "kenya": partial(rd, "rd_kenya_tracking.csv", "total_z", "percentile", "school", 50, 30.1),
    "turkey": partial(rd, "rd_turkey.csv", "women_hs", "margin", "province", 0, 17.239),
    "probation": partial(rd, "rd_probation.csv", "next_gpa", "gpa", "campus", "cutoff", 0.595),
    "chile": partial(rd, "frd_chile_p900.csv", "gain_read", "score88", "region_group", "cutoff", 7),
    "mortgages": partial(rd, "mortgages", "home_ownership", "qob_minus_kw", "bpl", 0, 12),
}


def misses_zero(result: Any) -> bool:
    effect = result.summary().loc["effect"]
    return not effect["lower"] <= 0 <= effect["upper"]


def findings(study: Any, seed: int) -> dict[str, bool]:
    moments = study.reference("moments")
    found = {"moments misses": misses_zero(moments)}
    if test := moments.heterogeneity:
        found |= {"Q rejects": test.p < 0.05, "robust rejects": test.robust_p < 0.05}
    if seed < FITS:
        fit = study.fit(seed=seed, **SAMPLER)
        claims = fit.prob_effect_sd_above(study.rows()["outcome"].std() / 10) > 0.95
        warned = any(note.startswith("The model finds") for note in fit.notes)
        found["warned"] = warned
        found |= {"fit misses": misses_zero(fit), "fit claims": claims}
        found["claims unwarned"] = claims and not warned
    return found


def main(names: list[str]) -> None:
    measure.heading(f"Placebos on real data, in %; the first {FITS} of a case are fitted")
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    for name in names or CASES:
        try:
            table = pd.DataFrame(findings(x, seed) for seed, x in enumerate(CASES[name]()))
        except FileNotFoundError as error:
            print(f"{name}: {error}")
            continue
        shares = ", ".join(f"{x} {100 * table[x].astype(float).mean():.1f}" for x in table)
        print(f"{name}, {len(table)} placebos: {shares}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
