"""Simulation-based calibration of each family of models, and of the same with a wrong likelihood.

Run `python -m benchmarks.calibration`. The studies are small, so that priors and sampler matter.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from bayes_mrdd.simulate import calibrate, latent_rd, noncompliance, sharp_rd, trial
from bayes_mrdd.simulate.designs import simulate_study
from benchmarks import measure


def template(generator, **arguments):
    return simulate_study(generator, {"sites": 20} | arguments, 1, None)[0]


def models() -> dict[str, tuple]:
    """A study, a model's name and its family, by label."""
    sharp, randomised = template(sharp_rd, site_size=60), template(trial, site_size=30)
    amounts = {"site_size": 60, "continuous": True}
    sites = pd.DataFrame({"site": range(20), "se": np.linspace(0.1, 0.4, 20)}).assign(b=0.2)
    return {
        "sharp RD, firc2": (sharp, "firc2", "gaussian"),
        "meta": (mrdd.SiteEstimates(sites, estimate="b", se="se", site="site"), "meta", "gaussian"),
        "trial, firc": (randomised, "firc", "gaussian"),
        "trial, rirc": (randomised, "rirc", "gaussian"),
        "fuzzy RD, independent": (
            template(noncompliance, design="rd", **amounts),
            None,
            "gaussian",
        ),
        "trial IV, correlated": (template(noncompliance, **amounts), "correlated", "gaussian"),
        "Bernoulli RD, firc2": (template(sharp_rd, site_size=60, binary=True), None, "bernoulli"),
        "Student-t trial, firc": (randomised, "firc", "student_t"),
        "latent MRD": (template(latent_rd, site_size=20, items=6), None, "gaussian"),
        "latent HRD": (template(latent_rd, design="hrd", site_size=20, items=6), None, "gaussian"),
    }


def overconfident(frame: pd.DataFrame) -> pd.DataFrame:
    """Each site counts four times, which raises the likelihood to the fourth power."""
    return pd.concat([frame.assign(site=frame["site"].astype(int) + 100 * i) for i in range(4)])


def main() -> None:
    measure.heading("Calibration: 200 replicates a model, and 100 with a wrong likelihood")
    found = {}
    for label, (study, name, family) in models().items():
        found[label] = calibrate(study, name, family=family, folder=measure.KEPT)
        print(f"\n{label}\n{found[label]}", flush=True)
    for label in ("sharp RD, firc2", "meta", "trial IV, correlated"):
        study, name, _ = models()[label]
        wrong = calibrate(study, name, distort=overconfident, replicates=100, folder=measure.KEPT)
        print(f"\n{label}, wrong\n{wrong}", flush=True)
        found[f"WRONG likelihood: {label}"] = wrong
    draw(dict(list(found.items())[:12]))


def draw(found: dict[str, mrdd.simulate.Calibration]) -> None:
    figure = plt.figure(figsize=(11, 11), layout="constrained")
    for panel, (label, result) in zip(figure.subfigures(6, 2).flat, found.items(), strict=True):
        result.plot(panel.subplots(1, result.ranks.shape[1], sharey=True))
        panel.suptitle(label)
    figure.savefig(measure.figure_path("ranks"), dpi=80)


if __name__ == "__main__":
    main()
