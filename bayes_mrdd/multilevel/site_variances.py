"""The linear mixed model with a residual variance for each site. `site_noise.py` is its kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.regression import Regression
from bayes_mrdd.multilevel import kernel, site_noise
from bayes_mrdd.multilevel.mixed import Completed, LinearMixed
from bayes_mrdd.multilevel.site_noise import LINK
from bayes_mrdd.sampling.draws import Values
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.priors import STANDARD
from bayes_mrdd.support.text import count, listing

# As a share of the pooled residual SD. A site whose outcomes all agree would take all the weight.
_QUIETEST = 0.1


@dataclass(frozen=True)
class SiteVariances(LinearMixed):
    """`fixed` is the regression with fixed intercepts, whose sites each have a variance.

    With random intercepts, the kernel's sites are its blocks.
    """

    fixed: Regression

    @cached_property
    def cells(self) -> NestedProducts:
        """Sites that are too quiet get the squares that they lack."""
        cells, y = self.regression.observed, self.regression.terms.column("outcome")
        for arm, counts in zip(cells.within, cells.counts, strict=True):
            arm[:, y, y] += np.bincount(cells.cluster_site, counts) * self._lacking[self._owner]
        return cells

    @property
    def notes(self) -> list[str]:
        quiet = self.fixed.sites[self._lacking > 0]
        note = (
            f"The residuals of {count(len(quiet), 'site')} are under a tenth of the pooled SD, and "
            f"count as a tenth: {listing(quiet)}."
        )
        return [note] if len(quiet) else []

    def add_least_noise(self, explicit: pm.Model) -> None:
        """Give an explicit model the squares that quiet sites lack."""
        if self._lacking.any():
            cells, sigmas = self.fixed.cells, (explicit[name] for name in self.fixed.sigmas)
            arms = zip(cells.counts, sigmas, strict=True)
            weight = sum(np.bincount(cells.cluster_site, n) / sigma**2 for n, sigma in arms)
            squares = weight * self._lacking / explicit["site_noise"] ** 2
            pm.Potential("least_noise", -squares.sum() / 2, model=explicit)

    def draw(self, draws: Values, rng: np.random.Generator) -> Completed:
        (shared, noise, _, shift), data = self._split(draws), self._arranged(True)
        departures, intercepts, _ = self._normals(len(shared), rng)
        for i in range(len(noise)):
            divided = site_noise.divided(noise[i], shift[i], self._within, self._owner, data)[1]
            kernel.draw_sites(*(x[i : i + 1] for x in (shared, departures, intercepts)), divided)
        intercepts *= noise[:, : intercepts.shape[1]]
        if LINK in self.priors:
            departures[:, self.regression.terms.column("effect")] += shift[:, self._owner]
        return Completed(departures, intercepts, {"site_noise": (("site",), noise)})

    def by_site(self, draws: Values) -> np.ndarray:
        """Given the site's standardised noise, which its rows barely move from its prior."""
        (shared, noise, t, shift), terms = self._split(draws), self.regression.terms
        sd, z = draws["log_noise_sd"][:, None], draws["site_noise_raw"]
        of_noise = (z**2 - t**2 - np.log1p(sd**2 * self._pilot[1])) / 2
        scaled, values = self.form().places(*self.regression.sigmas, "cluster_sd"), []
        for unit, site in enumerate(self._owner):
            own = shared.copy()
            own[:, scaled] *= noise[:, [site]]
            own[:, terms.column("effect")] += shift[:, site]
            values.append(self._of(unit, own) + of_noise[:, site] / (self._owner == site).sum())
        return np.transpose(values)

    def _add_site_noise(self, form: Form) -> dict[str, np.ndarray]:
        form.add("log_noise_sd", self.priors["log_noise_sd"], unit=0.3)
        if LINK in self.priors:
            form.add_correlation(LINK, self.priors[LINK])
        form.add("site_noise_raw", STANDARD, unit=1.0, dims=("site",))
        own = {"within": self._within, "owner": self._owner, "pilot": self._pilot}
        return own | {"linked": np.zeros(int(LINK in self.priors))}

    def _split(self, draws: Values) -> tuple[np.ndarray, ...]:
        """The usual kernel's parameters, and the sites' noises, their t and shifts of effects."""
        form, sd, products = self.form(), draws["log_noise_sd"], self._arranged().site_products
        # A fit that was saved in format 2 has no link.
        draws = {f"{LINK}_raw": np.full(len(sd), 0.5), **draws}
        rows, rho = form.parameters(draws), 2 * draws[f"{LINK}_raw"][:, None] - 1
        each = zip(rows, sd, strict=True)
        found = (site_noise.noises(*draw, self._pilot, products)[:2] for draw in each)
        noise, t = map(np.array, zip(*found, strict=True))
        own = form.places("log_noise_sd", f"{LINK}_raw", "site_noise_raw")
        shared = np.ascontiguousarray(np.delete(rows, own, axis=1))
        shared[:, form.places("effect_sd")] *= np.sqrt(1 - rho**2)
        slope = rho * draws.get("effect_sd", 0 * sd)[:, None]
        return shared, noise, t, slope * site_noise.standardised(noise, sd[:, None])

    @cached_property
    def _within(self) -> np.ndarray:
        return np.moveaxis(self.cells.within, 1, -1).copy()

    @cached_property
    def _owner(self) -> np.ndarray:
        """Of each of the kernel's sites."""
        sites = np.arange(len(self.fixed.sites))
        return (sites if self.regression.cells.flat else self.fixed.cells.site).astype(np.uint32)

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each site's residual variance and its df, and the least variance that is allowed."""
        fixed, contrast = self.fixed, self.fixed.least_squares.contrast
        scores = fixed.products.gram @ contrast
        score = scores[:, fixed.terms.column("effect")]
        effect = score**2 / np.maximum(fixed.squares("effect"), 1e-9)
        df = np.maximum(fixed.products.n - np.bincount(fixed.cells.site) - fixed.two_sided, 0)
        variance = np.maximum(scores @ contrast - effect, 0) / np.maximum(df, 1)
        return variance, df, (_QUIETEST * fixed.residual_sd) ** 2

    @cached_property
    def _lacking(self) -> np.ndarray:
        """Squares for each row of each site."""
        variance, df, least = self._own
        return np.maximum(least - variance, 0) * df / self.fixed.products.n

    @cached_property
    def _pilot(self) -> np.ndarray:
        (variance, df, least), fixed = self._own, self.fixed
        rows = fixed.products.n - self.regression.cells.flat * np.bincount(fixed.cells.site)
        return np.array([np.log(np.maximum(variance, least)) / 2, 2 * df, rows])
