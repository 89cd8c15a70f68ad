"""A wild bootstrap of the design-weighted Q: a test of variation, and by inverting it an interval.

The residuals of one common effect have their signs flipped at random, a unit at a time (Wu 1986;
Cameron, Gelbach and Miller 2008). A site's many small terms sum to a normal, so only its largest
are flipped one by one, and the draws cost the same however many rows there are.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mrdd.reference.intervals import invert_test
from bayes_mrdd.storage.records import saved

_DRAWS, _SEED = 1999, 0
# The signs of eight terms are the bits of one random byte.
_SIGNS = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0) - 1
_FLIPPED = 16
# Smaller terms are not worth sorting.
_LEAST_SHARE = 0.001
_SITES_AT_ONCE = 32


@dataclass(frozen=True)
class WeightedQ:
    """Q of the sites' jumps about ``doses * (design @ effects)``, with `design` for instruments.

    `doses` are the sites' compliance, or ones.
    """

    weight: np.ndarray
    design: np.ndarray
    doses: np.ndarray

    @cached_property
    def predictors(self) -> np.ndarray:
        return self.design * self.doses[:, None]

    @cached_property
    def solver(self) -> np.ndarray:
        """(effects, sites): times the jumps, the effects."""
        weighted = self.design.T * self.weight
        return np.linalg.solve(weighted @ self.predictors, weighted)

    @cached_property
    def gram(self) -> np.ndarray:
        return self.predictors.T * self.weight @ self.predictors

    @cached_property
    def loads(self) -> np.ndarray:
        """What each site's variance adds to the mean of Q."""
        leverage, solver = np.vecdot(self.predictors, self.solver.T), self.solver.T
        return self.weight * (1 - 2 * leverage) + np.vecdot(solver @ self.gram, solver)

    def residuals(self, jumps: np.ndarray) -> np.ndarray:
        return jumps - self.predictors @ (self.solver @ jumps)


@saved("wild_test")
@dataclass(frozen=True)
class WildTest:
    """Q, and its `draws` as the (3, draws) coefficients of a quadratic in the cross-site SD."""

    q: float
    draws: np.ndarray
    se = math.nan

    @property
    def p(self) -> float:
        as_large = self.draws[0] >= self.q * (1 - 1e-9)
        return float((1 + as_large.sum()) / (1 + len(as_large)))

    def limits(self, level: float) -> tuple[float, float]:
        noise, _, growth = self.draws.mean(axis=1)
        if not growth > 0:
            return 0.0, math.inf

        def excess(share: float, sd: float) -> float:
            return np.quantile([1, sd, sd**2] @ self.draws, share) - self.q

        return invert_test(excess, level, math.sqrt(max(noise, self.q) / growth))


def wild_draws(
    form: WeightedQ, shares: np.ndarray, variance: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Each site's `variance` is split into flipped terms by `shares`, and a normal rest.

    `reach` is how far a site's effect moves its jump, beyond what the terms repeat.
    """
    flipped = np.sqrt(shares * variance[:, None])
    rest = np.sqrt(np.maximum(1 - shares.sum(axis=1), 0) * variance)
    # An order that the data decide, so that neither labels nor rows' order change a draw.
    keys = [np.round(x / (x.max() or 1), 8) for x in (rest, flipped[:, 0], variance, form.weight)]
    order, rng = np.lexsort(keys), np.random.default_rng(_SEED)
    squares = np.zeros((2, 2, _DRAWS))
    effects, sums = np.zeros((2, 2, len(form.gram), _DRAWS))
    for at in np.split(order, range(_SITES_AT_ONCE, len(order), _SITES_AT_ONCE)):
        jumps = rng.standard_normal((2, len(at), _DRAWS))
        jumps *= np.array([rest[at], reach[at]])[..., None]
        for eight in np.split(flipped[at], _FLIPPED // 8, axis=1):
            signs = rng.integers(256, size=jumps[0].shape, dtype=np.uint8)
            jumps[0] += (eight @ _SIGNS).take(signs + 256 * np.arange(len(at))[:, None])
        weighted = jumps * form.weight[at, None]
        squares += np.einsum("ajd,bjd->abd", weighted, jumps)
        effects += form.solver[:, at] @ jumps
        sums += form.predictors[at].T @ weighted
    # Take out the effects that each draw would estimate.
    squares += np.einsum("akd,bkd->abd", effects, form.gram @ effects - 2 * sums)
    return np.array([squares[0, 0], squares[0, 1] + squares[1, 0], squares[1, 1]])


def largest_shares(terms: np.ndarray, site: np.ndarray) -> np.ndarray:
    """(sites, terms): the shares of a site's sum of squares in its largest terms, in order."""
    total = np.bincount(site, terms**2)
    shares = terms**2 / np.where(total > 0, total, 1)[site]
    site, shares = site[shares > _LEAST_SHARE], shares[shares > _LEAST_SHARE]
    n, ranks = np.bincount(site, minlength=len(total)), np.arange(_FLIPPED)
    in_order = np.append(shares[np.argsort(site - shares / 2)], 0)
    return in_order[np.where(ranks < n[:, None], (np.cumsum(n) - n)[:, None] + ranks, -1)]
