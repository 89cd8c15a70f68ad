"""The coverage of `site_correlation`, where simulated errors and classrooms correlate at 0.8.

Run `python -m benchmarks.site_correlation`. A tenth of the second outcome is missing.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure

REPLICATES, CLASS = 200, 20
# The sites, their classrooms, and the cross-site SD.
CASES = {"trial": (80, 6, 0.3), "noisy trial": (80, 4, 0.15), "rd": (80, 8, 0.4)}


def replicate(case: str, correlation: float, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    rng, (sites, rooms, sd) = np.random.default_rng([seed, int(10 * correlation)]), CASES[case]

    def pairs(n: int, r: float) -> np.ndarray:
        return rng.multivariate_normal([0, 0], [[1, r], [r, 1]], n)

    room = np.repeat(
        np.arange(sites * rooms), rng.integers(CLASS // 2, 3 * CLASS // 2, sites * rooms)
    )
    treated, site = room % 2, room // rooms
    score = rng.random(len(room)) * (1 - 2 * treated)
    y = 0.8 * pairs(len(room), 0.8) + 0.25 * pairs(sites * rooms, 0.8)[room]
    y += (0.2 + sd * pairs(sites, correlation))[site] * treated[:, None]
    data = pd.DataFrame({"site": site, "room": room, "treated": treated, "score": score})
    data[["a", "b"]] = y + (case == "rd") * score[:, None] / 2
    data["b"] = data["b"].mask(rng.random(len(data)) < 0.1)
    design: dict[str, Any] = {"assigned": "treated", "reference": "FE"}
    if case == "rd":
        design = {
            "running": "score",
            "cutoff": 0,
            "treated": "<",
            "bandwidth": 1,
            "reference": "meta",
        }
    kind = mrdd.SharpRD if case == "rd" else mrdd.Trial
    table = mrdd.impacts(
        kind,
        data,
        outcomes=["a", "b"],
        site="site",
        cluster="room",
        seed=seed,
        progress=False,
        **design,
    )
    found = table.site_correlation().iloc[0]
    return {
        "covered": found["lower"] <= correlation <= found["upper"],
        "estimate": found["estimate"],
        "width": found["upper"] - found["lower"],
        "of raw estimates": table["a"].sites()["raw"].corr(table["b"].sites()["raw"]),
    }


def main() -> None:
    measure.heading("The correlation of two outcomes' site effects")
    with ProcessPoolExecutor(2) as pool:
        found = {
            (case, r): pd.DataFrame(pool.map(partial(replicate, case, r), range(REPLICATES))).mean()
            for case in CASES
            for r in (0, 0.6)
        }
    print(pd.DataFrame(found).T.round(3).to_string())


if __name__ == "__main__":
    main()
