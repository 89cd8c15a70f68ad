"""The Bayesian linear mixed model of a regression, with its random coefficients integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.regression import Regression
from bayes_mrdd.multilevel import kernel, site_noise
from bayes_mrdd.multilevel.cell_sums import Data, arrange
from bayes_mrdd.sampling.draws import Draws, Values
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.priors import Prior, pair_labels

# With fewer, the sampler does as well without `sampling/chart.py`.
MANY_SITES = 500


class Completed(NamedTuple):
    """The coefficients' departures as (draws, random, sites), any sites' intercepts, and more."""

    departures: np.ndarray
    intercepts: np.ndarray
    others: Draws


@dataclass(frozen=True)
class LinearMixed:
    """Each term is a variable, and each random term has an SD between sites too.

    `priors` has those, the residual SDs, and any `correlation` and `cluster_sd`. `residual_sd` is
    rough, and only says where chains start.
    """

    regression: Regression
    priors: Mapping[str, Prior]
    residual_sd: float

    def form(self) -> Form:
        regression, terms, priors = self.regression, self.regression.terms, self.priors
        sigma, (first_sigma, *other_sigmas) = self.residual_sd, regression.sigmas
        centre = terms.regress(regression.products.gram.sum(axis=0), tolerant=True).coefficients
        sd = regression.cells.sd()
        unit = sigma / np.where(sd > 0, sd, 1)
        form = Form(**regression.coords, arm_pair=pair_labels(terms.only("effect").labels))
        for term in terms.only("predictors"):
            at = terms.at(term.name)
            own = sigma / 4 if term.prior_sd else unit[at]
            form.add(term.name, priors[term.name], centre=centre[at], unit=own, dims=term.dims)
        form.add(first_sigma, priors[first_sigma], unit=sigma)
        # Interactions and the score's slopes share one vector of SDs.
        for term in (term for term in terms if term.random):
            dims = ("random_term",) if term.sd_name == "slope_sd" else term.dims
            form.add(term.sd_name, priors[term.sd_name], unit=self._spread(term.role), dims=dims)
        if terms.random == ("effect", "intercept"):
            form.add_correlation("correlation", priors["correlation"])
        elif len(terms.random) > 1:
            form.coords["pair"] = list(pair_labels(terms.random))
            form.add_correlations(priors["correlation"], len(terms.random))
        if "slope" in terms and "slope_sd" in priors and len(regression.sites) >= MANY_SITES:
            form.covariance = "effect_sd", "slope_sd", "correlation_raw"
        for name in other_sigmas:
            form.add(name, priors[name], unit=sigma)
        if regression.cells.clustered:
            form.add("cluster_sd", priors["cluster_sd"], unit=sigma / 4)
        if "effect_sd" in priors and regression.n_arms == 1:
            form.add_variation()
        noise = self._add_site_noise(form)
        form.set_likelihood(site_noise.log_likelihood, **noise, **self._arranged()._asdict())
        return form

    def draw(self, draws: Values, rng: np.random.Generator) -> Completed:
        """Each site's coefficients and any fixed intercept, from their exact conditional."""
        parameters = self._parameters(draws)
        found = self._normals(len(parameters), rng)
        kernel.draw_sites(parameters, found.departures, found.intercepts, self._arranged(True))
        return found

    def by_site(self, draws: Values) -> np.ndarray:
        """(draws, sites): the log density of each site's rows, or of their contrasts."""
        parameters = self._parameters(draws)
        return np.transpose([self._of(j, parameters) for j in range(self._n_sites)])

    @cached_property
    def cells(self) -> NestedProducts:
        return self.regression.observed

    @property
    def _n_sites(self) -> int:
        return self.cells.within.shape[1]

    def _parameters(self, draws: Values) -> np.ndarray:
        return self.form().parameters(draws)

    def _arranged(self, for_draws: bool = False) -> Data:
        return arrange(self.cells, len(self.regression.terms.random), for_draws)

    def _of(self, site: int, parameters: np.ndarray) -> list[float]:
        data = arrange(self.cells.take(site), len(self.regression.terms.random))
        return [kernel.log_likelihood(row, *data)[0] for row in parameters]

    def _spread(self, role: str) -> float:
        """Roughly, the SD of a random term."""
        means = self.cells.levels()[1][:, self.regression.terms.column("outcome")]
        return max(self.residual_sd / 4, means.std() if role == "intercept" else 0)

    def _add_site_noise(self, form: Form) -> dict[str, np.ndarray]:
        """There is none, and its data are empty. So one compiled kernel serves with and without."""
        empty = {"within": np.zeros((0,) * 4), "owner": np.zeros(0, "u4")}
        return empty | {"pilot": np.zeros((3, 0)), "linked": np.zeros(0)}

    def _normals(self, draws: int, rng: np.random.Generator) -> Completed:
        cells, sites = self.cells, self._n_sites
        departures = rng.standard_normal((draws, len(self.regression.terms.random), sites))
        n_intercepts = sites if cells.flat and len(cells.site) == sites else 0
        return Completed(departures, rng.standard_normal((draws, n_intercepts)), {})
