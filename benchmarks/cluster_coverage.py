"""With classrooms, do the intervals cover the truth, and does the Q test keep its level?

Run `python -m benchmarks.cluster_coverage [DESIGN ...]`. Each data set is simulated, with 40 sites
of 4 classrooms, each of which holds one arm.
"""

import sys
from typing import Any

import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure

SEEDS = range(1000, 1300)
# Each design's generator, its arguments, and its reference. The residual SD is 0.8.
DESIGNS: dict[str, tuple[Any, dict[str, Any], str]] = {
    "rd": (mrdd.simulate.sharp_rd, {"site_size": 170, "sigma": 0.8, "assign": "tracked"}, "firc2"),
    "trial": (mrdd.simulate.trial, {"site_size": 80, "assign": "clusters"}, "ML-FIRC"),
    "iv": (mrdd.simulate.noncompliance, {"site_size": 80, "assign": "clusters"}, "b"),
}


def scenarios(design: str, effect_sd: float) -> dict[str, dict[str, Any]]:
    common = DESIGNS[design][1] | {"sites": 40, "clusters": 4, "effect_sd": effect_sd}
    return {
        f"classrooms {share}": common
        | {"cluster_sd": 0.8 * share}
        | ({"eagerness_icc": share**2 / (1 + share**2)} if design == "iv" else {})
        for share in (0, 0.15, 0.3)
    }


def q_rejects(study: Any) -> pd.DataFrame:
    """So that the mean estimate of effect_sd is the share of data sets in which Q rejects."""
    name = {mrdd.SharpRD: "meta", mrdd.Trial: "meta", mrdd.TrialIV: "a_fixed"}[type(study)]
    return pd.DataFrame({"estimate": [study.reference(name).heterogeneity.p < 0.05]}, ["effect_sd"])


def main(names: list[str]) -> None:
    measure.heading(f"Classrooms: {len(SEEDS)} simulated data sets a scenario")
    for design in names or DESIGNS:
        generator, _, reference = DESIGNS[design]
        bayes = "bayes chains=1 draws=1000 tune=300"
        for effect_sd, estimators in ((0, [q_rejects]), (0.2, {"bayes": bayes, "REML": reference})):
            simulation = mrdd.simulate.run(
                generator,
                scenarios(design, effect_sd),
                estimators,
                replicates=SEEDS,
                folder=measure.KEPT,
            )
            print(f"{design}, effect_sd = {effect_sd}\n{simulation}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
