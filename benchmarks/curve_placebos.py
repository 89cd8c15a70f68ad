"""The smooth RD on real data: at invented cutoffs within one side, and at the real ones.

Run `python -m benchmarks.curve_placebos [STUDY ...]`. It needs rdrobust, and reads files as
`placebos` does. Cutoffs that are near each other share rows, so the shares are rough.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.placebos import SAMPLER, misses_zero

CUTOFFS_A_SIDE = 30
# The source, outcome, score, site, cutoff and rule.
STUDIES: dict[str, tuple[Any, ...]] = {
    "house": ("house", "score", "demvoteshare", "state", 0.5, ">"),
    "senate": ("senate", "vote", "margin", "state", 0, ">="),
    "turkey": ("rd_turkey.csv", "women_hs", "margin", "province", 0, ">="),
    "probation": ("rd_probation.csv", "next_gpa", "gpa", "campus", "cutoff", "<"),
}


def read(name: str) -> pd.DataFrame:
    source, outcome, running, site, cutoff, _ = STUDIES[name]
    if source == "senate":
        from rdrobust.datasets import rdrobust_RDsenate

        data = rdrobust_RDsenate()
    else:
        data = measure.real_data(source)
    score = (data[running] - (data[cutoff] if isinstance(cutoff, str) else cutoff)).round(9)
    return pd.DataFrame({"y": data[outcome], "x": score, "site": data[site]}).dropna()


def results(data: pd.DataFrame, cutoff: float, treated: str, **sampler: Any) -> dict[str, Any]:
    design = {"outcome": "y", "running": "x", "cutoff": cutoff, "treated": treated}
    alone, by_site = (mrdd.SharpRD(data, **design, site=site) for site in (None, "site"))
    return {
        "fit": alone.fit(seed=1, **sampler),
        "classical": alone.reference(),
        "rdrobust": alone.reference("rdrobust"),
        "fit with sites": by_site.fit(seed=1, **sampler),
    }


def placebos(data: pd.DataFrame) -> pd.DataFrame:
    """At even quantiles from the 10th to the 90th percentile of each side."""
    rows = []
    for side in (data[data["x"] < 0], data[data["x"] > 0]):
        for cutoff in side["x"].quantile(np.linspace(0.1, 0.9, CUTOFFS_A_SIDE)).unique():
            try:
                found = results(side, cutoff, ">", **SAMPLER)
            except mrdd.DataError:
                continue
            test = found["fit with sites"].heterogeneity
            row = {name: misses_zero(x) for name, x in found.items()}
            rows.append(row | {"variation found": bool(test and test.robust_p < 0.05)})
    return pd.DataFrame(rows)


def main(names: list[str]) -> None:
    measure.heading("The smooth RD on real data; shares of 95% intervals that miss zero, in %")
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    for name in names or STUDIES:
        try:
            data = read(name)
        except FileNotFoundError as error:
            print(f"{name}: {error}")
            continue
        table = placebos(data)
        print(f"{name}, {len(table)} invented cutoffs: {(100 * table.mean()).round(1).to_dict()}")
        real = mrdd.compare(results(data, 0, STUDIES[name][-1], progress=False))
        print(real.loc["effect"].round(3).to_string(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
