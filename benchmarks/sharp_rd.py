"""firc2 on the baseline design of Litschwartz and Miratrix (2021), simulated.

Run `python -m benchmarks.sharp_rd`. The lme4 rows need Rscript with lme4.
"""

import shutil
import statistics
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import nutpie
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from models.firc import firc

DESIGN = {
    "outcome": "outcome",
    "running": "score",
    "site": "site",
    "cutoff": 0,
    "treated": "<",
    "bandwidth": 1,
}
MAIN = ("effect", "effect_sd")

OUR_SCRIPT = """
import pandas as pd, bayes_mrdd as mrdd
mrdd.SharpRD({data}, **{design}).fit(seed=1, progress=False).summary()
"""


def window(seed: int, site_size: float = 130) -> pd.DataFrame:
    return mrdd.simulate.sharp_rd(site_size=site_size, seed=seed).query("abs(score) < 1")


def fit(rows: pd.DataFrame) -> mrdd.Fit:
    return mrdd.SharpRD(rows, **DESIGN).fit(seed=1, progress=False)


def reml(rows: pd.DataFrame) -> mrdd.Estimate:
    estimate = mrdd.SharpRD(rows, **DESIGN).reference("firc2")
    estimate.summary()
    return estimate


def sampling_rate(rows: pd.DataFrame) -> None:
    y, x, site = (rows[name].to_numpy() for name in ("outcome", "score", "site"))
    model = nutpie.compile_pymc_model(firc(y, x, 1.0 * (x < 0), site))
    seconds, trace = measure.timed(
        lambda: nutpie.sample(model, chains=4, draws=1000, tune=500, seed=1, progress_bar=False)
    )
    plain = measure.worst_ess(trace, MAIN) / seconds
    fits = [mrdd.SharpRD(rows, **DESIGN).fit(seed=k, progress=False).idata for k in range(1, 8)]
    ours = statistics.median(
        measure.worst_ess(x, MAIN) / x.posterior.attrs["sampling_time"] for x in fits
    )
    detail = f"{ours:,.0f} against {plain:.1f}"
    measure.report("Effective draws a second, over row by row", ours / plain, detail, least=400)


def against_lme4(path: Path, ours: Callable[[], mrdd.Estimate], least: float) -> float:
    """Report our REML's speed, and return lme4's seconds."""
    if not shutil.which("Rscript"):
        print("Rscript is not installed, so lme4 was not measured.")
        return 0
    output = subprocess.check_output(["Rscript", Path(__file__).with_name("firc2.R"), path])
    lme4, deviance = map(float, output.split())
    seconds = measure.median_seconds(lambda _: ours(), range(7))
    detail = f"{seconds:.3f} s; deviance {ours().deviance:.2f} against {deviance:.2f}"
    measure.report("Speed of our REML, over lme4", lme4 / seconds, detail, least=least)
    return lme4


def scaling(second_fit: float) -> None:
    larger = measure.median_seconds(fit, [window(seed, 1300) for seed in range(3, 10)])
    measure.report("Time for ten times the rows", larger / second_fit, f"{larger:.2f} s", most=1.3)
    data = "mrdd.simulate.sharp_rd(site_size=14_200, seed=1).query('abs(score) < 1')[:1_000_000]"
    peak = measure.peak_gigabytes(OUR_SCRIPT.format(data=data, design=DESIGN))
    measure.report("Peak GB at a million rows", peak, "simulating them included", most=1)


def main() -> None:
    warnings.filterwarnings("ignore", "PyTensor could not link")
    rows = window(seed=2)  # of the first seeds, one whose size is near the design's mean
    measure.heading(f"Sharp RD, firc2: {len(rows):,} simulated rows in 150 sites")
    fit(rows)
    second_fit = measure.median_seconds(fit, [window(seed) for seed in range(3, 10)])
    scaling(second_fit)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        rows.to_csv(path, index=False)
        if lme4 := against_lme4(path, lambda: reml(rows), least=100):
            detail = f"{second_fit:.2f} s against {lme4:.1f} s"
            measure.report("Speed of a second fit, over lme4", lme4 / second_fit, detail, least=5)
    sampling_rate(rows)


if __name__ == "__main__":
    main()
