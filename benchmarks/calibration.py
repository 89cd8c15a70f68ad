"""Simulation-based calibration of each family of models, and of the same with a wrong likelihood.

Run `python -m benchmarks.calibration [WORD]`, which picks the models that have WORD in their label.
The studies are small, so that priors and sampler matter.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import preliz

import bayes_mrdd as mrdd
from bayes_mrdd.simulate import calibrate, latent_rd, noncompliance, sharp_rd, trial
from bayes_mrdd.simulate.runner import simulate_study
from benchmarks import measure

# Under its default priors, the latent model often simulates a test that measures nothing: that is
# refused, or takes minutes to sample.
LATENT_PRIORS = {
    "discrimination": preliz.LogNormal(0.2, 0.25),
    "easiness": preliz.Normal(0, 0.7),
    "site_ability_sd": preliz.LogNormal(-0.7, 0.25),
    "sigma": preliz.LogNormal(0, 0.2),
    "intercept_sd": preliz.HalfNormal(0.4),
    "residual_effect_sd": preliz.HalfNormal(0.4),
} | dict.fromkeys(
    ["ate", "within_slope", "between_slope", "effect_within_slope", "effect_between_slope"],
    preliz.Normal(0, 0.5),
)
FLEXIBLE = {"site_effects": "flexible", "replicates": 300}


def template(generator, **arguments):
    return simulate_study(generator, {"sites": 20} | arguments, 1, None)[0]


def latent(design: str) -> dict:
    study = template(latent_rd, design=design, site_size=15, items=6)
    known = study.priors()
    return {"study": study, "priors": {k: v for k, v in LATENT_PRIORS.items() if k in known}}


def models() -> dict[str, dict]:
    """The arguments of `calibrate`, by label."""
    randomised, amounts = template(trial, site_size=30), {"site_size": 60, "continuous": True}
    sites = pd.DataFrame({"site": range(20), "se": np.linspace(0.1, 0.4, 20)}).assign(b=0.2)
    binary = template(sharp_rd, site_size=60, binary=True)
    pooled = mrdd.SiteEstimates(sites, estimate="b", se="se", site="site")
    rows = trial(sites=20, site_size=60, effect={"a": 0.2, "b": 0.2}, seed=1)
    arms = mrdd.Trial(rows, outcome="outcome", assigned="assigned", control="control", site="site")
    rooms = {"site_size": 60, "clusters": 6, "cluster_sd": 0.2, "assign": "clusters"}
    return {
        "sharp RD, firc2": {"study": template(sharp_rd, site_size=60), "replicates": 1000},
        "meta": {"study": pooled},
        "trial, firc": {"study": randomised, "replicates": 1000},
        "trial, rirc": {"study": randomised, "name": "rirc"},
        "fuzzy RD, independent": {"study": template(noncompliance, design="rd", **amounts)},
        "trial IV, correlated": {"study": template(noncompliance, **amounts), "name": "correlated"},
        "Bernoulli RD, firc2": {"study": binary, "family": "bernoulli"},
        "Student-t trial, firc": {"study": randomised, "family": "student_t"},
        "latent MRD": latent("mrd"),
        "latent HRD": latent("hrd"),
        "flexible RD, firc2": {"study": template(sharp_rd, site_size=60), **FLEXIBLE},
        "flexible trial of classrooms": {"study": template(trial, **rooms), **FLEXIBLE},
        "flexible trial of arms": {"study": arms, **FLEXIBLE},
        "flexible meta": {"study": pooled, **FLEXIBLE},
    }


def overconfident(frame: pd.DataFrame) -> pd.DataFrame:
    """Each site counts four times, which raises the likelihood to the fourth power."""
    return pd.concat([frame.assign(site=frame["site"].astype(int) + 100 * i) for i in range(4)])


def main(word: str = "") -> None:
    measure.heading("Calibration")
    cases, found = models(), {}
    for label in ("sharp RD, firc2", "meta"):
        cases[f"WRONG likelihood: {label}"] = cases[label] | {
            "distort": overconfident,
            "replicates": 100,
        }
    for label, arguments in cases.items():
        if word not in label:
            continue
        found[label] = calibrate(**arguments, folder=measure.KEPT)
        print(f"\n{label}\n{found[label]}", flush=True)
    if not word:
        draw({label: x for label, x in found.items() if "flexible" not in label})


def draw(found: dict[str, mrdd.simulate.Calibration]) -> None:
    figure = plt.figure(figsize=(13.5, 11), layout="constrained")
    for panel, (label, result) in zip(figure.subfigures(6, 2).flat, found.items(), strict=True):
        result.plot(panel.subplots(1, result.ranks.shape[1], sharey=True))
        panel.suptitle(label)
    figure.savefig(measure.figure_path("ranks"), dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
