"""The Bayesian random-coefficient IV model, with all but the sites' compliance integrated out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mrdd.data.products import sweep
from bayes_mrdd.designs.iv import equations, kernel
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.designs.iv.explicit import add_sites_and_rows
from bayes_mrdd.designs.iv.laws import IVRows
from bayes_mrdd.sampling.explicit import add_priors
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.laws import Draws, Values
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.matrices import plain_correlations
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import (
    LKJ,
    STANDARD,
    Priors,
    bend,
    location,
    noise,
    pair_labels,
    slope_spread,
    spread,
)
from bayes_mrdd.sampling.variables import partial_correlations, with_coords
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import listing

# Each variable's dimensions. "takeup" is left out of a model with one kind of take-up.
DIMS: dict[str, tuple[str, ...]] = {
    "effect": ("takeup",),
    "moderator_effect": ("moderator", "takeup"),
    "compliance": ("takeup",),
    "moderator_compliance": ("moderator", "takeup"),
    "takeup_slope": ("term", "takeup"),
    "takeup_bend": ("basis", "takeup"),
    "takeup_covariate_slope": ("covariate", "takeup"),
    "slope": ("term",),
    "bend": ("basis",),
    "covariate_slope": ("covariate",),
    "takeup_residual_slope": ("takeup_pair",),
    "as_treated_slope": ("takeup",),
    "takeup_sigma": ("takeup",),
    "sigma": (),
    "takeup_cluster_sd": ("takeup",),
    "cluster_sd": (),
    "cluster_correlation": ("response_pair",),
    "effect_sd": ("takeup",),
    "slope_sd": ("random_term",),
    "correlation": ("pair",),
    "compliance_sd": ("takeup",),
    "compliance_correlation": ("takeup_pair",),
    "takeup_slope_sd": ("takeup", "random_term"),
    "takeup_correlation": ("takeup", "first_stage_pair"),
    "compliance_effect_correlation": ("takeup",),
}
_LINK = "compliance_effect_correlation"
_OF_CLUSTERS = "takeup_cluster_sd", "cluster_sd", "cluster_correlation"
_OF_SITES = "effect_sd", "compliance_sd"


def iv_coords(data: SiteInstruments) -> dict[str, tuple[str, ...]]:
    random = data.slopes[: data.n_local - 1]
    return {
        "takeup": data.takeup,
        "takeup_pair": pair_labels(data.takeup),
        "response_pair": pair_labels((*data.takeup, "outcome")) if data.clusters else (),
        "moderator": data.moderators.names,
        "term": data.slopes,
        "basis": data.bends,
        "covariate": data.covariates,
        "random_term": random,
        "pair": pair_labels((data.takeup if len(data.takeup) > 1 else ("effect",)) + random),
        "first_stage_pair": pair_labels(("compliance", *random)),
    }


def dims_of(name: str, data: SiteInstruments) -> tuple[str, ...]:
    return tuple(dim for dim in DIMS[name] if dim != "takeup" or len(data.takeup) > 1)


def iv_priors(data: SiteInstruments, correlated: bool) -> Priors:
    """The sharp RD's priors for each equation, with the effect's taken per full dose."""
    forms, k = data.reduced_forms, len(data.takeup)
    column_sd = data.products.total_sd()
    covariate_sd = column_sd[data.bend_columns.stop : data.n_exogenous]
    takeup_sd, outcome_sd = column_sd[data.n_exogenous : -1], column_sd[-1]
    moderator_sd = data.moderators.values.std(axis=0)[:, None]
    takeup_noise = np.sqrt(np.diag(forms.residual)[:k] / forms.df)
    residual_sd = data.regression(np.eye(k + 1)[k]).least_squares()[1]
    later, earlier = np.tril_indices(k, -1)

    locations = {
        "effect": outcome_sd / data.takeup_unit,
        "moderator_effect": outcome_sd / data.takeup_unit / moderator_sd,
        "compliance": takeup_sd,
        "moderator_compliance": takeup_sd / moderator_sd,
        "takeup_slope": np.tile(takeup_sd, len(data.slopes)),
        "takeup_covariate_slope": takeup_sd / covariate_sd[:, None],
        "slope": outcome_sd,
        "covariate_slope": outcome_sd / covariate_sd,
        "takeup_residual_slope": takeup_noise[later] / takeup_noise[earlier],
        "as_treated_slope": residual_sd / takeup_noise,
    }
    priors = {name: location(scale) for name, scale in locations.items()} | {
        "takeup_bend": bend(data.within * np.tile(takeup_noise, len(data.bends))),
        "bend": bend(data.within * residual_sd),
        "takeup_sigma": noise(takeup_noise),
        "sigma": noise(residual_sd),
        # Whole clusters may take part or not, and then all the noise in take-up is theirs.
        "takeup_cluster_sd": spread(takeup_noise),
        "cluster_sd": spread(0.5 * residual_sd),
        "effect_sd": spread(0.5 * residual_sd / data.takeup_unit),
        "compliance_sd": spread(0.5 * takeup_sd),
        "slope_sd": slope_spread(residual_sd),
        "takeup_slope_sd": slope_spread(np.repeat(takeup_noise, data.n_local - 1)),
    }
    coords = iv_coords(data)
    absent = (_LINK,) * (not correlated) + _OF_CLUSTERS * (not data.clusters)
    absent += _OF_SITES * (not data.has_sites)
    names = [x for x, dims in DIMS.items() if x not in absent and all(coords[d] for d in dims)]
    labels = {
        name: tuple(map(", ".join, product(*(coords[dim] for dim in dims_of(name, data)))))
        for name in names
        if name in priors and dims_of(name, data)
    }
    return Priors({name: priors.get(name, LKJ) for name in names}, labels)


@dataclass(frozen=True)
class IV(Model):
    """`exact` names the kinds of take-up that follow exactly from assignment."""

    data: SiteInstruments
    exact: tuple[str, ...]

    def default_priors(self) -> Priors:
        return iv_priors(self.data, correlated=self.name == "correlated")

    def law(self) -> IVRows:
        return IVRows(self.data, self.kept.rows, self.outcome, self.exact)

    def form(self) -> Form:
        data, starts = self.data, self._starts()
        form = Form(site=self._sites, **iv_coords(data))
        for name, prior in self.priors.items():
            dims = dims_of(name, data)
            if prior.family == "LKJ":
                form.add_correlations(prior, self._matrix_sizes()[name], name, dims)
            else:
                centre, unit = starts[name]
                form.add(name, prior, centre=centre, unit=unit, dims=dims)
        if data.has_sites:
            dims = (*dims_of("effect", data), "site")
            form.add("site_compliance_raw", STANDARD, unit=1.0, dims=dims)
        summaries, design, shape = self._kernel_data()
        form.set_likelihood(kernel.log_likelihood, **summaries._asdict(), design=design, form=shape)
        return form

    def explicit(self) -> pm.Model:
        data, rows, partials = self.data, self.kept.rows, {}
        if self.exact:
            raise DataError(
                f"{listing(self.exact)} follows exactly from assignment, so its rows have no noise "
                "to model. Use the explicit model of SharpRD or Trial, which is then the same."
            )
        coords = iv_coords(data) | ({} if len(data.takeup) > 1 else {"takeup": ()})
        with with_coords(site=self._sites, row=range(len(rows.x)), **coords) as model:
            add_priors(self.priors, lambda name: dims_of(name, data))
            for name, size in self._matrix_sizes().items():
                if name in self.priors:
                    dims = dims_of(name, data)
                    found = partial_correlations(self.priors[name], size, name, dims, constant=True)
                    partials[name] = found.ravel()
                    if name == _LINK:
                        pm.Deterministic(name, found, dims=dims or None)
            add_sites_and_rows(model, rows, self.priors, partials, dims_of("effect", data))
        return model

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        """The sites' compliance and effects, and the summary's other rows."""
        data, sizes, n_draws = self.data, self._matrix_sizes(), len(draws["sigma"])
        partials = {name: 2 * draws[f"{name}_raw"] - 1 for name in sizes if name in self.priors}
        matrices = {n: plain_correlations(x, sizes[n]) for n, x in partials.items() if n != _LINK}
        correlations = {n: x[..., *np.tril_indices(sizes[n], -1)] for n, x in matrices.items()}
        completed: Draws = {n: (dims_of(n, data), x) for n, x in (partials | correlations).items()}
        if not data.has_sites:
            return completed | {"itt": ((), draws["compliance"] * draws["effect"])}

        values, z = {**draws, **partials}, draws["site_compliance_raw"].reshape(n_draws, -1)
        kernel_data, shape = self._kernel_data(), (len(data.takeup), len(data.sites))
        by_site = np.empty((2, n_draws, *shape))
        for i, row in enumerate(np.hstack([self._shared(draws), z])):
            by_site[:, i] = kernel.draw_sites(row, *kernel_data, rng.standard_normal(shape))
        dims = dims_of("effect", data)
        for name, site_values in zip(("site_compliance", "site_effect"), by_site, strict=True):
            completed[name] = (*dims, "site"), site_values if dims else site_values[:, 0]

        effect, effect_sd, link = draws["effect"], draws["effect_sd"], partials.get(_LINK, 0.0)
        shift = link * effect_sd * draws["compliance_sd"] / draws["compliance"]
        itt, itt_sd = _itt_moments(values, matrices, len(data.takeup))
        return completed | {
            "effect_var": (dims, effect_sd**2),
            "new_site_effect": (dims, rng.normal(effect, effect_sd)),
            "share_negative": (dims, special.ndtr(-effect / effect_sd)),
            "complier_effect": (dims, effect + shift),
            "itt": ((), itt),
            "itt_sd": ((), itt_sd),
        }

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        """Given the site's standardised compliance, which its rows barely move from its prior."""
        shared, values, (_, design, form) = self._shared(draws), [], self._kernel_data()
        cells = self.data.observed
        for j in range(len(self.data.sites)):
            own = equations.arrange(cells.take(j), self.data.n_local)
            data = *own, design[:, j : j + 1].copy(), form
            parameters = np.column_stack([shared, draws["site_compliance_raw"][..., j]]).copy()
            values.append([kernel.log_likelihood(row, *data)[0] for row in parameters])
        return np.transpose(values)

    def _shared(self, draws: Values) -> np.ndarray:
        """The kernel's parameters before the sites', with one row a draw."""
        blocks = [
            2 * draws[f"{name}_raw"] - 1 if prior.family == "LKJ" else draws[name]
            for name, prior in self.priors.items()
        ]
        return np.hstack([block.reshape(len(block), -1) for block in blocks])

    @property
    def _sites(self) -> pd.Index:
        return self.data.sites[: None if self.data.has_sites else 0]

    def _kernel_data(self) -> tuple[equations.Data, np.ndarray, np.ndarray]:
        data = self.data
        # Without sites, the SDs of the effect and of compliance are zero, and so is z.
        form = np.array([len(data.takeup), _LINK in self.priors, 0 if data.has_sites else 3], float)
        return equations.arrange(data.observed, data.n_local), data.design.T.copy(), form

    def _matrix_sizes(self) -> dict[str, int]:
        k, q = len(self.data.takeup), self.data.n_local
        sizes = {"correlation": k + q - 1, "compliance_correlation": k, "takeup_correlation": q}
        return sizes | {"cluster_correlation": k + 1, _LINK: 2}

    def _starts(self) -> dict[str, tuple[Any, Any]]:
        """Each variable's rough centre and spread, from least squares."""
        data, forms, k = self.data, self.data.reduced_forms, len(self.data.takeup)
        root = np.linalg.cholesky(forms.residual / forms.df)
        noise, on_earlier = np.diag(root), -np.diag(root)[:, None] * np.linalg.inv(root)
        column_sd = data.products.total_sd()[1 : data.n_exogenous, None]
        first, last = len(data.slopes), len(data.slopes) + len(data.bends)
        slopes, bends, covariates = slice(first), slice(first, last), slice(last, None)
        moderator_sd = data.moderators.values.std(axis=0)[:, None]
        compliance = forms.jumps[:, :k]
        mean = np.linalg.lstsq(data.design, compliance)[0]
        typical_se = noise[:k] / np.sqrt(np.median(data.products.gram[:, 0, 0]))
        spread = np.maximum(compliance.std(axis=0), typical_se)
        effect_unit = noise[k] / np.maximum(np.hypot(mean[0], spread), data.takeup_unit / 2) / 4
        # A ridge keeps a weak instrument from starting the effect far out in its prior's tail.
        ridge = np.diag(data.takeup_unit**2)
        effect = np.linalg.solve(forms.explained[:k, :k] + ridge, forms.explained[:k, k])
        control_unit = noise / column_sd / 4
        later, earlier = np.tril_indices(k, -1)
        within = np.minimum(noise, _noise_within_clusters(data))
        return {
            "effect": (effect, effect_unit),
            "moderator_effect": (0, effect_unit / moderator_sd),
            "compliance": (mean[0], spread),
            "moderator_compliance": (mean[1:], spread / moderator_sd),
            "takeup_slope": (forms.controls[slopes, :k], control_unit[slopes, :k]),
            "takeup_covariate_slope": (
                forms.controls[covariates, :k],
                control_unit[covariates, :k],
            ),
            "takeup_bend": (forms.controls[bends, :k], noise[:k] / 4),
            "bend": (forms.controls[bends, k], noise[k] / 4),
            "slope": (forms.controls[slopes, k], control_unit[slopes, k]),
            "covariate_slope": (forms.controls[covariates, k], control_unit[covariates, k]),
            "takeup_residual_slope": (
                on_earlier[later, earlier],
                noise[later] / noise[earlier] / 4,
            ),
            "as_treated_slope": (on_earlier[k, :k], noise[k] / noise[:k] / 4),
            "takeup_sigma": (0, within[:k]),
            "sigma": (0, within[k]),
            "takeup_cluster_sd": (0, noise[:k] / 2),
            "cluster_sd": (0, noise[k] / 4),
            "effect_sd": (0, effect_unit),
            "slope_sd": (0, noise[k] / 4),
            "compliance_sd": (0, spread),
            "takeup_slope_sd": (0, np.repeat(noise[:k], data.n_local - 1) / 4),
        }


def _noise_within_clusters(data: SiteInstruments) -> np.ndarray:
    """Each response's SD within clusters, given the predictors."""
    cells, within = data.cells, data.cells.within[0].sum(axis=0, keepdims=True)
    rest = sweep(within, range(data.n_exogenous), np.einsum("jaa->ja", within))[0][0]
    return np.sqrt(np.diag(rest)[data.n_exogenous :] / (cells.n.sum() - len(cells.block)))


def _itt_moments(
    draws: Values, matrices: Mapping[str, np.ndarray], k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and SD over sites of g'd, for jointly normal compliance g and effects d."""
    g, d, g_sd, d_sd = (
        draws[name].reshape(-1, k, 1)
        for name in ("compliance", "effect", "compliance_sd", "effect_sd")
    )
    link = draws[_LINK].reshape(-1, k, 1) if _LINK in draws else np.zeros_like(d)
    linked, own = d_sd * link, d_sd * np.sqrt(1 - link**2)
    among_g = matrices.get("compliance_correlation", np.eye(k))
    among_d = matrices.get("correlation", np.eye(k))[..., :k, :k]
    gg, gd = g_sd * among_g * g_sd.mT, g_sd * among_g * linked.mT
    dd = linked * among_g * linked.mT + own * among_d * own.mT
    variance = (gg * dd + gd * gd.mT + g * dd * g.mT + d * gg * d.mT + 2 * d * gd * g.mT).sum(
        (1, 2)
    )
    return (g * d + g_sd * linked).sum((1, 2)), np.sqrt(variance)
