"""Confidence intervals for the cross-site SD. Limits are NaN where there are none."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import optimize, stats

from bayes_mrdd.data.site_effects import SiteEffects
from bayes_mrdd.reference.meta import WeightedFit, q_quantile
from bayes_mrdd.reference.solution import Likelihood, Solution
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.errors import DataError

INTERVALS = {
    "q": "inverted Q test",
    "q_profile": "Q-profile",
    "profile": "profile likelihood",
    "wald": "Wald",
}


@saved("q_interval")
@dataclass(frozen=True)
class QInterval:
    """All SDs at which Q is between its quantiles.

    With `refit` the mean is estimated again at each SD (Viechtbauer 2007).
    """

    effects: SiteEffects
    refit: bool
    se = math.nan

    def limits(self, level: float) -> tuple[float, float]:
        effects, common = self.effects, WeightedFit(self.effects, 0)

        def excess(share: float, sd: float) -> float:
            fit = WeightedFit(effects, sd) if self.refit else common
            q = fit.q(1 / (effects.variance + sd**2))
            return q_quantile(effects, share, sd) - q

        return invert_test(excess, level, float(np.median(effects.se)))


def invert_test(
    excess: Callable[[float, float], float], level: float, step: float
) -> tuple[float, float]:
    """`excess` is a quantile of the statistic at an SD, less the statistic. `step` is a size."""
    low, high = partial(excess, (1 - level) / 2), partial(excess, (1 + level) / 2)
    if low(0) > 0:
        return math.nan, math.nan
    lower = _crossing(high, 0, step) if high(0) < 0 else 0.0
    return lower, _crossing(low, lower, step)


@saved("profile_interval", without="_found")
@dataclass(frozen=True)
class ProfileInterval:
    """All SDs that a likelihood-ratio test does not reject. `step` is a typical size."""

    likelihood: Likelihood
    effect_sd: float
    step: float
    se = math.nan
    _found: dict[float, tuple[float, float]] = field(default_factory=dict, repr=False)

    def limits(self, level: float) -> tuple[float, float]:
        if level not in self._found:
            threshold = self.likelihood.profile(self.effect_sd) + stats.chi2.ppf(level, 1)

            def excess(sd: float) -> float:
                return self.likelihood.profile(sd) - threshold

            lower = _root(excess, 0, self.effect_sd, 1e-7) if excess(0) > 0 else 0.0
            self._found[level] = lower, _crossing(excess, self.effect_sd, self.step, 1e-7)
        return self._found[level]


@saved("wald_interval")
@dataclass(frozen=True)
class WaldInterval:
    """The estimate plus or minus normal quantiles times its SE, cut off at zero."""

    likelihood: Likelihood
    effect_sd: float

    @cached_property
    def se(self) -> float:
        """From the curvature of the profile deviance; there is none on the boundary."""
        step = 0.01 * self.effect_sd
        nearby = self.effect_sd + step * np.array([-1, 0, 1])
        left, centre, right = map(self.likelihood.profile, nearby)
        bend = left - 2 * centre + right
        return step * math.sqrt(2 / bend) if step > 0 and bend > 0 else math.nan

    def limits(self, level: float) -> tuple[float, float]:
        margin = stats.norm.ppf((1 + level) / 2) * self.se
        return float(np.maximum(self.effect_sd - margin, 0)), self.effect_sd + margin


class Interval(Protocol):
    @property
    def se(self) -> float: ...

    def limits(self, level: float) -> tuple[float, float]: ...


def make_interval(kind: str, solution: Solution, effects: SiteEffects | None) -> Interval | None:
    """The interval of this kind, or None if it needs site estimates and there are none."""
    if kind in ("q", "q_profile"):
        return QInterval(effects, refit=kind == "q_profile") if effects else None
    if solution.likelihood is None or solution.effect_sd is None:
        raise DataError(
            f"interval={kind!r} needs a likelihood, and DerSimonian-Laird has none. "
            "Add method='reml' or method='ml'."
        )
    if kind == "wald":
        return WaldInterval(solution.likelihood, solution.effect_sd)
    return ProfileInterval(solution.likelihood, solution.effect_sd, float(solution.site_se.max()))


def _crossing(
    rising: Callable[[float], float], start: float, step: float, tolerance: float = 1e-13
) -> float:
    """Where a function that is not positive at `start` reaches zero; infinity if it never does."""
    for _ in range(250):
        if rising(start + step) > 0:
            return _root(rising, start, start + step, tolerance)
        start, step = start + step, 2 * step
    return math.inf


def _root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    return float(optimize.brentq(function, low, high, xtol=tolerance * high))
