"""What a Bayesian model asks of the Gaussian kernel."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.multilevel import kernel
from bayes_mrdd.sampling.variables import add_likelihood


@dataclass(frozen=True)
class Gaussian:
    """The first `n_random` columns of `cells` have random coefficients.

    `parameters` are the kernel's, with one row a draw.
    """

    cells: NestedProducts
    n_random: int

    def add_likelihood(self) -> None:
        add_likelihood(kernel.log_likelihood, **kernel.arrange(self.cells, self.n_random)._asdict())

    def draw(
        self, parameters: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' departures as (draws, random, sites), and any sites' intercepts."""
        cells, sites = self.cells, self.cells.within.shape[1]
        varying = rng.standard_normal((len(parameters), self.n_random, sites))
        n_intercepts = sites if cells.flat and len(cells.site) == sites else 0
        intercepts = rng.standard_normal((len(parameters), n_intercepts))
        data = kernel.arrange(cells, self.n_random, for_draws=True)
        kernel.draw_sites(np.ascontiguousarray(parameters), varying, intercepts, data)
        return varying, intercepts

    def by_site(self, parameters: np.ndarray) -> np.ndarray:
        """(draws, sites): the log density of each site's rows, or of their contrasts."""
        values = []
        for j in range(self.cells.within.shape[1]):
            data = kernel.arrange(self.cells.take(j), self.n_random)
            values.append([kernel.log_likelihood(row, *data)[0] for row in parameters])
        return np.transpose(values)
