"""The smooth RD against rdrobust and RDHonest, on simulated data without sites.

Run `python -m benchmarks.curves [DESIGN ...]`, after `pip install rdrobust rdhonest`. Each peer has
its defaults, and all see the same data sets.
"""

import io
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial

import numpy as np
import pandas as pd
import rdhonest
from numpy.polynomial.polynomial import polyval
from scipy import stats

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.placebos import SAMPLER

# Scores, outcomes and the true jump.
Sample = tuple[np.ndarray, np.ndarray, float]
Rng = np.random.Generator


def polynomials(below: list[float], above: list[float], rng: Rng) -> Sample:
    x = 2 * rng.beta(2, 4, 500) - 1
    mean = np.where(x < 0, polyval(x, below), polyval(x, above))
    return x, mean + rng.normal(0, 0.1295, 500), above[0] - below[0]


def with_jump(x: np.ndarray, curve: np.ndarray, noise: np.ndarray | float, rng: Rng) -> Sample:
    return x, curve + 0.3 * (x >= 0) + noise * rng.standard_normal(len(x)), 0.3


def wave(rng: Rng) -> Sample:
    return with_jump(x := rng.uniform(-1, 1, 1000), 0.4 * np.sin(7 * x + 0.5), 0.3, rng)


def kink(rng: Rng) -> Sample:
    return with_jump(x := rng.uniform(-1, 1, 1000), 0.5 * x + 2 * (x - 0.2).clip(0), 0.25, rng)


def long_tail(rng: Rng) -> Sample:
    size = rng.lognormal(0, 1.2, 2000)
    return with_jump(size - 1, np.log1p(2 * size), 0.4, rng)


def cusp(rng: Rng) -> Sample:
    x = rng.normal(0, 0.5, 1000)
    return with_jump(x, np.sign(x) * (np.sqrt(np.abs(x) + 0.02) - 0.02**0.5), 0.2, rng)


def faint_bend(rng: Rng) -> Sample:
    return with_jump(x := rng.normal(-1, 1, 7800), 0.15 * np.tanh(2.5 * x), 0.4, rng)


def noisy_cutoff(rng: Rng) -> Sample:
    return with_jump(x := rng.uniform(-1, 1, 2000), x + x**2, 0.2 + 0.4 * np.exp(-8 * x**2), rng)


def heaps(rng: Rng) -> Sample:
    """A third of the scores are rounded to a multiple of ten, by people who also score higher."""
    x, rounds = rng.integers(-50, 50, 5000), rng.random(5000) < 1 / 3
    x = np.where(rounds, 10 * np.round(x / 10), x)
    return with_jump(x, np.sin(x / 30) + 0.25 * rounds, 0.5, rng)


def peaked_noise(rng: Rng) -> Sample:
    return with_jump(x := rng.uniform(-1, 1, 2000), x, 0.3 + 2 * np.exp(-((x / 0.1) ** 2)), rng)


def log_normal(sd: float, slope: float, percentile: float, rng: Rng) -> Sample:
    """The outcome is a line in the logarithm of the score, with no jump."""
    logs, cutoff = rng.normal(0, sd, 5000), sd * stats.norm.ppf(percentile / 100)
    return np.exp(logs) - np.exp(cutoff), slope * logs + rng.normal(0, 0.5, 5000), 0


def pareto(rng: Rng) -> Sample:
    size = 1 + rng.pareto(1.2, 3000)
    return size - 1.6, np.log(size) ** 0.7 + rng.normal(0, 0.5, 3000), 0


def bend_in_levels(rng: Rng) -> Sample:
    """A long tail along which the outcome is a line, but for a faint bend at the cutoff."""
    x = rng.lognormal(0, 1.5, 3000) - 1
    return x, 0.1 * x + 0.15 * np.tanh(2 * x) + rng.normal(0, 0.5, 3000), 0


# The first three are from Calonico, Cattaneo and Titiunik (2014), and the fourth from Ghosh, Imbens
# and Wager's plrd.
STANDARD = {
    "lee": ([0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3, 7.99, -9.01, 3.56]),
    "ludwig_miller": (
        [3.71, 2.3, 3.28, 1.45, 0.23, 0.03],
        [0.26, 18.49, -54.81, 74.3, -45.02, 9.83],
    ),
    "third": (
        [0.48, 1.27, -3.59, 14.147, 23.694, 10.995],
        [0.52, 0.84, -0.3, -2.397, -0.901, 3.56],
    ),
    "quadratic": ([0, 0, 3], [0, 0, 4]),
}
LONG_TAILED: dict[str, Callable[[Rng], Sample]] = {
    "log_normal": partial(log_normal, 2, 1, 35),
    "log_normal_gentle": partial(log_normal, 2, 0.25, 35),
    "log_normal_high_cutoff": partial(log_normal, 2, 1, 80),
    **{x.__name__: x for x in (long_tail, pareto, bend_in_levels)},
}
# The method was tuned on all of these, with other seeds.
DESIGNS: dict[str, Callable[[Rng], Sample]] = {
    **{name: partial(polynomials, *sides) for name, sides in STANDARD.items()},
    **LONG_TAILED,
    **{x.__name__: x for x in (wave, kink, cusp, faint_bend, peaked_noise, noisy_cutoff, heaps)},
}
LEAST_COVERAGE = dict.fromkeys(STANDARD, 93) | dict.fromkeys([*LONG_TAILED, "peaked_noise"], 92)
LEAST_COVERAGE["faint_bend"] = 90


def replicate(design: Callable[[Rng], Sample], seed: int) -> pd.DataFrame:
    x, y, truth = design(np.random.default_rng([2026, seed]))
    data = pd.DataFrame({"x": x, "y": y})
    study = mrdd.SharpRD(data, outcome="y", running="x", cutoff=0, treated=">=")
    results = {
        "fit": study.fit(seed=seed, **SAMPLER),
        "classical": study.reference(),
        "rdrobust": study.reference("rdrobust"),
    }
    limits = {k: tuple(x.summary().loc["effect", ["lower", "upper"]]) for k, x in results.items()}
    with redirect_stdout(io.StringIO()):
        honest = rdhonest.rd_honest(y, x).coefficients.iloc[0]
    limits["RDHonest"] = honest["conf.low"], honest["conf.high"]
    lower, upper = pd.DataFrame(limits).to_numpy(float)
    covers = 100 * ((lower <= truth) & (truth <= upper))
    noted = any("still sharper curvature" in note for note in study.notes)
    columns = {"coverage": covers, "length": upper - lower, "sharp curvature noted": 100 * noted}
    return pd.DataFrame(columns, list(limits))


def run(designs: dict[str, Callable[[Rng], Sample]], names: list[str]) -> None:
    measure.heading("Coverage in % and mean length of 95% intervals")
    warnings.simplefilter("ignore")
    for name in names or designs:
        n = 1000 if name in STANDARD else 200
        table = pd.DataFrame(sum(replicate(designs[name], seed) for seed in range(n)) / n)
        print(f"{name}, {n} data sets\n{table.T.round(3)}", flush=True)
        if name in LEAST_COVERAGE:
            measure.report("Coverage", table["coverage"]["fit"], name, least=LEAST_COVERAGE[name])
        peers = {"RDHonest": 0.85, "rdrobust": 1} if name in STANDARD else {}
        if name in LONG_TAILED or name == "peaked_noise":
            peers = {"rdrobust": 1} if table["coverage"]["rdrobust"] >= 92 else {}
        for peer, most in peers.items():
            ratio = table["length"]["fit"] / table["length"][peer]
            measure.report(f"Length over {peer}'s", ratio, name, most=most)


if __name__ == "__main__":
    run(DESIGNS, sys.argv[1:])
