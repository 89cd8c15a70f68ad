"""What a user waits for: a new process that reads a CSV file, fits a model and summarises it.

Run `python -m benchmarks.whole_script`, or name some parts: imports, sharp, designs, options. The
comparison with lme4 needs R. A first run has empty caches of compiled code.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.sharp_rd import DESIGN, window

COLUMNS = {"outcome": "outcome", "site": "site"}
LOTTERY = COLUMNS | {"assigned": "assigned"}
ITEMS = [f"item{k}" for k in range(1, 21)]
LATENT = COLUMNS | {"items": ITEMS, "cutoff": 10, "treated": "<=", "design": "mrd"}
# Each design's rows, its arguments, and the call of its plain model in `models`.
DESIGNS = {
    "SharpRD": (lambda: window(2), DESIGN, "firc.firc(outcome, score, 1.0 * (score < 0), site)"),
    "Trial": (lambda: mrdd.simulate.trial(seed=1), LOTTERY, "trial.trial(outcome, assigned, site)"),
    "TrialIV": (
        lambda: mrdd.simulate.noncompliance(seed=1),
        LOTTERY | {"takeup": "takeup"},
        "iv.iv(outcome, takeup, assigned, site)",
    ),
    "FuzzyRD": (
        lambda: mrdd.simulate.noncompliance("rd", seed=1),
        DESIGN | {"takeup": "takeup"},
        "iv.iv(outcome, takeup, assigned, site, score)",
    ),
    "LatentRD": (
        lambda: mrdd.simulate.latent_rd(seed=1)[0],
        LATENT,
        f"latent.latent_rd(rows[{ITEMS}].to_numpy(), outcome, treated, site, 'mrd')",
    ),
    "SiteEstimates": (
        lambda: mrdd.SharpRD(window(2), **DESIGN).reference("meta").sites().reset_index(),
        {"estimate": "raw", "se": "raw_se", "site": "site"},
        "meta.meta(raw, raw_se)",
    ),
}
OURS = """
import pandas as pd, bayes_mrdd as mrdd
mrdd.{design}(pd.read_csv({path!r}), **{arguments}).fit(seed=1, progress=False).summary()
"""
PLAIN = """
import warnings; warnings.simplefilter("ignore")
import arviz, nutpie, pandas as pd
from models import firc, iv, latent, meta, trial
rows = pd.read_csv({path!r})
globals().update({{name: x.to_numpy() for name, x in rows.items()}})
model = nutpie.compile_pymc_model({call})
trace = nutpie.sample(model, chains=4, draws=1000, tune=500, seed=1, progress_bar=False)
arviz.summary(trace, var_names=["effect", "ate"], filter_vars="like")
"""
# The least of three fits is a warm one. An option's start is its first fit less its second.
OPTIONS = """
import time, warnings, bayes_mrdd as mrdd
warnings.simplefilter("ignore")
rows = {rows}.eval("size = site % 5")
rows["age"] = rows.index % 7

def seconds(name=None, priors=None, **changes):
    started = time.perf_counter()
    mrdd.{design}(rows, **{arguments} | changes).fit(name, priors=priors, seed=1, progress=False)
    return time.perf_counter() - started

warm = min(seconds() for _ in range(3))
import preliz
print(warm, *(max(seconds(**x) - seconds(**x), 0) for x in [{options}]))
"""
_ANY = (
    "dict(cluster='cluster'), dict(site=None), dict(covariates='age', moderators='size'), "
    "dict(priors={'effect_sd': preliz.HalfCauchy(0.2)})"
)
_NOISE = "dict(separate_variances='site')"
WITH_OPTIONS = {
    "SharpRD": (
        "mrdd.simulate.sharp_rd(clusters=4, cluster_sd=0.1, seed=1)",
        f"dict(name='firc1'), dict(name='meta'), dict(bandwidth=None), {_NOISE}, {_ANY}",
    ),
    "Trial": (
        "mrdd.simulate.trial(clusters=4, cluster_sd=0.1, seed=1)",
        f"dict(name='rirc'), dict(name='ricc'), {_NOISE}, {_ANY}",
    ),
    "FuzzyRD": (
        "mrdd.simulate.noncompliance('rd', sites=20, clusters=4, cluster_sd=0.1, seed=1)",
        f"dict(name='correlated'), dict(bandwidth=None), {_ANY}",
    ),
}


@contextmanager
def empty_caches(timeout: float | None = None) -> Iterator[Callable[[str], tuple[float, str]]]:
    """Gives a function that times a script."""
    with tempfile.TemporaryDirectory() as caches:
        own = os.environ | {
            "NUMBA_CACHE_DIR": caches,
            "PYTENSOR_FLAGS": f"base_compiledir={caches}",
        }
        yield lambda source: measure.timed(lambda: measure.run_script(source, own, timeout))


def scripts(design: str, folder: Path) -> tuple[str, str]:
    (make, arguments, call), path = DESIGNS[design], str(folder / "rows.csv")
    make().to_csv(path, index=False)
    return OURS.format(design=design, path=path, arguments=arguments), PLAIN.format(
        path=path, call=call
    )


def in_turn(run: Callable[[str], tuple[float, str]], sources: list[str], times: int) -> list[float]:
    """Median seconds. Taking turns shares out any change in the machine's speed."""
    rounds = [[run(source)[0] for source in sources] for _ in range(times)]
    return [statistics.median(each) for each in zip(*rounds, strict=True)]


def imports(_: Path) -> None:
    asks_for_help = "from bayes_mrdd.cli import main; main(['--help'])"
    with empty_caches() as run:
        pandas, *ours = in_turn(run, ["import pandas", "import bayes_mrdd", asks_for_help], 7)
    for what, seconds in zip(("import bayes_mrdd", "bayes-mrdd --help"), ours, strict=True):
        detail = f"{seconds:.2f} s against {pandas:.2f} s"
        measure.report(f"{what}, over import pandas", seconds / pandas, detail, most=1.5)


def sharp(folder: Path) -> None:
    source = scripts("SharpRD", folder)[0]
    with empty_caches() as run:
        first = run(source)[0]
        later, nutpie = in_turn(run, [source, "import nutpie"], 5)
    detail = f"{later:.1f} s against {nutpie:.1f} s"
    measure.report("A later run, over import nutpie", later / nutpie, detail, most=1.35)
    if not shutil.which("Rscript"):
        print("Rscript is not installed, so lme4 was not measured.")
        return
    command = ["Rscript", Path(__file__).with_name("firc2.R"), folder / "rows.csv"]
    lme4 = measure.timed(lambda: subprocess.check_output(command))[0]
    for what, ours, least in (("first", first, 1), ("later", later, 4)):
        detail = f"{ours:.1f} s against {lme4:.1f} s"
        measure.report(f"Speed of a {what} run, over lme4's", lme4 / ours, detail, least=least)


def designs(folder: Path) -> None:
    """Some plain models take many minutes, so each is stopped once it has clearly lost."""
    for design in DESIGNS:
        own, baseline = scripts(design, folder)
        with empty_caches() as run:
            ours = run(own)[0]
        plain, stopped = 3.2 * ours, ", when it was stopped"
        with empty_caches(plain) as run, suppress(subprocess.TimeoutExpired):
            plain, stopped = run(baseline)[0], ""
        what = f"{design}: speed of a first run, over plain PyMC's"
        measure.report(what, plain / ours, f"{ours:.1f} s against {plain:.1f} s{stopped}", least=3)


def options(_: Path) -> None:
    for design, (rows, listed) in WITH_OPTIONS.items():
        source = OPTIONS.format(
            design=design, rows=rows, arguments=DESIGNS[design][1], options=listed
        )
        with empty_caches() as run:
            warm, *starts = map(float, run(source)[1].split())
        detail = f"{', '.join(f'{x:.2f}' for x in starts)} s against {warm:.2f} s"
        what = f"{design}: the slowest start of another option, over a warm fit"
        measure.report(what, max(starts) / warm, detail, most=2)


def main(parts: list[str]) -> None:
    measure.heading("Whole scripts, on simulated data")
    with tempfile.TemporaryDirectory() as folder:
        for part in (imports, sharp, designs, options):
            if part.__name__ in parts or not parts:
                part(Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
