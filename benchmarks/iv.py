"""The Bayesian IV model on a simulated trial with 60 sites of 200, and on the mortgages data.

Run `python -m benchmarks.iv`.
"""

import warnings
from typing import Any

import nutpie
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from models.iv import iv

COLUMNS = {"outcome": "outcome", "takeup": "takeup", "site": "site"}
RULE = {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}
MAIN = ("effect", "effect_sd")
MORTGAGES = """
import bayes_mrdd as mrdd
mrdd.FuzzyRD(
    mrdd.datasets.mortgages(), outcome="home_ownership", takeup="vet_wwko", site="bpl",
    running="qob_minus_kw", cutoff=0, treated=">", bandwidth=12,
).fit(seed=1, progress=False).summary()
"""


def study_of(rows: pd.DataFrame) -> mrdd.FuzzyRD | mrdd.TrialIV:
    if "score" in rows:
        return mrdd.FuzzyRD(rows, **COLUMNS, **RULE)
    return mrdd.TrialIV(rows, **COLUMNS, assigned="assigned")


def simulated_study(seed: int, **settings: Any) -> mrdd.FuzzyRD | mrdd.TrialIV:
    return study_of(mrdd.simulate.noncompliance(seed=seed, **settings))


def fit(rows: pd.DataFrame) -> mrdd.Fit:
    return study_of(rows).fit(seed=1, progress=False)


def sampling_rate(design: str) -> None:
    rows = mrdd.simulate.noncompliance(design, seed=1)
    names = ("outcome", "takeup", "assigned", "site", "score")
    model = nutpie.compile_pymc_model(iv(*(rows[n].to_numpy() for n in names if n in rows)))
    seconds, trace = measure.timed(
        lambda: nutpie.sample(model, chains=4, draws=2000, tune=500, seed=1, progress_bar=False)
    )
    plain = measure.worst_ess(trace, MAIN) / seconds
    idata = fit(rows).idata
    ours = measure.worst_ess(idata, MAIN) / idata.posterior.attrs["sampling_time"]
    what = f"Effective draws a second, over row by row ({design})"
    measure.report(what, ours / plain, f"{ours:,.0f} against {plain:.1f}", least=20)


def scaling() -> None:
    small, large = (
        measure.median_seconds(
            fit, [mrdd.simulate.noncompliance(site_size=size, seed=seed) for seed in range(7)]
        )
        for size in (200, 2000)
    )
    detail = f"{large:.2f} s against {small:.2f} s"
    measure.report("Time for ten times the rows", large / small, detail, most=1.3)


def main() -> None:
    warnings.filterwarnings("ignore", "PyTensor could not link")
    measure.heading("IV, independent: 12,000 simulated rows in 60 sites")
    fit(mrdd.simulate.noncompliance(seed=1))
    scaling()
    peak = measure.peak_gigabytes(MORTGAGES)
    measure.report("Peak GB for the mortgages fit", peak, "loading the data included", most=1)
    for design in ("trial", "rd"):
        sampling_rate(design)


if __name__ == "__main__":
    main()
