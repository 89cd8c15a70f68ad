"""Fifty million simulated rows from Parquet on two Dask workers, and a study of 20,000 sites.

Run `python -m benchmarks.large_data`. It needs 1 GB of temporary disk space.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.sharp_rd import DESIGN

SITES, ROWS_A_FILE = 2000, 1_000_000


def write(folder: Path, files: int) -> None:
    """Every site has rows in every file, and every row is in the window."""
    rng = np.random.default_rng(1)
    level, effect = rng.normal([[0.7], [0.07]], [[0.3], [0.07]], (2, SITES))
    folder.mkdir()
    for i in range(files):
        site, score = rng.integers(SITES, size=ROWS_A_FILE), rng.uniform(-1, 1, ROWS_A_FILE)
        outcome = rng.normal(level[site] + 0.05 * score + effect[site] * (score < 0), 0.4)
        rows = pd.DataFrame({"site": site, "score": score, "outcome": outcome})
        rows.to_parquet(folder / f"{i}.parquet")


def from_parquet(root: Path) -> None:
    for name, files in (("warm", 4), ("tenth", 5), ("all", 50)):
        write(root / name, files)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        mrdd.SharpRD(root / "warm", **DESIGN)
        small = measure.median_seconds(lambda x: mrdd.SharpRD(x, **DESIGN), [root / "tenth"] * 3)
        large, study = measure.timed(lambda: mrdd.SharpRD(root / "all", **DESIGN))
        found = study.fit(seed=1, progress=False).summary()["estimate"]
        peaks = [measure.own_peak_gigabytes(), *client.run(measure.own_peak_gigabytes).values()]
    print(f"{study.n:,} rows; effect {found['effect']:.3f} and SD {found['effect_sd']:.3f}")
    detail = f"{large:.1f} s against {small:.1f} s"
    measure.report("Time for ten times the rows", large / small, detail, most=12)
    detail = "client and workers: " + ", ".join(f"{x:.2f}" for x in peaks)
    measure.report("Peak GB of any process", max(peaks), detail, most=2)


def main() -> None:
    measure.heading("Large data: simulated sharp RDs")
    with tempfile.TemporaryDirectory() as folder:
        from_parquet(Path(folder))


if __name__ == "__main__":
    main()
