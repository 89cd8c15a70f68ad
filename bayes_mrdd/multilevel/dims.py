"""The dimensions of the variables that the models of a multisite regression share."""

from collections.abc import Mapping
from typing import Any

from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.sampling.priors import Prior, Priors

DIMS: dict[str, tuple[str, ...]] = {
    "slope": ("term",),
    "bend": ("basis",),
    "slope_sd": ("random_term",),
    "covariate_slope": ("covariate",),
    "intercept_slope": ("intercept_predictor",),
    **dict.fromkeys(
        ("moderator_effect", "moderator_logit_effect", "moderator_log_effect", "moderator_slope"),
        ("moderator",),
    ),
}


def coords_of(regression: SiteRegression, n_random: int) -> dict[str, Any]:
    return {
        "site": regression.sites,
        "term": regression.slopes,
        "basis": regression.bends,
        "random_term": regression.slopes[: max(n_random - 1, 0)],
        "covariate": regression.covariates,
        "moderator": regression.moderators.names,
    }


def those_with_entries(priors: Mapping[str, Prior], coords: Mapping[str, Any]) -> Priors:
    labels = {name: coords[DIMS[name][0]] for name in priors if name in DIMS}
    kept = {name: prior for name, prior in priors.items() if labels.get(name, True)}
    return Priors(kept, {name: entries for name, entries in labels.items() if entries})
