"""The linear mixed model with flexible site effects. `flexible_kernel.py` has its kernel."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.multilevel import flexible_kernel, kernel
from bayes_mrdd.multilevel.flexible_effects import FlexibleEffects
from bayes_mrdd.multilevel.mixed import Completed, LinearMixed
from bayes_mrdd.sampling.draws import Values
from bayes_mrdd.sampling.form import Form


@dataclass(frozen=True)
class FlexibleMixed(LinearMixed):
    """Any other random coefficients are normal, given the site's effect."""

    flexible: FlexibleEffects

    def form(self) -> Form:
        form = super().form()
        self.flexible.add_to(form, self.priors)
        data = self._arranged()._asdict()
        form.set_likelihood(flexible_kernel.of_rows, log_se=self.flexible.log_se, **data)
        return form

    def draw(self, draws: Values, rng: np.random.Generator) -> Completed:
        """The effect is drawn first, and then passed off as a draw of the normal model's."""
        parameters = self._parameters(draws)
        mean, variance, seen, precision = self._as_if_normal(parameters)
        found = self._normals(len(parameters), rng)
        effects = self.flexible.draw(draws, seen, precision, rng)
        found.departures[:, 0] = (effects - mean) / np.sqrt(variance)
        kernel.draw_sites(parameters, found.departures, found.intercepts, self._arranged(True))
        return found._replace(others=self.flexible.variation(draws, rng))

    def by_site(self, draws: Values) -> np.ndarray:
        _, variance, seen, precision = self._as_if_normal(self._parameters(draws))
        normal = (np.log(variance) - seen**2 * variance) / 2
        return (
            super().by_site(draws) - normal + self.flexible.log_likelihood(draws, seen, precision)
        )

    def _parameters(self, draws: Values) -> np.ndarray:
        return super().form().parameters(draws)

    def _as_if_normal(self, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each site's posterior mean and variance, and the likelihood that they imply."""
        mean, variance = flexible_kernel.normal_posteriors(parameters, self._arranged())
        likelihood = flexible_kernel.site_likelihood(mean.ravel(), variance.ravel())
        return mean, variance, *(x.reshape(mean.shape) for x in likelihood)
