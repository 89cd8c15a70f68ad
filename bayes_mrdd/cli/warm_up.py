"""The command that compiles every model ahead of time, by small analyses of simulated data."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from typing import Annotated, Any

import typer

import bayes_mrdd as mrdd
from bayes_mrdd.cli.messages import say
from bayes_mrdd.support.errors import check_count, listening

_SHORT: dict[str, Any] = {"draws": 100, "tune": 100, "chains": 1, "cores": 1, "progress": False}
_COLUMNS: dict[str, Any] = {"outcome": "outcome", "site": "site"}
_RD: dict[str, Any] = _COLUMNS | {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}


def warm_up(
    joint: Annotated[
        bool, typer.Option(help="Include the joint latent model, 2pl, which takes the longest.")
    ] = True,
    workers: Annotated[
        int | None, typer.Option(help="Processes; one a processor, up to 4.")
    ] = None,
) -> None:
    """Compile every model now, for a classroom or a container image, so that no fit waits."""
    from bayes_mrdd.sampling.settings import available_cores

    workers = min(available_cores(), 4) if workers is None else workers
    check_count("--workers", workers, 1)
    names, started = [x for x in _JOBS if joint or "joint" not in x], time.monotonic()
    say(f"Compiling {len(names)} groups of models. This takes a few minutes, once.")
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        try:
            for done, job in enumerate(as_completed([pool.submit(_run, x) for x in names]), 1):
                say(f"{done} of {len(names)}: {job.result()} ({time.monotonic() - started:.0f} s)")
        finally:
            pool.shutdown(cancel_futures=True)
    print("The models are compiled.")


def _run(name: str) -> str:
    with listening(alone=True):
        _JOBS[name]()
    return name


def _fit(study: Any, name: str | None = None, **options: Any) -> Any:
    """With all that a fit may be asked for later."""
    fit = study.fit(name, seed=1, **_SHORT | options)
    fit.log_likelihood()
    fit.checks()
    return fit


def _gaussian() -> None:
    rows = mrdd.simulate.sharp_rd(sites=20, seed=1)
    mrdd.SharpRD(rows, **_RD).reference("firc2")
    _fit(mrdd.SharpRD(rows, **_RD), "meta")
    for name in ("firc2", "meta"):
        _fit(mrdd.SharpRD(rows, **_RD), name, site_effects="flexible")
    _fit(mrdd.SharpRD(rows, **_RD, separate_variances="site"))
    mrdd.SharpRD(mrdd.simulate.sharp_rd(sites=1000, effect_sd=0.3, seed=1), **_RD).fit(
        seed=1, **_SHORT
    )


def _families() -> None:
    rows = mrdd.simulate.noncompliance(sites=12, seed=1).eval("cost = takeup * exp(outcome / 2)")
    for family, outcome in (("bernoulli", "takeup"), ("two_part", "cost")):
        _fit(mrdd.Trial(rows, outcome=outcome, site="site", assigned="assigned"), family=family)


def _iv() -> None:
    rows = mrdd.simulate.noncompliance(sites=12, seed=1)
    _fit(mrdd.TrialIV(rows, **_COLUMNS, assigned="assigned", takeup="takeup"))


def _latent(design: str, name: str) -> None:
    rows, truth = mrdd.simulate.latent_rd(design, sites=30, site_size=15, items=8, seed=1)
    rule: dict[str, Any] = {"items": truth.items, "cutoff": truth.cutoff, "treated": "<="}
    _fit(study := mrdd.LatentRD(rows, design=design, **_COLUMNS, **rule), name)
    if name == "2pl":
        study.reference("mhrm", seed=1, max_cycles=20, progress=False)


# The longest first.
_JOBS: dict[str, Callable[[], None]] = {
    "the joint latent model, for people assigned": lambda: _latent("mrd", "2pl"),
    "the joint latent model, for sites assigned": lambda: _latent("hrd", "2pl"),
    "fuzzy RD and trials with noncompliance": _iv,
    "sharp RD, trials and meta-analysis": _gaussian,
    "binary, heavy-tailed and two-part outcomes": _families,
    "the flexible latent model": lambda: _latent("hrd", "flexible"),
}
