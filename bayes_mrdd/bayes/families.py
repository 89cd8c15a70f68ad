"""The Bayesian models of a Bernoulli or Student-t outcome, for a sharp RD or a trial."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from bayes_mrdd.bayes.coordinates import Start
from bayes_mrdd.bayes.family_priors import FAMILY_DIMS, family_coords
from bayes_mrdd.bayes.flat import add_likelihood
from bayes_mrdd.bayes.kernel_op import KernelOp
from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.bayes.priors import Prior, Priors, pair_labels
from bayes_mrdd.bayes.risk_difference import risk_differences
from bayes_mrdd.bayes.variables import free_variable, partial_correlations
from bayes_mrdd.data.families import FamilyRegression
from bayes_mrdd.kernels import families
from bayes_mrdd.kernels.correlations import plain_correlations


class FamilyLogLikelihood(KernelOp):
    kernel = families.log_likelihood


@dataclass(frozen=True)
class Family:
    data: FamilyRegression
    priors: Priors

    def build(self) -> pm.Model:
        data, rows, starts = self.data, self.data.rows, self._starts()
        random = ("effect", *rows.regression.slopes)[: data.n_random]
        coords: dict[str, Any] = family_coords(data) | {
            "site": rows.regression.sites,
            "block": rows.blocks.labels if rows.nested else (),
            "random": random,
            "pair": pair_labels((*random, "intercept")),
        }
        with pm.Model(coords={dim: list(x) for dim, x in coords.items() if len(x)}) as model:
            for name, prior in self.priors.items():
                if name == "correlation":
                    partial_correlations(prior, data.n_random + 1)
                else:
                    (centre, unit), dims = starts[name], FAMILY_DIMS.get(name, ())
                    free_variable(name, prior, centre=centre, unit=unit, dims=dims)
            if "nu" in self.priors:
                # Its posterior has a long right tail, so the sampler does best on the log scale.
                model["nu"].tag.start = Start(np.log(10.0))
            standard = Prior("Normal", {"mu": 0.0, "sigma": 1.0})
            if random:
                free_variable("site_raw", standard, unit=1.0, dims=("random", "site"))
            free_variable("intercept_raw", standard, unit=1.0, dims=(self._block_dim,))
            add_likelihood(FamilyLogLikelihood(), **data.arrange())
        return model

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        data, q, regression = self.data, self.data.n_random, self.data.rows.regression
        shared, site_raw, block_raw = self._parameters(draws)
        arrays, sites, intercepts = data.arrange().values(), [], []
        for parts in zip(shared, site_raw, block_raw, strict=True):
            _, _, u, alpha = families.evaluate(np.concatenate(parts, axis=None), *arrays)
            sites.append(u[:, 0])
            intercepts.append(alpha + data.origin)
        varying, coefficients = np.array(sites), shared[:, : regression.n_coefficients]
        expected = coefficients @ regression.effect_design().T
        completed: Draws = {
            data.name("site_effect"): (("site",), expected + varying[:, :1].sum(axis=1)),
            f"{self._block_dim}_intercept": ((self._block_dim,), np.array(intercepts)),
        }
        if q > 1:
            slopes = varying[:, 1:] + coefficients[:, 1:q, None]
            completed["site_slope"] = (("random_term", "site"), slopes)
        if q:
            effect, sd = draws[data.name("effect")], draws[data.name("effect_sd")]
            matrices = plain_correlations(2 * draws["correlation_raw"] - 1, q + 1)
            completed["correlation"] = (("pair",), matrices[:, *np.tril_indices(q + 1, -1)])
            completed["share_negative"] = ((), special.ndtr(-effect / sd))
            completed["new_site_effect"] = ((), rng.normal(effect, sd))
            completed["effect_var"] = ((), sd**2)
        if data.binary:
            values = {**draws, **{name: x for name, (_, x) in completed.items()}}
            completed |= risk_differences(data, values, expected, np.array(intercepts), rng)
        return completed

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Given the site's standardised variables, which its rows barely move from their prior."""
        rows, (shared, site_raw, block_raw) = self.data.rows, self._parameters(draws)
        x, table, products, means, blocks, design = self.data.arrange().values()
        by_site = []
        for j in range(len(products)):
            own, theirs = rows.block_site == j, rows.site == j
            renumbered = table[theirs]
            renumbered[:, 2] = (np.cumsum(own) - 1)[rows.blocks.codes[theirs]]
            arrays = (
                x[theirs],
                renumbered,
                products[[j]],
                means[own],
                blocks[own] * [1, 0],
                design[own],
            )
            parameters = np.ascontiguousarray(
                np.hstack([shared, site_raw[..., j], block_raw[:, own]])
            )
            by_site.append([families.evaluate(row, *arrays)[0] for row in parameters])
        return np.transpose(by_site)

    @property
    def _block_dim(self) -> str:
        return "block" if self.data.rows.nested else "site"

    def _parameters(self, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        """The kernel's parameters in three parts: the shared ones, the sites' and the blocks'."""
        shared = [
            2 * draws["correlation_raw"] - 1 if name == "correlation" else draws[name]
            for name in self.priors
        ]
        none = np.empty((len(draws["intercept"]), 0, len(self.data.rows.regression.sites)))
        return np.column_stack(shared), draws.get("site_raw", none), draws["intercept_raw"]

    def _starts(self) -> dict[str, tuple[Any, Any]]:
        data, rough, regression = self.data, self.data.approximation, self.data.rows.regression
        unit = rough.scale / 4 / data.rows.columns.std(axis=0)
        after_slopes = 1 + len(regression.slopes)
        places = {
            data.name("effect"): slice(1),
            "slope": slice(1, after_slopes),
            "covariate_slope": slice(after_slopes, regression.n_unmoderated),
            data.name("moderator_effect"): slice(regression.n_unmoderated, None),
        }
        spread = max(rough.intercepts.std(), rough.scale / 4)
        return {name: (rough.coefficients[at], unit[at]) for name, at in places.items()} | {
            "intercept": (rough.intercepts.mean(), spread / 2),
            "intercept_slope": (0, spread / 2),
            "intercept_sd": (0, spread),
            "nu": (0, 10.0),
            **dict.fromkeys((data.name("effect_sd"), "slope_sd"), (0, rough.scale / 4)),
            **dict.fromkeys(data.sigmas, (0, rough.scale)),
        }
