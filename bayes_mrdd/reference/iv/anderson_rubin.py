"""The confidence set of Anderson and Rubin (1949), which holds however weak the instrument."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import optimize, stats

from bayes_mrdd.data.instruments import SiteInstruments
from bayes_mrdd.reference.iv.random_coefficients import random_jump
from bayes_mrdd.reference.iv.two_stage import pooled_jump
from bayes_mrdd.storage.registry import stored

Intervals = list[tuple[float, float]]

_GRID = 12


@stored("anderson_rubin", omit=("_found",))
@dataclass(frozen=True)
class AndersonRubin:
    """The effects d at which assignment has no clear mean effect on ``outcome - d takeup``.

    That is tested in option B's mixed model, or given a `vcov` by least squares.
    """

    data: SiteInstruments
    vcov: str | None = None
    _found: dict[float, Intervals] = field(default_factory=dict, repr=False)

    def intervals(self, level: float) -> Intervals:
        """One bounded interval, two that run to infinity, or the whole line."""
        if level not in self._found:
            self._found[level] = self._search(level)
        return list(self._found[level])

    def _search(self, level: float) -> Intervals:
        """Over the angle whose tangent is d, on which the two infinities meet."""
        data = self.data if self.vcov else self.data.with_noise_floor()
        takeup_ss, outcome_ss = np.diag(data.products.gram.sum(axis=0))[-2:]
        scale = math.sqrt(outcome_ss / takeup_ss)

        @cache
        def signed(angle: float) -> float:
            """Between -1 and 1 where the test accepts, and bounded even if its SE is zero."""
            weights = np.array([-scale * math.sin(angle), math.cos(angle)])
            jump = (
                pooled_jump(data, weights, self.vcov) if self.vcov else random_jump(data, weights)
            )
            critical = stats.t.ppf((1 + level) / 2, np.ravel(jump.df)[0])
            return math.atan2(jump.coefficients[0], critical * jump.se[0]) * 4 / math.pi

        def excess(angle: float) -> float:
            return abs(signed(angle)) - 1

        tolerance = 1e-12 if self.vcov else 1e-7
        centre = optimize.brentq(signed, -math.pi / 2, math.pi / 2, xtol=tolerance)
        grid = sorted([*np.linspace(centre, centre + math.pi, _GRID), math.pi / 2])
        peak = int(np.argmax([excess(angle) for angle in grid]))
        rejected = grid[peak]
        if excess(rejected) <= 0:
            bounds = grid[max(peak - 1, 0)], grid[min(peak + 1, _GRID)]
            rejected = optimize.minimize_scalar(lambda angle: -excess(angle), bounds=bounds).x
        if excess(rejected) <= 0:
            return [(-math.inf, math.inf)]
        upper, lower = (
            scale * math.tan(optimize.brentq(excess, *ends, xtol=tolerance))
            for ends in ((grid[0], rejected), (rejected, grid[-1]))
        )
        return [(lower, upper)] if lower <= upper else [(-math.inf, upper), (lower, math.inf)]
