"""firc2 with 2,000 and 20,000 simulated sites. Run `python -m benchmarks.many_sites`."""

from benchmarks import measure
from benchmarks.sharp_rd import DESIGN

SCRIPT = """
import time, warnings, bayes_mrdd as mrdd
from benchmarks.measure import own_peak_gigabytes
study = mrdd.SharpRD(mrdd.simulate.sharp_rd(sites={sites}, seed=1), **{design})
started = time.perf_counter()
with warnings.catch_warnings(record=True) as caught:
    fit = study.fit(seed=1, progress=False)
seconds, summary = time.perf_counter() - started, fit._diagnostics
fit.sites()
worst = summary["r_hat"].max(), summary[["ess_bulk", "ess_tail"]].min(axis=None)
print(seconds, own_peak_gigabytes(), len(caught), *worst)
"""


def fit(sites: int) -> list[float]:
    return list(map(float, measure.run_script(SCRIPT.format(sites=sites, design=DESIGN)).split()))


def main() -> None:
    measure.heading("Many sites: simulated sharp RDs")
    fit(500)  # compiles
    small, (large, peak, warnings, r_hat, ess) = fit(2000)[0], fit(20_000)
    detail = f"{large:.0f} s against {small:.1f} s"
    measure.report("Time for ten times the sites", large / small, detail, most=15)
    measure.report("Peak GB", peak, "simulating the rows included", most=2)
    measure.report("Warnings", warnings, f"R-hat {r_hat:.3f}, ESS {ess:,.0f}", most=0)


if __name__ == "__main__":
    main()
