"""What a Bayesian model asks of the Gaussian kernel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.multilevel import kernel, site_noise
from bayes_mrdd.multilevel.site_noise import LINK
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.laws import Draws, Values
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.priors import STANDARD, Priors
from bayes_mrdd.support.text import count, listing

# As a share of the pooled residual SD. A site whose outcomes all agree would take all the weight.
_QUIETEST = 0.1


class Completed(NamedTuple):
    """The coefficients' departures as (draws, random, sites), any sites' intercepts, and more."""

    varying: np.ndarray
    intercepts: np.ndarray
    others: Draws


@dataclass(frozen=True)
class Gaussian:
    """The first `n_random` columns of `cells` have random coefficients.

    `parameters` are the kernel's, with one row a draw.
    """

    cells: NestedProducts
    n_random: int

    def add_likelihood(self, form: Form, priors: Priors, residual_sd: float) -> None:
        """With the last of its parameters."""
        units = {"sigma_treated": residual_sd, "cluster_sd": residual_sd / 4, "log_noise_sd": 0.3}
        for name in filter(priors.__contains__, units):
            form.add(name, priors[name], unit=units[name])
        if LINK in priors:
            form.add_correlations(priors[LINK], 2, LINK, dims=())
            form.derived[LINK] = lambda v: 2 * v[f"{LINK}_raw"] - 1
        if "log_noise_sd" in priors:
            form.add("site_noise_raw", STANDARD, unit=1.0, dims=("site",))
        data = kernel.arrange(self.cells, self.n_random)
        form.set_likelihood(site_noise.log_likelihood, **self._of_noise(), **data._asdict())

    @property
    def notes(self) -> list[str]:
        return []

    def extend(self, explicit: pm.Model) -> pm.Model:
        """With whatever the kernel adds to the likelihood of the rows."""
        return explicit

    def draw(self, parameters: np.ndarray, rng: np.random.Generator) -> Completed:
        found = self._normals(len(parameters), rng)
        data = kernel.arrange(self.cells, self.n_random, for_draws=True)
        kernel.draw_sites(np.ascontiguousarray(parameters), found.varying, found.intercepts, data)
        return found

    def by_site(self, parameters: np.ndarray) -> np.ndarray:
        """(draws, sites): the log density of each site's rows, or of their contrasts."""
        return np.transpose([self._of(j, parameters) for j in range(self.cells.within.shape[1])])

    def _of(self, site: int, parameters: np.ndarray) -> list[float]:
        data = kernel.arrange(self.cells.take(site), self.n_random)
        return [kernel.log_likelihood(row, *data)[0] for row in parameters]

    def _of_noise(self) -> dict[str, np.ndarray]:
        """Empty, so that one compiled kernel serves with sites' noises and without."""
        empty = {"within": np.zeros((0,) * 4), "owner": np.zeros(0, "u4")}
        return empty | {"pilot": np.zeros((3, 0)), "linked": np.zeros(0)}

    def _normals(self, draws: int, rng: np.random.Generator) -> Completed:
        cells, sites = self.cells, self.cells.within.shape[1]
        varying = rng.standard_normal((draws, self.n_random, sites))
        n_intercepts = sites if cells.flat and len(cells.site) == sites else 0
        return Completed(varying, rng.standard_normal((draws, n_intercepts)), {})


@dataclass(frozen=True)
class SiteGaussian(Gaussian):
    """With a noise for each site of `regression`. Those of `cells` may be its blocks.

    If `linked`, the first random coefficient is the effect, which may go with the noise.
    """

    regression: SiteRegression
    linked: bool

    @classmethod
    def of(
        cls, cells: NestedProducts, n_random: int, regression: SiteRegression, linked: bool
    ) -> Gaussian:
        """Sites that are too quiet get the squares that they lack."""
        bare, within = cls(cells, n_random, regression, linked), cells.within.copy()
        for arm, counts in zip(within, cells.counts, strict=True):
            arm[:, -1, -1] += np.bincount(cells.cluster_site, counts) * bare._lacking[bare._owner]
        return cls(replace(cells, within=within), n_random, regression, linked)

    @property
    def notes(self) -> list[str]:
        quiet = self.regression.sites[self._lacking > 0]
        note = (
            f"The residuals of {count(len(quiet), 'site')} are under a tenth of the pooled SD, and "
            f"count as a tenth: {listing(quiet)}."
        )
        return [note] if len(quiet) else []

    def extend(self, explicit: pm.Model) -> pm.Model:
        cells = self.regression.cells
        if self._lacking.any():
            sigmas = (explicit[name] for name in self.regression.sigmas)
            arms = zip(cells.counts, sigmas, strict=True)
            weight = sum(np.bincount(cells.cluster_site, n) / sigma**2 for n, sigma in arms)
            squares = weight * self._lacking / explicit["site_noise"] ** 2
            pm.Potential("least_noise", -squares.sum() / 2, model=explicit)
        return explicit

    def _of_noise(self) -> dict[str, np.ndarray]:
        own = {"within": self._within, "owner": self._owner, "pilot": self._pilot}
        return own | {"linked": np.zeros(int(self.linked))}

    def draw(self, parameters: np.ndarray, rng: np.random.Generator) -> Completed:
        varying, intercepts, _ = self._normals(len(parameters), rng)
        data = kernel.arrange(self.cells, self.n_random, for_draws=True)
        shared, noise, _, shift = self._split(parameters)
        for i in range(len(noise)):
            divided = site_noise.divided(noise[i], shift[i], self._within, self._owner, data)[1]
            kernel.draw_sites(*(x[i : i + 1] for x in (shared, varying, intercepts)), divided)
        intercepts *= noise[:, : intercepts.shape[1]]
        varying[:, 0] += shift[:, self._owner]
        return Completed(varying, intercepts, {"site_noise": (("site",), noise)})

    def by_site(self, parameters: np.ndarray) -> np.ndarray:
        """Given the site's standardised noise, which its rows barely move from its prior."""
        shared, noise, t, shift = self._split(parameters)
        sd, z = parameters[:, [shared.shape[1]]], parameters[:, -noise.shape[1] :]
        of_noise = (z**2 - t**2 - np.log1p(sd**2 * self._pilot[1])) / 2
        columns, q = self.cells.within.shape[2], self.n_random
        scaled = np.r_[columns - 1, columns + q * (q + 1) // 2 : shared.shape[1]]
        values = []
        for unit, site in enumerate(self._owner):
            own = shared.copy()
            own[:, scaled] *= noise[:, [site]]
            own[:, 0] += shift[:, site]
            values.append(self._of(unit, own) + of_noise[:, site] / (self._owner == site).sum())
        return np.transpose(values)

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
        """The usual parameters; the sites' noises, the standard normals behind those, and what
        they add to the effects.
        """
        products = kernel.arrange(self.cells, self.n_random).site_products
        rows, at_effect_sd = np.ascontiguousarray(parameters), self.cells.within.shape[2]
        at_sd = rows.shape[1] - self._pilot.shape[1] - 1 - self.linked
        found = np.array([site_noise.noises(x, x[at_sd], self._pilot, products)[:2] for x in rows])
        shared, noise, t = rows[:, :at_sd].copy(), found[:, 0].copy(), found[:, 1]
        rho = self.linked * rows[:, at_sd + 1]
        slope = shared[:, at_effect_sd] * rho
        shared[:, at_effect_sd] *= np.sqrt(1 - rho**2)
        return shared, noise, t, slope[:, None] * site_noise.standardised(noise, rows[:, [at_sd]])

    @cached_property
    def _within(self) -> np.ndarray:
        return np.moveaxis(self.cells.within, 1, -1).copy()

    @cached_property
    def _owner(self) -> np.ndarray:
        sites = np.arange(len(self.regression.sites))
        return (sites if self.cells.flat else self.regression.cells.site).astype(np.uint32)

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each site's residual variance and its df, and the least variance that is allowed."""
        regression, gram = self.regression, self.regression.products.gram
        coefficients, pooled_sd = regression.least_squares()
        contrast, blocks = np.append(-coefficients, 1), np.bincount(regression.cells.site)
        effect = (gram[:, 0] @ contrast) ** 2 / np.maximum(gram[:, 0, 0], 1e-9)
        df = np.maximum(regression.products.n - blocks - regression.two_sided, 0)
        variance = np.maximum(gram @ contrast @ contrast - effect, 0) / np.maximum(df, 1)
        return variance, df, (_QUIETEST * pooled_sd) ** 2

    @cached_property
    def _lacking(self) -> np.ndarray:
        """Squares for each row of each site."""
        variance, df, least = self._own
        return np.maximum(least - variance, 0) * df / self.regression.products.n

    @cached_property
    def _pilot(self) -> np.ndarray:
        (variance, df, least), regression = self._own, self.regression
        rows = regression.products.n - self.cells.flat * np.bincount(regression.cells.site)
        return np.array([np.log(np.maximum(variance, least)) / 2, 2 * df, rows])


def gaussian(
    cells: NestedProducts, n_random: int, regression: SiteRegression, priors: Priors
) -> Gaussian:
    if "log_noise_sd" in priors:
        return SiteGaussian.of(cells, n_random, regression, LINK in priors)
    return Gaussian(cells, n_random)


def noise_parameters(draws: Values) -> list[np.ndarray]:
    """The last of the kernel's parameters, of which a model has some."""
    if "log_noise_sd" in draws and "effect_sd" in draws:
        # A fit that was saved in format 2 has no link.
        draws = {LINK: 0 * draws["effect_sd"], **draws}
    names = "sigma_treated", "cluster_sd", "log_noise_sd", LINK, "site_noise_raw"
    return [draws[name] for name in names if name in draws]
