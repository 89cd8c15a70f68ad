"""Do LatentRD's intervals cover the truth, and are its checks quiet when the model is right?

Run `python -m benchmarks.latent_coverage [mrd] [hrd]`. Each data set is simulated, with 100 sites
of 30 people and 20 items, and has item parameters of its own.
"""

import sys

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.latent_rd import simulated_study

FIRST_SEEDS = {"mrd": 1000, "hrd": 2000}


def scores_to_try(design: str) -> np.ndarray:
    """The cutoff, and about an SD of the running variable to each side."""
    data, truth = mrdd.simulate.latent_rd(design, sites=5000, seed=0)
    sd = (data.groupby("site")["score"].mean() if design == "hrd" else data["score"]).std()
    return truth.cutoff + round(sd, 0 if design == "mrd" else 1) * np.array([-1, 0, 1])


def main(design: str) -> None:
    scores, first = scores_to_try(design), FIRST_SEEDS[design]

    def generate(seed: int) -> tuple[mrdd.LatentRD, dict]:
        study, truth = simulated_study(design, seed)
        return study, dict(truth.ate(scores)) | {"a check warns": 0}

    def short_run(study: mrdd.LatentRD, seed: int) -> pd.DataFrame:
        fit = study.fit(seed=seed, cores=1, progress=False, chains=2, draws=500, tune=300)
        table = fit.ate(scores)
        table.loc["a check warns", "estimate"] = float(bool(fit._failed_checks()))
        return table

    def all_checks(study: mrdd.LatentRD, seed: int) -> pd.DataFrame:
        verdicts = study.fit(seed=seed, cores=1, progress=False).checks().table["verdict"]
        return pd.DataFrame({"estimate": [(verdicts == "warn").any()]}, ["a check warns"])

    for estimator, n in ((short_run, 100), (all_checks, 10)):
        seeds = range(first, first + n)
        found = mrdd.simulate.run(generate, None, estimator, replicates=seeds, folder=measure.KEPT)
        print(f"{design}\n{found}\n{found.replicates.groupby('quantity')['se'].mean()}", flush=True)


if __name__ == "__main__":
    measure.heading("Latent RD: coverage on simulated data")
    for design in sys.argv[1:] or FIRST_SEEDS:
        main(design)
