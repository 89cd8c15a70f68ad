"""Do the IV intervals cover the truth when people select into take-up?

Run `python -m benchmarks.iv_coverage [DATA_SETS]`. Each data set is simulated, with 60 sites of
200 people. The Bayesian fits keep 1,000 draws a chain.
"""

import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.iv import simulated_study

TRUTH = {"effect": 0.4, "effect_sd": 0.25}
SCENARIOS = {
    "strong compliance": {},
    "a fifth of sites near zero": {"weak_share": 0.2},
    "no variation, selection differs": {"effect_sd": 0, "selection_sd": 0.5},
    # The same seeds and the same total noise as the one before.
    "no variation, selection equal": {"effect_sd": 0, "selection": math.hypot(0.5, 0.5)},
    "correlation 0.5": {"correlation": 0.5, "compliance": 0.5, "compliance_sd": 0.18},
    "fuzzy RD": {"design": "rd"},
    "a third of sites perfect": {"untreated_takeup": 0, "compliance": 0.9, "compliance_sd": 0.23},
    "weak instrument": {"compliance": 0.015, "compliance_sd": 0.01},
}


def analyse(scenario: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    settings = TRUTH | SCENARIOS[scenario]
    study = simulated_study(seed, **settings)
    models = ["independent", "correlated"][: 1 + ("correlation" in settings)]
    results = {m: study.fit(m, seed=seed, draws=1000, cores=1, progress=False) for m in models}
    results |= {name: study.reference(name) for name in ("a", "b", "c", "c_uncorrected")}
    table = mrdd.compare(results).loc[list(TRUTH)].reset_index()
    true = table["quantity"].map(settings)
    unclean = {
        m: any(c.verdict == "warn" for c in results[m]._computation_checks()) for m in models
    }
    if seed % 10 == 0:
        print(".", end="", file=sys.stderr, flush=True)
    return table.assign(
        squared_error=(table["estimate"] - true) ** 2,
        covered=true.between(table["lower"], table["upper"]),
        width=table["upper"] - table["lower"],
        sampler_warns=table["result"].map(unclean).astype(float),
    )


def main(data_sets: int = 300) -> None:
    measure.heading(f"IV: {data_sets} simulated data sets a scenario")
    simulated_study(0).fit(seed=0, progress=False)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for scenario in SCENARIOS:
            runs = pd.concat(pool.map(partial(analyse, scenario), range(1000, 1000 + data_sets)))
            table = runs.groupby(["quantity", "result"], sort=False).agg(
                mean=("estimate", "mean"),
                mean_error=("estimate", "sem"),
                rmse=("squared_error", lambda squares: squares.mean() ** 0.5),
                coverage=("covered", "mean"),
                median_width=("width", "median"),
                sampler_warns=("sampler_warns", "mean"),
            )
            print(f"\n{scenario}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
