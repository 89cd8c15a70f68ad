"""The Bayesian latent RD model, with people's abilities integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from bayes_mrdd.bayes.kernel_op import KernelOp
from bayes_mrdd.bayes.latent_sites import add_sites
from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.variables import free_variable, partial_correlations
from bayes_mrdd.kernels import latent
from bayes_mrdd.latent.parameters import Parameters
from bayes_mrdd.latent.pilot import Pilot
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.predictive.latent import LatentPeople

_DIMS = {"discrimination": ("item",), "easiness": ("item",), "covariate_slope": ("covariate",)}


class LatentLogLikelihood(KernelOp):
    kernel = latent.log_likelihood


@dataclass(frozen=True)
class Latent:
    rows: LatentRows
    pilot: Pilot
    priors: Priors

    def build(self) -> pm.Model:
        rows = self.rows
        with pm.Model(coords=self._coords()) as model:
            v = {name: self._variable(name) for name in rows.parameter_names}
            slopes = [v[name] for name in ("covariate_slope", "score_effect") if name in v]
            within = [v["within_slope"], v["within_slope"] + v.get("effect_within_slope", 0)]
            sites = add_sites(v, rows, self.pilot)
            blocks = [v["discrimination"], v["easiness"], *within, v["sigma"], *slopes, *sites]
            data = latent.arrange(
                rows.responses, rows.outcome, rows.adjusters, rows.treated, rows.sites.codes
            )
            log_likelihood, _ = LatentLogLikelihood()(
                pt.concatenate([pt.atleast_1d(block) for block in blocks]),
                *(pytensor.shared(array, name=name) for name, array in data.items()),
            )
            pm.Potential("likelihood", log_likelihood)
        return model

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        """The estimands, computed for each draw."""
        assignment, names = self.rows.assignment, self.rows.parameter_names
        each = [Parameters(**{n: draws[n][i] for n in names}) for i in range(len(draws["ate"]))]
        scores = np.append(assignment.margins, self.rows.curve_scores)
        scores, place = np.unique(scores, return_inverse=True)
        effects = np.array([assignment.ate(p, scores) for p in each])[:, place]
        at_cutoffs, curve = np.split(effects, [len(assignment.margins)], axis=1)
        effect_sd = np.array([p.effect_sd for p in each])
        return {
            "effect": ((), at_cutoffs @ assignment.shares),
            "ate_curve": (("score",), curve),
            "effect_sd": ((), effect_sd),
            "effect_var": ((), effect_sd**2),
            "new_site_effect": ((), rng.normal(draws["ate"], effect_sd)),
            "share_negative": ((), special.ndtr(-draws["ate"] / effect_sd)),
        }

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return LatentPeople(self.rows, "outcome").site_log_likelihood(draws)

    def _variable(self, name: str) -> TensorVariable:
        prior, rows, rough = self.priors[name], self.rows, self.pilot.parameters
        if name == "correlation":
            return pm.Deterministic(name, partial_correlations(prior, 2)[0])
        centre, unit = getattr(rough, name), 0.1 * rough.sigma
        if name == "discrimination":
            unit = np.maximum(centre, 0.2)
        elif name == "easiness":
            unit = 0.1
        elif name == "covariate_slope":
            unit /= rows.covariates.values[rows.has_outcome].std(axis=0)
        elif name == "score_effect":
            unit /= rows.score.std()
        elif name == "sigma" or name.endswith("_sd"):
            unit = centre
        return free_variable(name, prior, centre=centre, unit=unit, dims=_DIMS.get(name, ()))

    def _coords(self) -> dict[str, list[object]]:
        rows = self.rows
        coords = {
            "site": rows.sites.labels,
            "item": rows.items,
            "covariate": rows.covariates.names,
            "score": rows.curve_scores,
            "pair": [] if rows.hierarchical else ["intercept & effect"],
        }
        return {dim: list(labels) for dim, labels in coords.items() if len(labels)}
