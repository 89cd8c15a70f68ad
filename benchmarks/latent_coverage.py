"""Do the joint latent model's intervals cover the truth, and are its checks quiet if it is right?

Run `python -m benchmarks.latent_coverage [mrd] [hrd] [random]`. Each data set is simulated, and has
item parameters of its own. It has 100 sites of 30 people and 20 items, or sizes drawn at random.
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
        fit = study.fit("2pl", seed=seed, cores=1, progress=False, chains=2, draws=500, tune=300)
        table = fit.ate(scores)
        table.loc["a check warns", "estimate"] = float(bool(fit._failed_checks()))
        return table

    def all_checks(study: mrdd.LatentRD, seed: int) -> pd.DataFrame:
        verdicts = study.fit("2pl", seed=seed, cores=1, progress=False).checks().table["verdict"]
        return pd.DataFrame({"estimate": [(verdicts == "warn").any()]}, ["a check warns"])

    for estimator, n in ((short_run, 100), (all_checks, 10)):
        seeds = range(first, first + n)
        found = mrdd.simulate.run(generate, None, estimator, replicates=seeds, folder=measure.KEPT)
        print(f"{design}\n{found}\n{found.replicates.groupby('quantity')['se'].mean()}", flush=True)


def random_study(seed: int, design: str) -> tuple[mrdd.LatentRD, dict]:
    """Sizes and parameters from wide ranges, with a cutoff that treats 25% to 75%."""
    rng = np.random.default_rng(seed)
    items, size = int(np.exp(rng.uniform(np.log(5), np.log(60)))), rng.integers(8, 40)
    steepness = np.exp(rng.uniform(np.log(0.6), np.log(2.7))) * rng.uniform(0.5, 1.5, items)
    settings = {
        "sites": int(rng.integers(40, 90)),
        "site_size": rng.integers(size // 2, 2 * size, 10),
        "items": items,
        "discrimination": steepness,
        "easiness": steepness * rng.normal(rng.uniform(-0.7, 0.7), 0.8, items),
        "site_ability_sd": rng.uniform(0.3, 1.5),
        "ate": rng.uniform(-1, 1),
        "effect_between_slope": rng.uniform(-0.5, 0.5),
        "intercept_sd": rng.uniform(0.05, 0.5),
        "sigma": rng.uniform(0.3, 1.2),
    }
    rows, _ = mrdd.simulate.latent_rd(design, seed=seed + 1, **settings)
    scores = rows.groupby("site")["score"].mean() if design == "hrd" else rows["score"]
    cutoff = min(scores.quantile(rng.uniform(0.25, 0.75)), items - 1)
    study, truth = simulated_study(design, seed + 1, cutoff=cutoff, **settings)
    return study, dict(truth.estimands)


def at_random() -> None:
    scenarios, estimator = (
        mrdd.simulate.grid(design=["mrd", "hrd"]),
        "bayes model=2pl chains=2 draws=500",
    )
    found = mrdd.simulate.run(
        random_study, scenarios, estimator, replicates=30, folder=measure.KEPT
    )
    finite = np.isfinite(found.replicates[["estimate", "lower", "upper", "truth"]]).all(axis=None)
    print(f"{found}\nAll finite: {finite}", flush=True)


if __name__ == "__main__":
    measure.heading("Latent RD: coverage on simulated data")
    for part in sys.argv[1:] or [*FIRST_SEEDS, "random"]:
        at_random() if part == "random" else main(part)
