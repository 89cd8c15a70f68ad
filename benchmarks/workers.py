"""One simulation study on one Dask worker and on two, starting the cluster included.

Run `python -m benchmarks.workers`.
"""

import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure


def study(workers: int, replicates: int = 300) -> pd.DataFrame:
    options = {"replicates": replicates, "workers": workers, "progress": False}
    return mrdd.simulate.run(mrdd.simulate.sharp_rd, None, ["bayes", "auto"], **options).replicates


def main() -> None:
    measure.heading("Workers: 300 simulated sharp RDs, by the Bayesian default and by auto")
    study(1, replicates=2)  # compiles
    (one, first), (two, second) = (measure.timed(lambda n=n: study(n)) for n in (1, 2))
    detail = f"{two:.0f} s against {one:.0f} s; identical results: {first.equals(second)}"
    measure.report("Speed of two workers, over one", one / two, detail, least=1.6)


if __name__ == "__main__":
    main()
