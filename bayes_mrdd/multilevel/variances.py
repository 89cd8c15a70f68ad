"""The likelihood and the sites' draws of a mixed model, with one residual SD or one an arm."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.arms import ArmProducts
from bayes_mrdd.data.products import SiteProducts
from bayes_mrdd.multilevel import arms_kernel, kernel
from bayes_mrdd.sampling.variables import add_likelihood

_SITE_DRAWS_A_BATCH = 1_000_000


def batches(n_draws: int, n_sites: int) -> list[slice]:
    """Runs of draws so short that their working arrays stay small, however many the sites."""
    size = max(1, _SITE_DRAWS_A_BATCH // n_sites)
    return [slice(start, start + size) for start in range(0, n_draws, size)]


@dataclass(frozen=True)
class OneVariance:
    """The first `n_random` columns of `products` have random coefficients."""

    products: SiteProducts
    n_random: int

    def add_likelihood(self) -> None:
        zz, zd, dd = kernel.arrange(self.products.gram, self.n_random)
        add_likelihood(
            kernel.log_likelihood,
            random_products=zz,
            site_products=zd,
            pooled_products=dd,
            within_df=self.products.within_df,
        )

    def draw(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The random coefficients' departures from their means, as (draws, random, sites)."""
        zz, zd, _ = kernel.arrange(self.products.gram, self.n_random)
        varying = np.empty((len(parameters), self.n_random, len(self.products.n)))
        for rows in batches(len(parameters), len(self.products.n)):
            noise = rng.standard_normal(varying[rows].shape)
            varying[rows] = kernel.draw_site_coefficients(parameters[rows], zz, zd, noise)
        return varying

    def by_site(self, parameters: np.ndarray) -> np.ndarray:
        """(draws, sites): the log density of each site's contrasts."""
        values = []
        for gram, n in zip(self.products.gram, self.products.n, strict=True):
            data = *kernel.arrange(gram[None], self.n_random), np.array(n - 1.0)
            values.append([kernel.log_likelihood(row, *data)[0] for row in parameters])
        return np.transpose(values)


@dataclass(frozen=True)
class TwoVariances:
    """The same, with the treated arm's residual SD as the last parameter."""

    products: ArmProducts
    n_random: int

    def add_likelihood(self) -> None:
        add_likelihood(arms_kernel.log_likelihood, **self._arranged(), n=self.products.n)

    def draw(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        data = self._arranged().values()
        varying = np.empty((len(parameters), self.n_random, self.products.within.shape[1]))
        for i in range(len(parameters)):
            noise = rng.standard_normal(varying[:1].shape)
            varying[i] = arms_kernel.draw_site_coefficients(parameters[i : i + 1], *data, noise)
        return varying

    def by_site(self, parameters: np.ndarray) -> np.ndarray:
        values = []
        for j in range(self.products.within.shape[1]):
            own = self.products.take(j)
            data = *TwoVariances(own, self.n_random)._arranged().values(), own.n
            values.append([arms_kernel.log_likelihood(row, *data)[0] for row in parameters])
        return np.transpose(values)

    def _arranged(self) -> dict[str, np.ndarray]:
        products = self.products
        return {
            "site_products": np.moveaxis(products.within[:, :, : self.n_random], 1, -1).copy(),
            "pooled_products": products.within.sum(axis=1).copy(),
            "gaps": products.gaps.copy(),
            "blocks": np.column_stack([*products.counts, products.group]).copy(),
        }
