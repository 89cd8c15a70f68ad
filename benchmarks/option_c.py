"""Which form of option C finds the cross-site SD, with one mediator and with two?

Run `python -m benchmarks.option_c`. Each data set is simulated, with 60 sites of 200 people.
"""

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure

FORMS = ["c", "c_uncorrected", "c_appendix"]
SIZES = {"effect": [0.4, 2, -1.5], "effect_sd": [0.25, 0]}


def two_mediators(
    seed: int, effect: float, effect_sd: float, selection: float
) -> tuple[mrdd.TrialIV, dict[str, float]]:
    """Take-up, and hours whose effect is the opposite of take-up's, with the same SD."""
    rng = np.random.default_rng(seed)
    design = {"effect": effect, "effect_sd": effect_sd, "selection": selection}
    rows = mrdd.simulate.noncompliance(**design, compliance=0.5, compliance_sd=0.2, seed=rng)
    compliance, own = rng.normal([1, -effect], [0.8, effect_sd], (60, 2))[rows["site"]].T
    eagerness = rng.normal(size=len(rows))
    rows["hours"] = compliance * rows["assigned"] + eagerness
    rows["outcome"] += own * rows["hours"] + selection * eagerness
    columns = {name: name for name in ("outcome", "assigned", "site")}
    truth = {"effect[takeup]": effect, "effect[hours]": -effect}
    truth |= dict.fromkeys(["effect_sd[takeup]", "effect_sd[hours]"], effect_sd)
    return mrdd.TrialIV(rows, takeup=["takeup", "hours"], **columns), truth


def main() -> None:
    scenarios = mrdd.simulate.grid(**SIZES, selection=[0.5, 1])
    for generator in (mrdd.simulate.noncompliance, two_mediators):
        measure.heading(f"Option C: 200 simulated data sets a scenario, from {generator.__name__}")
        table = mrdd.simulate.run(generator, scenarios, FORMS, folder=measure.KEPT).summary()
        table["mean"] = table["truth"] + table["bias"]
        with pd.option_context("display.width", 200):
            print(table[["mean", "rmse", "coverage"]].unstack("estimator").round(3).to_string())


if __name__ == "__main__":
    main()
