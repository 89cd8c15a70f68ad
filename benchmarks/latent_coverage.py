"""Do LatentRD's intervals cover the truth, and are its checks quiet when the model is right?

Run `python -m benchmarks.latent_coverage`. Each data set is simulated, with 100 sites of 30 people
and 20 items, and has item parameters of its own.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.latent_rd import simulated_study

DATA_SETS = 100
CHECKED_DATA_SETS = 10
SHORT_RUN = {"chains": 2, "draws": 500, "tune": 300}


def score_sd(design: str) -> float:
    """The SD of the running variable, from one large study."""
    data, _ = mrdd.simulate.latent_rd(design, sites=5000, seed=0)
    return (data.groupby("site")["score"].mean() if design == "hrd" else data["score"]).std()


def errors(design: str, step: float, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    study, truth = simulated_study(design, seed)
    scores = truth.cutoff + step * np.array([-1, 0, 1])
    fit = study.fit(seed=seed, cores=1, progress=False, **SHORT_RUN)
    table, true = fit.ate(scores), truth.ate(scores)
    print(".", end="", file=sys.stderr, flush=True)
    covered = true.between(table["lower"], table["upper"])
    return table.assign(
        error=table["estimate"] - true, covered=covered, failed=" ".join(fit._failed_checks())
    )


def failed_checks(design: str, seed: int) -> list[str]:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    fit = simulated_study(design, seed)[0].fit(seed=seed, cores=1, progress=False)
    return [name for name, check in fit.checks().items() if check.verdict == "warn"]


def main() -> None:
    measure.heading(f"Latent RD: {DATA_SETS} simulated data sets a design")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for design, first in (("mrd", 1000), ("hrd", 2000)):
            step = round(score_sd(design), 0 if design == "mrd" else 1)
            seeds = range(first, first + DATA_SETS)
            runs = pd.concat(pool.map(partial(errors, design, step), seeds)).groupby("score")
            table = runs.agg(
                coverage=("covered", "mean"),
                bias=("error", "mean"),
                se=("se", "mean"),
                sd_of_errors=("error", "std"),
            )
            table["bias_over_se"] = table["bias"] / table["se"]
            print(f"\n{design}\n{table.round(3)}", flush=True)
            print("Model checks that warn:", runs.get_group(10)["failed"].value_counts().to_dict())
            failed = list(pool.map(partial(failed_checks, design), seeds[:CHECKED_DATA_SETS]))
            quiet = sum(not names for names in failed)
            print(f"No check warns in {quiet} of {len(failed)} default fits: {failed}", flush=True)


if __name__ == "__main__":
    main()
