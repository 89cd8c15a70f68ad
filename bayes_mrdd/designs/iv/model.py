"""The Bayesian random-coefficient IV model, with all but the sites' compliance integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from bayes_mrdd.designs.iv import equation, kernel
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.designs.iv.explicit import add_sites_and_rows
from bayes_mrdd.designs.iv.laws import IVRows
from bayes_mrdd.sampling.explicit import add_priors
from bayes_mrdd.sampling.laws import Draws, Values
from bayes_mrdd.sampling.matrices import plain_correlations
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import (
    LKJ,
    STANDARD,
    Priors,
    location,
    noise,
    pair_labels,
    slope_spread,
    spread,
)
from bayes_mrdd.sampling.variables import (
    add_likelihood,
    free_variable,
    partial_correlations,
    with_coords,
)
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import listing

# Each variable's dimensions. "takeup" is left out of a model with one kind of take-up.
DIMS: dict[str, tuple[str, ...]] = {
    "effect": ("takeup",),
    "moderator_effect": ("moderator", "takeup"),
    "compliance": ("takeup",),
    "moderator_compliance": ("moderator", "takeup"),
    "takeup_slope": ("term", "takeup"),
    "takeup_covariate_slope": ("covariate", "takeup"),
    "slope": ("term",),
    "covariate_slope": ("covariate",),
    "takeup_residual_slope": ("takeup_pair",),
    "as_treated_slope": ("takeup",),
    "takeup_sigma": ("takeup",),
    "sigma": (),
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


def iv_coords(data: SiteInstruments) -> dict[str, tuple[str, ...]]:
    random = data.slopes[: data.n_local - 1]
    return {
        "takeup": data.takeup,
        "takeup_pair": pair_labels(data.takeup),
        "moderator": data.moderators.names,
        "term": data.slopes,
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
    covariate_sd = column_sd[1 + len(data.slopes) : data.n_exogenous]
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
        "takeup_sigma": noise(takeup_noise),
        "sigma": noise(residual_sd),
        "effect_sd": spread(0.5 * residual_sd / data.takeup_unit),
        "compliance_sd": spread(0.5 * takeup_sd),
        "slope_sd": slope_spread(residual_sd),
        "takeup_slope_sd": slope_spread(np.repeat(takeup_noise, data.n_local - 1)),
    }
    coords = iv_coords(data)
    names = [name for name, dims in DIMS.items() if all(coords[dim] for dim in dims)]
    if not correlated:
        names.remove("compliance_effect_correlation")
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

    def fast(self) -> pm.Model:
        data, starts = self.data, self._starts()
        with with_coords(site=data.sites, **iv_coords(data)) as model:
            for name, prior in self.priors.items():
                dims = dims_of(name, data)
                if prior.family == "LKJ":
                    partial_correlations(prior, self._matrix_sizes()[name], name, dims)
                else:
                    centre, unit = starts[name]
                    free_variable(name, prior, centre=centre, unit=unit, dims=dims)
            dims = (*dims_of("effect", data), "site")
            free_variable("site_compliance_raw", STANDARD, unit=1.0, dims=dims)
            summaries, design, form = self._kernel_data()
            add_likelihood(kernel.log_likelihood, **summaries._asdict(), design=design, form=form)
        return model

    def explicit(self) -> pm.Model:
        data, rows, partials = self.data, self.kept.rows, {}
        if self.exact:
            raise DataError(
                f"{listing(self.exact)} follows exactly from assignment, so its rows have no noise "
                "to model. Use the explicit model of SharpRD or Trial, which is then the same."
            )
        coords = iv_coords(data) | ({} if len(data.takeup) > 1 else {"takeup": ()})
        with with_coords(site=data.sites, row=range(len(rows.x)), **coords) as model:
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
        values, z = {**draws, **partials}, draws["site_compliance_raw"].reshape(n_draws, -1)
        parameters = np.hstack([self._shared(draws), z])
        kernel_data = self._kernel_data()
        noise = (len(data.takeup) + 2 * data.n_local - 1, len(data.sites))
        by_site = np.empty((2, n_draws, len(data.takeup), len(data.sites)))
        for i, row in enumerate(parameters):
            by_site[:, i] = kernel.draw_sites(row, *kernel_data, rng.standard_normal(noise))

        matrices = {n: plain_correlations(x, sizes[n]) for n, x in partials.items() if n != _LINK}
        correlations = {n: x[..., *np.tril_indices(sizes[n], -1)] for n, x in matrices.items()}
        completed: Draws = {n: (dims_of(n, data), x) for n, x in (partials | correlations).items()}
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
        products, shared, values = self.data.products, self._shared(draws), []
        _, design, form = self._kernel_data()
        for j, n in enumerate(products.n):
            root, rest, df = equation.arrange(products.gram[[j]], self.data.n_local, n - 1)
            data = root, rest, np.array(df), design[:, j : j + 1].copy(), form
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

    def _kernel_data(self) -> tuple[equation.Data, np.ndarray, np.ndarray]:
        data = self.data
        summaries = equation.arrange(data.products.gram, data.n_local, data.products.within_df)
        form = np.array([len(data.takeup), _LINK in self.priors], dtype=float)
        return summaries, data.design.T.copy(), form

    def _matrix_sizes(self) -> dict[str, int]:
        k, q = len(self.data.takeup), self.data.n_local
        sizes = {"correlation": k + q - 1, "compliance_correlation": k, "takeup_correlation": q}
        return sizes | {_LINK: 2}

    def _starts(self) -> dict[str, tuple[Any, Any]]:
        """Each variable's rough centre and spread, from least squares."""
        data, forms, k = self.data, self.data.reduced_forms, len(self.data.takeup)
        root = np.linalg.cholesky(forms.residual / forms.df)
        noise, on_earlier = np.diag(root), -np.diag(root)[:, None] * np.linalg.inv(root)
        column_sd = data.products.total_sd()[1 : data.n_exogenous, None]
        slopes, covariates = slice(len(data.slopes)), slice(len(data.slopes), None)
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
            "slope": (forms.controls[slopes, k], control_unit[slopes, k]),
            "covariate_slope": (forms.controls[covariates, k], control_unit[covariates, k]),
            "takeup_residual_slope": (
                on_earlier[later, earlier],
                noise[later] / noise[earlier] / 4,
            ),
            "as_treated_slope": (on_earlier[k, :k], noise[k] / noise[:k] / 4),
            "takeup_sigma": (0, noise[:k]),
            "sigma": (0, noise[k]),
            "effect_sd": (0, effect_unit),
            "slope_sd": (0, noise[k] / 4),
            "compliance_sd": (0, spread),
            "takeup_slope_sd": (0, np.repeat(noise[:k], data.n_local - 1) / 4),
        }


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
