"""Do the IV intervals cover the truth when people select into take-up?

Run `python -m benchmarks.iv_coverage [SCENARIO ...]`. Each data set is simulated, with 60 sites of
200 people. `benchmarks.option_c` compares the forms of option C.
"""

import math
import sys

import bayes_mrdd as mrdd
from benchmarks import measure

SCENARIOS = {
    "strong": {},
    "fifth-near-zero": {"weak_share": 0.2},
    "selection-differs": {"effect_sd": 0, "selection_sd": 0.5},
    # The same seeds and the same total noise as the one before.
    "selection-equal": {"effect_sd": 0, "selection": math.hypot(0.5, 0.5)},
    "correlated": {"correlation": 0.5, "compliance": 0.5, "compliance_sd": 0.18},
    "fuzzy": {"design": "rd"},
    "third-perfect": {"untreated_takeup": 0, "compliance": 0.9, "compliance_sd": 0.23},
    "weak": {"compliance": 0.015, "compliance_sd": 0.01},
}


def main(names: list[str]) -> None:
    measure.heading("IV: 300 simulated data sets a scenario")
    for name in names or SCENARIOS:
        models = ["independent", "correlated"][: 1 + (name == "correlated")]
        estimators = {model: f"bayes model={model} draws=1000" for model in models}
        simulation = mrdd.simulate.run(
            mrdd.simulate.noncompliance,
            {name: SCENARIOS[name]},
            estimators | {option: option for option in ("a", "b", "c")},
            replicates=range(1000, 1300),
            folder=measure.KEPT,
        )
        print(simulation, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
