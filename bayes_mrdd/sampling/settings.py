"""The sampler's settings, checked."""

import os
from dataclasses import dataclass

import numpy as np

from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.errors import DataError, check_count, is_number

Seed = int | np.random.Generator | None

# Draws times sites. Beyond this, 160 MB a variable, all but the sites' effects are drawn on demand.
MOST_KEPT = 20_000_000


@saved("sampler")
@dataclass(frozen=True)
class Settings:
    seed: int
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float | None
    progress: bool

    def __post_init__(self) -> None:
        for name, minimum in {"seed": 0, "draws": 10, "tune": 10, "chains": 1, "cores": 1}.items():
            check_count(name, getattr(self, name), minimum)
        target = self.target_accept
        if target is not None and not (is_number(target) and 0 < target < 1):
            raise DataError(f"target_accept must lie between 0 and 1, not {target!r}.")


def resolve_seed(seed: Seed) -> int:
    """A whole number that repeats the run: the one given, or one drawn for it."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return seed


def random_stream(seed: int, *more: int) -> np.random.Generator:
    """Every sampler's. The tests shift them all, to show that none of them needs a lucky seed."""
    shift = int(os.environ.get("BAYES_MRDD_SEED_SHIFT") or 0)
    return np.random.default_rng([seed, shift, *more])


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
