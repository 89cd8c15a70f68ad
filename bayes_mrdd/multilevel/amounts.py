"""The distribution of an outcome that is zero or else a generalised gamma amount (Prentice 1974).

``log amount = location + sigma w``, with ``w = log(Q^2 g) / Q`` and g a gamma variable of shape
``1 / Q^2``. That is the gamma distribution where Q is sigma, and the log-normal where Q is zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from bayes_mrdd.multilevel.densities import LOG_NORMAL, SMALL_Q
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.observations import Distribution

# Nearer to zero, Q changes nothing that rounding does not.
_LEAST_Q = 1e-4
# The log odds of an amount, where there is always one.
CERTAIN = 40.0


def q_of(lightness: Any, sigma: Any) -> Any:
    return (lightness - LOG_NORMAL) / sigma


def log_mean(sigma: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Of an amount whose location is zero."""
    q = _off_zero(q)
    k, power = q**-2, sigma / q
    return special.gammaln(k + power) - special.gammaln(k) - power * np.log(k)


def draw_noise(sigma: np.ndarray, q: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Amounts whose location is zero."""
    q = _off_zero(q)
    return (q**2 * rng.standard_gamma(q**-2)) ** (sigma / q)


@dataclass(frozen=True, kw_only=True)
class TwoPartDistribution(Distribution):
    logit: np.ndarray
    location: np.ndarray
    sigma: np.ndarray
    q: np.ndarray

    @classmethod
    def of(
        cls, logit: np.ndarray, location: np.ndarray, sigmas: np.ndarray, q: Any, arm: np.ndarray
    ) -> Self:
        """`sigmas` and `q` are each arm's."""
        chance, q = special.expit(logit), _off_zero(q)
        first, second = (log_mean(power * sigmas, q)[arm] for power in (1, 2))
        mean = chance * np.exp(location + first)
        scale = mean * np.sqrt(np.exp(second - 2 * first) / chance - 1)
        return cls(mean, scale, logit=logit, location=location, sigma=sigmas[arm], q=q[arm])

    @property
    def chance_of_zero(self) -> np.ndarray:
        return special.expit(-self.logit)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        amount = np.exp(self.location) * draw_noise(self.sigma, self.q, rng)
        return amount * (rng.uniform(size=len(amount)) >= self.chance_of_zero)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        parts = self.logit, self.location, self.sigma, self.q
        return _log_density(values, *parts, np, special.gammaln)


def observe(outcome: np.ndarray, *parameters: pt.TensorVariable) -> None:
    """Add `outcome` to the model in context, given the logit, location, sigma and Q."""

    def dist(logit: Any, location: Any, sigma: Any, q: Any, size: Any) -> pt.TensorVariable:
        w = pt.log(q**2 * pm.Gamma.dist(q**-2, 1, size=size)) / q
        return pm.Bernoulli.dist(logit_p=logit, size=size) * pt.exp(location + sigma * w)

    def logp(value: Any, *parts: Any) -> pt.TensorVariable:
        return _log_density(value, *parts, pt, pt.gammaln)

    named = {"class_name": "TwoPart", "observed": outcome, "dims": "row"}
    pm.CustomDist("outcome", *parameters, dist=dist, logp=logp, **named)


def _log_density(y: Any, *parts: Any) -> Any:
    """By NumPy or PyTensor, as `xp` and its `gammaln` say."""
    logit, location, sigma, q, xp, gammaln = parts
    log_y, k, root = xp.log(xp.where(y > 0, y, 1)), q**-2, 0.5 * math.log(2 * math.pi)
    a = xp.where(y > 0, q * (log_y - location) / sigma, 0)
    stirling_error = xp.where(
        abs(q) < SMALL_Q,
        q**2 / 12 - q**6 / 360 + q**10 / 1260,
        gammaln(k) - (k - 0.5) * xp.log(k) + k - root,
    )
    amount = -k * (xp.expm1(a) - a) - stirling_error - root - xp.log(sigma) - log_y
    return xp.where(y > 0, amount, -logit) - xp.log1p(xp.exp(-logit))


def _off_zero(q: np.ndarray) -> np.ndarray:
    return np.where(np.abs(q) < _LEAST_Q, _LEAST_Q, q)
