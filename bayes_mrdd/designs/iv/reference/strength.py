"""The strength of the first stage, and the Anderson-Rubin set, which holds at any strength."""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.designs.iv.reference.random_coefficients import random_jump
from bayes_mrdd.designs.iv.reference.two_stage import pooled_jump
from bayes_mrdd.designs.iv.reference.whitening import whitened
from bayes_mrdd.designs.iv.reference.within_sites import OwnFits
from bayes_mrdd.reference.sandwich import WEAK_F, Errors
from bayes_mrdd.reference.solution import Solution, constant_effect

Intervals = list[tuple[float, float]]

_GRID = 12


class FTest(NamedTuple):
    f: float
    p: float


def first_stage_table(data: SiteInstruments, own: OwnFits, errors: Errors) -> pd.DataFrame:
    rows = []
    for k, response in enumerate(np.eye(len(data.takeup) + 1)[:-1]):
        pooled, by_site = pooled_jump(data, response, errors), _f_by_site(data, k)
        if by_site < math.inf:
            by_site = _f_by_site(whitened(data, response)[0], k)
        if data.has_sites:
            rows.append((pooled.coefficients[0], squared_t(pooled), by_site, own.weak[:, k].sum()))
        else:
            rows.append((pooled.coefficients[0], f := squared_t(pooled), f, int(f < WEAK_F)))
    index = pd.Index(data.takeup, name="takeup")
    return pd.DataFrame(rows, index, ["compliance", "f", "f_by_site", "weak_sites"])


def _f_by_site(data: SiteInstruments, k: int) -> float:
    forms = data.reduced_forms
    return _f(forms.explained[k, k] / len(data.sites), forms.residual[k, k] / forms.df)


def squared_t(jump: Solution) -> float:
    return _f(jump.coefficients[0] ** 2, jump.covariance[0, 0])


def equal_compliance(data: SiteInstruments, k: int) -> FTest:
    """The test that assignment moves a kind of take-up equally in all sites, given moderators."""
    response = np.eye(len(data.takeup) + 1)[k]
    data = whitened(data, response)[0].with_noise_floor()
    forms, regression = data.reduced_forms, data.regression(response)
    pooled_df = data.products.within_df - regression.n_coefficients
    gain = regression.least_squares()[1] ** 2 * pooled_df - forms.residual[k, k]
    f = gain / (pooled_df - forms.df) / (forms.residual[k, k] / forms.df)
    return FTest(float(f), float(stats.f.sf(f, pooled_df - forms.df, forms.df)))


def cragg_donald(data: SiteInstruments) -> FTest:
    """The site-by-assignment F of the combination of take-up that assignment moves least.

    After Cragg and Donald (1993), but over the test's own degrees of freedom, so that it is near
    1 if the kinds of take-up cannot be told apart.
    """
    k = len(data.takeup)
    forms = whitened(data, *np.eye(k + 1)[:k])[0].with_noise_floor().reduced_forms
    least = linalg.eigvalsh(forms.explained[:k, :k], forms.residual[:k, :k] / forms.df)[0]
    df = len(data.sites) - k + 1
    return FTest(float(least / df), float(stats.f.sf(least / df, df, forms.df)))


def _f(explained: float, noise: float) -> float:
    return float(explained / noise) if noise > 1e-11 * explained else math.inf


@dataclass(frozen=True)
class AndersonRubin:
    """The effects d at which assignment has no clear mean effect on ``outcome - d takeup``.

    That is tested in option B's mixed model, or given a `vcov` by least squares. `jumps` then has
    the effects of assignment on take-up and the outcome, their covariance and its df.
    """

    data: SiteInstruments
    vcov: str | None = None
    jumps: tuple[np.ndarray, np.ndarray, float] | None = None
    _found: dict[float, Intervals] = field(default_factory=dict, repr=False)

    @classmethod
    def pooled(cls, data: SiteInstruments, errors: Errors) -> "AndersonRubin":
        units = np.sqrt(np.diag(data.products.gram.sum(axis=0))[-2:])
        takeup, outcome, both = (pooled_jump(data, w, errors) for w in [*np.eye(2), 1 / units])
        variances = np.array([takeup.covariance[0, 0], outcome.covariance[0, 0]])
        covariance = np.full(
            (2, 2), (both.covariance[0, 0] - variances @ units**-2) / 2 * units.prod()
        )
        np.fill_diagonal(covariance, variances)
        estimates = np.array([takeup.coefficients[0], outcome.coefficients[0]])
        return cls(data, errors.vcov, (estimates, covariance, float(np.ravel(takeup.df)[0])))

    def jump(self, weights: np.ndarray) -> Solution:
        """The effect of assignment on a combination of take-up and the outcome."""
        if not self.vcov:
            return random_jump(self.data.with_noise_floor(), weights)
        if not self.jumps:
            return pooled_jump(self.data, weights, Errors(self.vcov))
        estimates, covariance, df = self.jumps
        variance = np.full((1, 1), max(weights @ covariance @ weights, 0))
        return constant_effect(estimates[None] @ weights, variance, df, self.data.design[:, :1])

    def intervals(self, level: float) -> Intervals:
        """One bounded interval, two that run to infinity, or the whole line."""
        if level not in self._found:
            self._found[level] = self._search(level)
        return list(self._found[level])

    def _search(self, level: float) -> Intervals:
        """Over the angle whose tangent is d, on which the two infinities meet."""
        takeup_ss, outcome_ss = np.diag(self.data.products.gram.sum(axis=0))[-2:]
        scale = math.sqrt(outcome_ss / takeup_ss)

        @cache
        def signed(angle: float) -> float:
            """Between -1 and 1 where the test accepts, and bounded even if its SE is zero."""
            if angle >= math.pi / 2:
                return -signed(angle - math.pi)
            jump = self.jump(np.array([-scale * math.sin(angle), math.cos(angle)]))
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
