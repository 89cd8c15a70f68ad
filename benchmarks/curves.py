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


# The first three are from Calonico, Cattaneo and Titiunik (2014), and the fourth from Ghosh, Imbens
# and Wager's plrd. The method was tuned on these four and on the faint bend, and on no other here.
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
DESIGNS: dict[str, Callable[[Rng], Sample]] = {
    **{name: partial(polynomials, *sides) for name, sides in STANDARD.items()},
    **{x.__name__: x for x in (wave, kink, long_tail, cusp, faint_bend, noisy_cutoff, heaps)},
}
SLOW = ("faint_bend", "noisy_cutoff", "heaps")


def replicate(name: str, seed: int) -> pd.DataFrame:
    x, y, truth = DESIGNS[name](np.random.default_rng([2026, seed]))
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
    return pd.DataFrame({"coverage": covers, "length": upper - lower}, list(limits))


def main(names: list[str]) -> None:
    measure.heading("Coverage in % and mean length of 95% intervals")
    warnings.simplefilter("ignore")
    for name in names or DESIGNS:
        n = 1000 if name in STANDARD else 100 if name in SLOW else 200
        table = sum(replicate(name, seed) for seed in range(n)) / n
        print(f"{name}, {n} data sets\n{pd.DataFrame(table).T.round(3)}", flush=True)
        if name in STANDARD:
            coverage, length = (pd.DataFrame(table)[x] for x in ("coverage", "length"))
            measure.report("Coverage", coverage["fit"], name, least=93)
            for peer, most in (("RDHonest", 0.85), ("rdrobust", 1)):
                measure.report(
                    f"Length over {peer}'s", length["fit"] / length[peer], name, most=most
                )


if __name__ == "__main__":
    main(sys.argv[1:])
