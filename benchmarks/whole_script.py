"""What a user waits for: a new process that reads a CSV, fits a sharp RD and summarises it.

Run `python -m benchmarks.whole_script`. The Bambi rows need `pip install bambi`.
"""

import os
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from benchmarks import measure
from benchmarks.sharp_rd import DESIGN, window

# Each script ends by printing the worse effective sample size of `effect` and `effect_sd`.
OURS = f"""
import pandas as pd, bayes_mrdd as mrdd
fit = mrdd.SharpRD(pd.read_csv(path), **{DESIGN}).fit(name, seed=1, progress=False)
print(fit.summary()["ess_bulk"][["effect", "effect_sd"]].min())
"""
PLAIN = """
import warnings; warnings.simplefilter("ignore")
import arviz, nutpie, pandas as pd
from models.firc import firc
y, x, site = (pd.read_csv(path)[name].to_numpy() for name in ("outcome", "score", "site"))
model = nutpie.compile_pymc_model(firc(y, x, 1.0 * (x < 0), site))
trace = nutpie.sample(model, chains=4, draws=1000, tune=500, seed=1, progress_bar=False)
print(arviz.summary(trace, var_names=["effect", "effect_sd"])["ess_bulk"].min())
"""
# Bambi has no correlated site coefficients, so we compare on firc1. The priors are its own.
BAMBI = """
import logging, warnings; warnings.simplefilter("ignore"); logging.disable(logging.WARNING)
import arviz, bambi, pandas as pd
rows = pd.read_csv(path).astype({"site": "category"}).assign(treated=lambda x: 1.0 * (x.score < 0))
model = bambi.Model("outcome ~ 0 + site + treated * score + (0 + treated | site)", rows)
trace = model.fit(
    chains=4, draws=1000, tune=500, inference_method="nutpie", random_seed=1, progressbar=False
)
print(arviz.summary(trace, var_names=["treated", "treated|site_sigma"])["ess_bulk"].min())
"""


def first_and_later(label: str, source: str, repeats: int = 3) -> tuple[float, float]:
    """Seconds with empty caches of compiled code, and the median of later runs."""
    with tempfile.TemporaryDirectory() as caches:
        settings = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}

        def run(_: object = None) -> str:
            return measure.run_script(source, os.environ | settings)

        first, output = measure.timed(run)
        later = measure.median_seconds(run, range(repeats))
    ess = float(output.split()[-1])
    print(f"{label}: {first:.1f} s, then {later:.1f} s; {ess:,.0f} effective draws", flush=True)
    return first, later


def main() -> None:
    rows = window(seed=2)
    measure.heading(f"A whole script: {len(rows):,} simulated rows in 150 sites")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        rows.to_csv(path, index=False)
        given = f"path = {str(path)!r}\n"
        ours = first_and_later("bayes_mrdd, firc2", f"{given}name = 'firc2'{OURS}")
        plain = first_and_later("Plain PyMC, firc2", given + PLAIN)
        for i, (what, least) in enumerate([("first", 1), ("later", 3)]):
            measure.report(f"Speed of a {what} run", plain[i] / ours[i], "over plain", least=least)
        if not find_spec("bambi"):
            print("Bambi is not installed, so it was not measured.")
            return
        first_and_later("bayes_mrdd, firc1", f"{given}name = 'firc1'{OURS}")
        first_and_later(f"Bambi {version('bambi')}, firc1", given + BAMBI, repeats=1)


if __name__ == "__main__":
    main()
