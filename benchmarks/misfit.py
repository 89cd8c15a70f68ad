"""Does the mean effect survive data that break the model of the noise?

Every family and variance option meets simulated data that break it in six ways. A fit must cover
the true mean effect, or print a doubt. Run `python -m benchmarks.misfit [PART ...]`, where a part
is grid, site_variances, earnings or costs.
"""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_mrdd as mrdd
from bayes_mrdd.sampling.settings import available_cores
from bayes_mrdd.support.errors import listening
from benchmarks import measure

FIRST_SEED = 25_000
# Short chains, whose own warnings are not counted as doubts.
SAMPLER = {"chains": 1, "cores": 1, "draws": 400, "tune": 150, "target_accept": 0.8}
BREAKS = ("clean", "noise", "level", "who", "spread", "covariate", "clusters")
# Each kind of outcome, and the options that accept it.
OPTIONS = {
    "continuous": ("gaussian", "site", "student_t"),
    "amounts": ("gaussian", "site", "two_part"),
    "binary": ("gaussian", "site", "bernoulli"),
}
SITES, SITE_SIZE = 20, 40


def potential_outcomes(
    kind: str, broken: str, site: np.ndarray, cluster: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each person's outcome without treatment and with it, and a covariate."""
    n = len(site)
    level, own, noise = rng.normal(size=(3, site.max() + 1))[:, site]
    covariate = rng.lognormal(0, 1.3, n) if broken == "covariate" else np.ones(n)
    shift = 0.4 * level + 0.5 * np.log(covariate)
    shift += 0.4 * rng.normal(size=cluster.max() + 1)[cluster] * (broken == "clusters")
    u, gainers = rng.random(n), rng.random(n) < 0.15

    if kind == "continuous":
        scale = np.exp(0.5 * noise) if broken == "noise" else 1
        error = rng.gamma(2, 0.7, n) - 1.4 if broken == "spread" else rng.normal(size=n)
        effect = {
            "noise": 0.4 * scale,
            "level": 0.3 + 0.3 * level,
            "who": 3.0 * gainers,
            "spread": error,
        }.get(broken, 0.3 + 0.15 * own)
        return shift + scale * error, shift + scale * error + effect, covariate

    if kind == "amounts":
        error, sd = rng.normal(size=n), 0.7 * np.exp(0.3 * noise * (broken == "noise"))
        amount = np.exp(shift + sd * error)
        treated = {
            "noise": (u < 0.6) * amount * (1 + 0.5 * sd),
            "level": (u < 0.6) * amount * np.exp(0.2 + 0.2 * level),
            "who": (u < 0.6) * amount + (u > 0.8) * amount / 12,
            "spread": (u < 0.6) * np.exp(shift + 1.1 * error - (1.1**2 - 0.7**2) / 2),
        }.get(broken, (u < 0.65) * amount * np.exp(0.2 + 0.1 * own))
        return (u < 0.6) * amount, treated, covariate

    # The sites of a 0/1 outcome differ in noise only if some have it rarely.
    logit = shift - 0.5 + (noise - 1) * (broken == "noise")
    chance = special.expit(logit)
    treated = {
        "noise": chance + 0.3 * np.sqrt(chance * (1 - chance)),
        "level": 1.4 * chance,
        "who": chance + 0.5 * (own > 1),
        "spread": special.expit(2.5 * logit + 0.75),
    }.get(broken, special.expit(logit + 0.5 + 0.2 * own))
    return 1.0 * (u < chance), 1.0 * (u < treated), covariate


@cache
def true_effect(kind: str, broken: str) -> float:
    """Over four million people, each in a site of their own."""
    each = np.arange(4_000_000)
    control, treated, _ = potential_outcomes(kind, broken, each, each, np.random.default_rng(0))
    return float(np.mean(treated - control))


def in_the_grid(seed: int, kind: str, broken: str, option: str) -> tuple[Any, str, float]:
    """Even seeds give a trial and odd ones an RD, half of them with a variance for each side."""
    rng, row = np.random.default_rng(seed), np.arange(SITES * SITE_SIZE)
    site, cluster, score = row // SITE_SIZE, row, rng.uniform(-1, 1, len(row))
    design: dict[str, Any] = {"outcome": "y", "site": "site"}
    if broken == "clusters":
        # Whole clusters are assigned: 14 without sites, or for site variances 4 in each of 10.
        n_clusters = 40 if option == "site" else 14
        cluster = row * n_clusters // len(row)
        site, score = cluster // 4 if option == "site" else cluster, np.abs(score) * (-1) ** cluster
        design |= {"cluster": "cluster", "site": "site" if option == "site" else None}
    control, treated, covariate = potential_outcomes(kind, broken, site, cluster, rng)
    columns = {"site": site, "cluster": cluster, "score": score, "z": score < 0, "x": covariate}
    data = pd.DataFrame(columns | {"y": np.where(score < 0, treated, control)})
    design |= {"covariates": "x"} if broken == "covariate" else {}
    design |= {"separate_variances": "site"} if option == "site" else {}
    if seed % 2:
        rule = {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}
        study = mrdd.SharpRD(data, **rule, **{"separate_variances": seed % 4 == 1} | design)
    else:
        study = mrdd.Trial(data, assigned="z", **design)
    return study, "gaussian" if option == "site" else option, true_effect(kind, broken)


def noisy_sites(seed: int) -> tuple[Any, str, float]:
    """60 sites of 100, each with an effect of a quarter of its own SD."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(60), 100)
    noise, z = rng.lognormal(0, 0.4, 60), np.arange(6000) % 2
    data = pd.DataFrame(
        {"site": site, "z": z, "y": noise[site] * (0.25 * z + rng.normal(size=6000))}
    )
    study = mrdd.Trial(data, outcome="y", assigned="z", site="site", separate_variances="site")
    return study, "gaussian", 0.25 * np.exp(0.4**2 / 2)


def earnings(seed: int, n: int) -> tuple[Any, str, float]:
    """Half have earnings anyway, and the programme gives small ones to a further fifth."""
    rng, z = np.random.default_rng(seed), np.arange(n) % 2
    u = rng.random(n)
    y = (u < 0.5) * rng.lognormal(9.5, 0.7, n) + z * (u > 0.8) * rng.lognormal(7, 0.7, n)
    study = mrdd.Trial(pd.DataFrame({"y": y, "z": z}), outcome="y", assigned="z")
    return study, "two_part", 0.2 * np.exp(7 + 0.7**2 / 2)


def costs(seed: int) -> tuple[Any, str, float]:
    """Last year's cost is the covariate, and the programme adds a tenth to this year's."""
    rng, z = np.random.default_rng(seed), np.arange(2000) % 2
    need, used = rng.normal(size=2000), rng.random((2, 2000)) < 0.7
    last, this = used * np.exp(7.5 + 0.9 * need + rng.normal(0, 0.8, (2, 2000)))
    data = pd.DataFrame({"y": this * (1 + 0.1 * z), "z": z, "last_year": last})
    study = mrdd.Trial(data, outcome="y", assigned="z", covariates="last_year")
    return study, "two_part", 0.1 * 0.7 * np.exp(7.5 + (0.9**2 + 0.8**2) / 2)


def one_fit(make: Callable[[int], tuple[Any, str, float]], seed: int) -> dict[str, float]:
    with listening(alone=True) as heard:
        study, family, truth = make(seed)
        fit = study.fit(family=family, seed=seed, progress=False, **SAMPLER)
        doubt = any(heard.get(x) is not mrdd.SamplerWarning for x in fit._doubts())
    estimate, lower, upper = fit.summary().loc["effect", ["estimate", "lower", "upper"]]
    covered = lower <= truth <= upper
    shares = {"covered": covered, "doubt": doubt, "quiet miss": not (covered or doubt)}
    return {"truth": truth, "estimate": estimate} | {name: 100 * x for name, x in shares.items()}


def tally(cases: Iterable[Any], n: int) -> pd.DataFrame:
    """Each case is a label, and a function from a seed to a study, a family and the truth."""
    rows = {}
    with ProcessPoolExecutor(available_cores(), get_context("spawn")) as pool:
        for label, make in cases:
            found = pd.DataFrame(
                pool.map(partial(one_fit, make), range(FIRST_SEED, FIRST_SEED + n))
            )
            rows[label] = found.mean()
            print(label, *(f"{name} {x:.4g};" for name, x in rows[label].items()), flush=True)
    return pd.DataFrame(rows).T


def grid(n: int = 200) -> None:
    cells = [(x, y, z) for x in OPTIONS for z in OPTIONS[x] for y in BREAKS]
    makers = [partial(in_the_grid, kind=x, broken=y, option=z) for x, y, z in cells]
    table = tally(zip(cells, makers, strict=True), n)
    worst = table["quiet miss"]
    measure.report("Misses with no doubt, in %", worst.max(), f"in {worst.idxmax()}", most=10)
    own = [("continuous", x) for x in OPTIONS["continuous"]]
    own += [("amounts", "two_part"), ("binary", "bernoulli")]
    doubts = table.loc[[(kind, "clean", option) for kind, option in own], "doubt"].mean()
    measure.report("Doubts on clean data, in %", doubts, "each family on its own kind", most=3)


def coverage(cases: dict[str, Any], n: int = 200) -> None:
    for label, covered in tally(cases.items(), n)["covered"].items():
        measure.report(f"Coverage of {label}, in %", covered, f"{n} data sets", least=92)


PARTS = {
    "site_variances": partial(coverage, {"effects in proportion to noise": noisy_sites}),
    "earnings": partial(
        coverage,
        {
            "earnings, 2,000 rows": partial(earnings, n=2000),
            "earnings, 6,000 rows": partial(earnings, n=6000),
        },
    ),
    "costs": partial(coverage, {"costs, with last year's": costs}, n=600),
    "grid": grid,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        measure.heading(f"{part}, on simulated data")
        PARTS[part]()
