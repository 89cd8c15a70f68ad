"""firc2 with 150 sites of 4 classrooms, simulated.

Run `python -m benchmarks.clusters`. The lme4 row needs Rscript with lme4.
"""

import tempfile
import warnings
from pathlib import Path

import nutpie
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure, sharp_rd

DESIGN = sharp_rd.DESIGN | {"cluster": "cluster"}
CLASSROOMS = {"clusters": 4, "cluster_sd": 0.1, "assign": "tracked", "seed": 2}


def reml(rows: pd.DataFrame) -> mrdd.Estimate:
    estimate = mrdd.SharpRD(rows, **DESIGN).reference("firc2")
    estimate.summary()
    return estimate


def sampling_rate(study: mrdd.SharpRD) -> None:
    model, names = (
        nutpie.compile_pymc_model(study.model(explicit=True)),
        (*sharp_rd.MAIN, "cluster_sd"),
    )
    seconds, trace = measure.timed(
        lambda: nutpie.sample(model, chains=4, draws=1000, tune=500, seed=1, progress_bar=False)
    )
    explicit = measure.worst_ess(trace, names) / seconds
    study.fit(seed=1, progress=False)  # compiles
    idata = study.fit(seed=1, progress=False).idata
    ours = measure.worst_ess(idata, names) / idata.posterior.attrs["sampling_time"]
    detail = f"{ours:,.0f} against {explicit:.1f}"
    measure.report("Effective draws a second, over explicit", ours / explicit, detail, least=50)


def printing() -> None:
    """The first print of a result runs the design's checks, which are ten more regressions."""
    rows = mrdd.simulate.sharp_rd(**CLASSROOMS | {"sites": 500, "clusters": 40, "site_size": 400})
    for shape, changes in {"a curve": {"bandwidth": None}, "lines": {}}.items():
        design = DESIGN | changes | {"site": None}
        estimating, found = measure.timed(lambda x=design: mrdd.SharpRD(rows, **x).reference())
        seconds = measure.timed(found.__repr__)[0]
        detail = f"{seconds:.1f} s against {estimating:.1f} s"
        what = f"Printing over estimating, with {shape} and 20,000 clusters"
        measure.report(what, seconds / estimating, detail, most=1)


def main() -> None:
    warnings.filterwarnings("ignore", "PyTensor could not link")
    rows = mrdd.simulate.sharp_rd(**CLASSROOMS).query("abs(score) < 1")
    measure.heading(f"Sharp RD, firc2: {len(rows):,} simulated rows in 150 sites of 4 classrooms")
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        sharp_rd.against_lme4(path, lambda: reml(rows), least=20)
    printing()
    sampling_rate(mrdd.SharpRD(rows, **DESIGN))
    made = CLASSROOMS | {"sites": 1000, "clusters": 40, "site_size": 2150}
    data = f"mrdd.simulate.sharp_rd(**{made}).query('abs(score) < 1')[:1_000_000]"
    peak = measure.peak_gigabytes(sharp_rd.OUR_SCRIPT.format(data=data, design=DESIGN))
    detail = "1,000 sites, simulating them included"
    measure.report("Peak GB at a million rows in 40,000 clusters", peak, detail, most=1.5)


if __name__ == "__main__":
    main()
