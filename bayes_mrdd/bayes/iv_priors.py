"""The default priors of random-coefficient IV, in the order of the kernel's parameters."""

from itertools import product

import numpy as np

from bayes_mrdd.bayes.priors import POSITIVE, Prior, Priors, pair_labels
from bayes_mrdd.data.instruments import SiteInstruments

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
    priors = {
        name: Prior("Normal", {"mu": 0.0, "sigma": 2.5 * _flat(scale)})
        for name, scale in locations.items()
    }
    for name, scale in (("takeup_sigma", takeup_noise), ("sigma", residual_sd)):
        priors[name] = Prior("HalfNormal", {"sigma": 2.5 * _flat(scale)}, POSITIVE)
    for name, scale in (
        ("effect_sd", residual_sd / data.takeup_unit),
        ("compliance_sd", takeup_sd),
    ):
        priors[name] = Prior("HalfStudentT", {"nu": 4.0, "sigma": 0.5 * _flat(scale)}, POSITIVE)
    takeup_slope_scale = np.repeat(takeup_noise, data.n_local - 1)
    for name, scale in (("slope_sd", residual_sd), ("takeup_slope_sd", takeup_slope_scale)):
        priors[name] = Prior("Exponential", {"scale": 0.25 * _flat(scale)}, POSITIVE)

    coords = iv_coords(data)
    names = [name for name, dims in DIMS.items() if all(coords[dim] for dim in dims)]
    if not correlated:
        names.remove("compliance_effect_correlation")
    labels = {
        name: tuple(map(", ".join, product(*(coords[dim] for dim in dims_of(name, data)))))
        for name in names
        if name in priors and dims_of(name, data)
    }
    return Priors({name: priors.get(name, Prior("LKJ", {"eta": 2.0})) for name in names}, labels)


def _flat(scale: np.ndarray | float) -> np.ndarray | float:
    values = np.ravel(scale)
    return float(values[0]) if len(np.unique(values)) == 1 else values
