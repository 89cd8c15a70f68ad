"""The variables that a regression's terms become: their names, dimensions and default priors."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.terms import Terms
from bayes_mrdd.multilevel.flexible_effects import SHAPE_PRIORS
from bayes_mrdd.sampling.priors import Prior, Priors, location, penalised


def linked(quantity: str, family: str) -> str:
    """What a model calls a quantity that it estimates first on the scale of its link."""
    link = {"bernoulli": "logit_", "amount": "log_"}.get(family, "")
    return re.sub("effect|cluster_sd", rf"{link}\g<0>", quantity)


def dims_of(terms: Terms, family: str = "gaussian") -> dict[str, tuple[str, ...]]:
    """Of each variable that is a vector."""
    effects = (term for term in terms.only("effect") if term.dim)
    by_arm = {name: term.dims for term in effects for name in (term.sd_name, *SHAPE_PRIORS)}
    return {
        **{linked(term.name, family): term.dims for term in terms if term.dim},
        **by_arm,
        "slope_sd": ("random_term",),
        "moderator_slope": ("moderator",),
        "intercept_slope": ("intercept_predictor",),
    }


def coefficient_priors(
    regression: Regression, response_sd: Any, residual_sd: Any
) -> dict[str, Prior]:
    """One for each term, scaled to the response's SD; or if it is penalised, to the residual SD.

    With several responses, each column has an entry for each.
    """
    priors = {}
    for term in regression.terms.only("predictors"):
        scale = np.resize(regression.scale(term), (len(term.labels), 1))
        priors[term.name] = location(response_sd / scale)
        if term.prior_sd:
            priors[term.name] = penalised(term.prior_sd * residual_sd / scale)
    return priors


def those_with_entries(
    priors: Mapping[str, Prior], dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, Any]
) -> Priors:
    labels = {name: coords.get(dims[name][0], ()) for name in priors if name in dims}
    kept = {name: prior for name, prior in priors.items() if labels.get(name, True)}
    return Priors(kept, {name: entries for name, entries in labels.items() if entries})
