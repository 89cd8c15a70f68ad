"""The latent RD model given people's abilities: a linear mixed model.

The sites' parameters are integrated out, so that MH-RM has only the abilities missing. Ability
also gets a free mean and SD, which the items make redundant; this parameter expansion (Liu, Rubin
and Wu 1998) removes the two directions in which MH-RM would otherwise crawl.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_mrdd.designs.latent.parameters import Parameters
from bayes_mrdd.designs.latent.reference.imputation import site_grams
from bayes_mrdd.designs.latent.rows import LatentRows


class Scalars(NamedTuple):
    """The head of a structural vector. The adjusters' slopes follow; (u0, u1) has factor l."""

    mean: Any
    log_sd: Any
    site_ability_sd: Any
    intercept: Any
    between_slope: Any
    within_slope: Any
    ate: Any
    effect_between_slope: Any
    log_sigma: Any
    l11: Any
    effect_within_slope: Any
    l21: Any
    l22: Any


_OF_SITES = ("site_ability_sd", "between_slope", "effect_between_slope", "l11", "l21", "l22")
# Without sites, people are dealt into this many independent blocks for Louis's identity.
_BLOCKS = 500
_SLOPES = ("between_slope", "within_slope", "effect_between_slope", "effect_within_slope")


@dataclass(frozen=True)
class Sums:
    """Each site's sums of ability and its square, and cross-products for the outcome."""

    ability: np.ndarray
    squares: np.ndarray
    grams: np.ndarray


class Structure:
    """The distribution of abilities, and of the outcome if `rows` is given.

    `block` numbers independent sets of people: the sites, if there are any. Vectors hold the
    `Scalars` that the model has and the slopes, with the outcome and the adjusters standardised.
    """

    def __init__(self, site: np.ndarray, rows: LatentRows | None) -> None:
        self._has_sites, self.rows = bool(site.any()), rows
        self.block = block = site if self._has_sites else np.arange(len(site)) % _BLOCKS
        fields = Scalars._fields[: 3 if rows is None else -3 if rows.hierarchical else None]
        self._names = [name for name in fields if self._has_sites or name not in _OF_SITES]
        self.n, self.size = np.bincount(block), len(self._names)
        if rows is None:
            return
        used = rows.has_outcome
        self.size += rows.adjusters.shape[1]
        self.origin, self.unit = rows.outcome[used].mean(), rows.outcome[used].std()
        self.spread = rows.adjusters[used].std(axis=0)
        fixed = [(rows.outcome - self.origin) / self.unit, rows.adjusters / self.spread]
        # 1, T, ability, T ability, outcome, adjusters; `sums` fills in the abilities.
        self._columns = np.column_stack([np.ones(len(block)), rows.treated] * 2 + fixed)[used]

    def vector(self, p: Parameters) -> np.ndarray:
        if self.rows is None:
            return np.array([0, 0, p.site_ability_sd])[: self.size]
        head = Scalars(
            mean=0,
            log_sd=0,
            site_ability_sd=p.site_ability_sd,
            intercept=(p.intercept - self.origin) / self.unit,
            log_sigma=np.log(p.sigma / self.unit),
            l11=p.intercept_sd / self.unit,
            l21=p.residual_effect_sd * p.correlation / self.unit,
            l22=p.residual_effect_sd * np.sqrt(1 - p.correlation**2) / self.unit,
            **{name: getattr(p, name) / self.unit for name in ("ate", *_SLOPES)},
        )
        slopes = np.append(p.covariate_slope, p.score_effect)[: len(self.spread)]
        values = [getattr(head, name) for name in self._names]
        return np.append(values, slopes * self.spread / self.unit)

    def parameters(self, items: Parameters, vector: np.ndarray) -> Parameters:
        """In the user's units, from a vector whose redundant mean and log SD are zero."""
        s, slopes = self._unpack(vector)
        if self.rows is None:
            return replace(items, site_ability_sd=abs(s.site_ability_sd))
        slopes, n_covariates = slopes * self.unit / self.spread, len(self.rows.covariates.names)
        return replace(
            items,
            site_ability_sd=abs(s.site_ability_sd),
            intercept=self.origin + s.intercept * self.unit,
            intercept_sd=abs(s.l11) * self.unit,
            residual_effect_sd=np.hypot(s.l21, s.l22) * self.unit,
            correlation=np.sign(s.l11) * s.l21 / (np.hypot(s.l21, s.l22) or 1),
            sigma=np.exp(s.log_sigma) * self.unit,
            covariate_slope=slopes[:n_covariates],
            score_effect=slopes[n_covariates:].sum(),
            **{name: getattr(s, name) * self.unit for name in ("ate", *_SLOPES)},
        )

    def rescaling(self, vector: np.ndarray) -> np.ndarray:
        """How the vector changes with log SD when ability is brought back to SD 1."""
        powers = dict.fromkeys(_SLOPES, 1) | {"site_ability_sd": -1}
        head = [powers.get(name, 0) for name in self._names]
        return vector * np.pad(head, (0, self.size - len(head)))

    def sums(self, ability: np.ndarray) -> Sums:
        grams = np.empty(0)
        if self.rows is not None:
            used = self.rows.has_outcome
            self._columns[:, 2:4] = self._columns[:, :2] * ability[used, None]
            grams = site_grams(self._columns, self.block[used], len(self.n))
        return Sums(np.bincount(self.block, ability), np.bincount(self.block, ability**2), grams)

    def log_likelihood(self, vectors: np.ndarray, sums: Sums) -> np.ndarray:
        """(vectors, sites), up to a constant."""
        s, slopes = self._unpack(vectors.T[..., None])
        n, within = self.n, np.exp(2 * s.log_sd)
        total = within + n * s.site_ability_sd**2
        deviance = (n - 1) * np.log(within) + (sums.squares - sums.ability**2 / n) / within
        deviance += np.log(total) + n * (sums.ability / n - s.mean) ** 2 / total
        if self.rows is None:
            return -deviance / 2
        site = _Site(s, slopes, sums, n)
        solved = site.solve(site.residual_sums)
        explained = _dot(site.loadings_on(site.residual_sums), site.loadings_on(solved))
        deviance += (site.n[0] + site.n[1] - 2) * 2 * s.log_sigma + np.log(site.determinant)
        return -(deviance + (site.residual_squares - explained) / site.variance) / 2

    def site_values(self, vector: np.ndarray, sums: Sums, noise: np.ndarray) -> list[np.ndarray]:
        """A draw of each site's ability, intercept and effect given the abilities.

        `noise` is (5, sites) and standard normal; zeros give the conditional means.
        """
        s, slopes = self._unpack(vector)
        mean, sd = _site_ability(s, sums, self.n)
        if self.rows is None:
            return [mean + sd * noise[0], np.zeros(len(mean)), np.zeros(len(mean))]
        # Draw from the prior, then correct by what the residuals have left unexplained.
        site = _Site(s, slopes, sums, self.n)
        gaps = [
            site.residual_sums[arm]
            - site.n[arm] * _dot(site.loadings[arm], noise[:3])
            - np.sqrt(site.variance * site.n[arm]) * noise[3 + arm]
            for arm in (0, 1)
        ]
        z = noise[:3] + site.loadings_on(site.solve(gaps))
        theta = mean + sd * z[0]
        intercept = s.intercept + s.between_slope * theta + s.l11 * z[1]
        effect = s.ate + s.effect_between_slope * theta + s.l21 * z[1] + s.l22 * z[2]
        values = theta, self.origin + self.unit * intercept, self.unit * effect
        return [x if self._has_sites else x[:1] for x in values]

    def _unpack(self, vector: np.ndarray) -> tuple[Scalars, np.ndarray]:
        named = dict(zip(self._names, vector, strict=False))
        return Scalars._make(named.get(x, 0.0) for x in Scalars._fields), vector[len(named) :]


class _Site:
    """The outcome's residuals in each site, by arm.

    An arm's residuals share ``loadings[arm] . z``, for three standard normals z behind the site's
    ability, u0 and u1.
    """

    def __init__(self, s: Scalars, slopes: np.ndarray, sums: Sums, n: np.ndarray) -> None:
        mean, sd = _site_ability(s, sums, n)
        context = s.between_slope - s.within_slope
        effect_context = s.effect_between_slope - s.effect_within_slope
        terms = [
            s.within_slope * s.mean - s.intercept - context * mean,
            s.effect_within_slope * s.mean - s.ate - effect_context * mean,
            -s.within_slope,
            -s.effect_within_slope,
            1.0,
            *-slopes,
        ]
        contrast = np.stack(np.broadcast_arrays(*terms), axis=-1)
        products = np.einsum("jab,...jb->...ja", sums.grams, contrast)
        self.residual_squares = np.einsum("...a,...a->...", products, contrast)
        self.residual_sums = [products[..., 0] - products[..., 1], products[..., 1]]
        self.n = [sums.grams[:, 0, 0] - sums.grams[:, 1, 1], sums.grams[:, 1, 1]]
        self.variance = np.exp(2 * s.log_sigma)
        self.loadings = [
            [context * sd, s.l11, 0.0],
            [(context + effect_context) * sd, s.l11 + s.l21, s.l22],
        ]
        self._matrix = [
            [
                self.n[a] * _dot(self.loadings[a], self.loadings[b]) + (a == b) * self.variance
                for b in (0, 1)
            ]
            for a in (0, 1)
        ]
        (m00, m01), (m10, m11) = self._matrix
        self.determinant = m00 * m11 - m01 * m10

    def solve(self, by_arm: list[np.ndarray]) -> list[np.ndarray]:
        """Multiply by the inverse of ``sigma^2 I + diag(n) loadings loadings'``."""
        (m00, m01), (m10, m11) = self._matrix
        first, second = by_arm[0] / self.determinant, by_arm[1] / self.determinant
        return [m11 * first - m01 * second, m00 * second - m10 * first]

    def loadings_on(self, by_arm: list[np.ndarray]) -> list[np.ndarray]:
        return [_dot(column, by_arm) for column in zip(*self.loadings, strict=True)]


def _site_ability(s: Scalars, sums: Sums, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and SD of each site's ability, given its people's."""
    within, between = np.exp(2 * s.log_sd), s.site_ability_sd**2
    weight = between / (within + n * between)
    return weight * (sums.ability - n * s.mean), np.sqrt(weight * within)


def _dot(first: Any, second: Any) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))
