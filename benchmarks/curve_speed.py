"""What the smooth curve costs. Run `python -m benchmarks.curve_speed`. It needs rdrobust.

Each time is the median of five, on fresh data, and includes making the study.
"""

import math
import warnings
from typing import Any

import rdrobust

import bayes_mrdd as mrdd
from benchmarks import measure

DESIGN: dict[str, Any] = {"outcome": "outcome", "running": "score", "cutoff": 0, "treated": "<"}


def samples(**settings: Any) -> list[Any]:
    return [mrdd.simulate.sharp_rd(seed=seed, **settings) for seed in range(5)]


def seconds(frames: list[Any], family: str = "gaussian", **design: Any) -> float:
    def work(data: Any) -> None:
        mrdd.SharpRD(data, **DESIGN, **design).fit(family=family, seed=1, progress=False)

    work(frames[0])
    return measure.median_seconds(work, frames)


def main() -> None:
    measure.heading("The smooth RD")
    warnings.simplefilter("ignore")
    for bend in (0, 0.6):
        usual, larger = (samples(sites=60, site_size=n, bend=bend) for n in (130, 1300))
        lines, smooth = seconds(usual, site="site", bandwidth=1), seconds(usual, site="site")
        detail = f"bend {bend}, {smooth:.2f} s against {lines:.2f} s"
        measure.report("Time over that of lines", smooth / lines, detail, most=3)
        every = seconds(usual, site="site", order="smooth", bandwidth=math.inf)
        measure.report("The same with every row", every / lines, f"{every:.2f} s", most=3)
        tenfold = seconds(larger, site="site")
        measure.report(
            "Time for ten times the rows", tenfold / smooth, f"{tenfold:.2f} s", most=1.5
        )
    alone = samples(sites=1, site_size=100_000, bend=0.6)
    theirs = measure.median_seconds(lambda x: rdrobust.rdrobust(x["outcome"], x["score"]), alone)
    study = mrdd.SharpRD(alone[0], **DESIGN)
    again = measure.median_seconds(lambda seed: study.fit(seed=seed, progress=False), range(5))
    detail = f"100,000 rows without sites, {again:.2f} s against {theirs:.2f} s"
    measure.report("A second fit's time over rdrobust's", again / theirs, detail, most=1)
    print(f"With making the study: {seconds(alone):.2f} s")


if __name__ == "__main__":
    main()
