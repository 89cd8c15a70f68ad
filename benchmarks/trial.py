"""All 15 estimators on a simulated trial with a million rows, and the Bayesian FIRC model.

Run `python -m benchmarks.trial`.
"""

import warnings

import nutpie
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from models.trial import trial

COLUMNS = {"outcome": "outcome", "assigned": "assigned", "site": "site"}
MAIN = ("effect", "effect_sd")
LARGE = f"""
import bayes_mrdd as mrdd
rows = mrdd.simulate.trial(sites=1000, site_size=1000, size_spread=0, seed=1)
mrdd.Trial(rows, **{COLUMNS}, covariates="pretest").estimators()
"""


def estimators(rows: pd.DataFrame) -> None:
    table = mrdd.Trial(rows, **COLUMNS, covariates="pretest").estimators()
    assert table["se"].notna().sum() == 15


def seconds(sites: int) -> float:
    size = {"sites": sites, "site_size": 1000, "size_spread": 0}
    return measure.median_seconds(
        estimators, (mrdd.simulate.trial(**size, seed=i) for i in range(5))
    )


def sampling_rate() -> None:
    rows = mrdd.simulate.trial(sites=80, seed=1)
    model = nutpie.compile_pymc_model(trial(*(rows[name].to_numpy() for name in COLUMNS)))
    took, trace = measure.timed(
        lambda: nutpie.sample(model, chains=4, draws=1000, tune=500, seed=1, progress_bar=False)
    )
    plain = measure.worst_ess(trace, MAIN) / took
    study = mrdd.Trial(rows, **COLUMNS)
    study.fit(seed=1, progress=False)  # compiles
    idata = study.fit(seed=1, progress=False).idata
    ours = measure.worst_ess(idata, MAIN) / idata.posterior.attrs["sampling_time"]
    print(
        f"Effective draws a second, {len(rows):,} rows: {ours:,.0f} against {plain:.0f} row by row"
    )


def main() -> None:
    warnings.filterwarnings("ignore", "PyTensor could not link")
    measure.heading("Trial: 15 estimators, with a covariate, on sites of 1,000 simulated rows")
    estimators(mrdd.simulate.trial(seed=1))
    small, large = seconds(100), seconds(1000)
    detail = f"{large:.2f} s against {small:.2f} s"
    measure.report("Time for ten times the rows and sites", large / small, detail, most=12)
    peak = measure.peak_gigabytes(LARGE)
    measure.report("Peak GB at a million rows", peak, "simulating them included", most=2)
    sampling_rate()


if __name__ == "__main__":
    main()
