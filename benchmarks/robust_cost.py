"""What the robust checks add to a fit, and the speed of the two models of odd noise.

Run `python -m benchmarks.robust_cost`. All data are simulated.
"""

import tracemalloc
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from bayes_mrdd.study.remedies import remedies_for
from bayes_mrdd.study.robust import compare_with_design
from benchmarks import measure
from benchmarks.sharp_rd import DESIGN, MAIN, fit, window


def checks(study: Any, result: mrdd.Fit) -> None:
    """All that a fit does for them, on a study that has not done it yet."""
    model, sds, assignment = result._model, result._draws("effect_sd"), study._assignment
    remedies = remedies_for(assignment, model)
    compare_with_design(model, result.idata, sds, result._facts, assignment.robust(), remedies)


def cost(rows: pd.DataFrame, result: mrdd.Fit) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    *studies, last = (mrdd.SharpRD(rows, **DESIGN) for _ in range(6))
    seconds = measure.median_seconds(lambda study: checks(study, result), studies)
    tracemalloc.start()
    checks(last, result)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def against_explicit(what: str, study: Any, **family: str) -> None:
    rates = []
    for model in (None, study.model(explicit=True, **family)):
        idata = study.fit(model=model, seed=1, progress=False, **family).idata
        rates.append(measure.worst_ess(idata, MAIN) / idata.posterior.attrs["sampling_time"])
    print(f"{what}, effective draws a second: {rates[0]:,.0f} against {rates[1]:,.1f}", flush=True)


def main() -> None:
    measure.heading("The robust checks, on the baseline design")
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    result, whole = fit(rows := window(1)), measure.median_seconds(fit, map(window, range(2, 7)))
    added = cost(rows, result)[0]
    detail = f"{added:.3f} s of {whole:.2f} s"
    measure.report("Share added to a second fit", added / (whole - added), detail, most=0.3)
    printing = measure.timed(lambda: repr(result))[0]
    print(f"The first print, which checks the design, takes {printing:.2f} s.")
    small, large = window(1, 1_300), window(1, 13_000)
    for what, a, b in zip(("Seconds", "MB"), cost(small, result), cost(large, result), strict=True):
        detail = f"{a:.3g} for {len(small):,} rows, {b:.3g} for {len(large):,}"
        measure.report(
            f"{what}, growth over the rows'", b / a * len(small) / len(large), detail, most=1
        )

    rng, site = np.random.default_rng(1), rows["site"].to_numpy()
    noisy = rows.assign(outcome=rows["outcome"] * rng.lognormal(0, 0.4, site.max() + 1)[site])
    against_explicit("Site variances", mrdd.SharpRD(noisy, **DESIGN, separate_variances="site"))
    trial = mrdd.simulate.trial(sites=40, seed=1)
    trial["outcome"] = np.exp(trial["outcome"]) * (rng.uniform(size=len(trial)) < 0.7)
    study = mrdd.Trial(trial, outcome="outcome", assigned="assigned", site="site")
    against_explicit("Two parts", study, family="two_part")


if __name__ == "__main__":
    main()
