"""Priors as plain records, scaled to the data and replaceable. Nothing here imports PyMC."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd import html
from bayes_mrdd.bayes.compat import quiet_compiler
from bayes_mrdd.data.random_intercepts import RandomIntercepts
from bayes_mrdd.data.regression import SiteEffects, SiteRegression
from bayes_mrdd.errors import DataError, check_choice, is_number
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import listing, number

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)


@stored("prior")
@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution by its PyMC name. With `truncated`, it is cut off at `support`."""

    family: str
    parameters: Mapping[str, Any]
    support: tuple[float, float] = REAL
    truncated: bool = False

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            shown = ", ".join(f"{x:.4g}" for x in np.ravel(value))
            return f"[{shown}]" if np.size(value) > 1 else shown

        numbers = ", ".join(f"{name}={show(value)}" for name, value in self.parameters.items())
        cut = f" from {number(self.support[0])} to {number(self.support[1])}"
        return f"{self.family}({numbers}){cut if self.truncated else ''}"

    def entry(self, position: int) -> "Prior":
        """The prior of one entry of a vector."""
        parameters = {k: np.take(v, position, mode="clip") for k, v in self.parameters.items()}
        return Prior(self.family, parameters, self.support, self.truncated)

    def density(self, at: np.ndarray) -> np.ndarray:
        with quiet_compiler():
            import preliz

            distribution = getattr(preliz, self.family)(**self.parameters)
            if self.truncated:
                distribution = preliz.Truncated(distribution, *self.support)
            return np.asarray(distribution.pdf(at))


@stored("priors")
@dataclass(frozen=True, eq=False)
class Priors(Mapping[str, Prior]):
    """A model's priors by parameter name, in the outcome's units."""

    by_name: Mapping[str, Prior]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Prior:
        return self.by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)

    def __repr__(self) -> str:
        width = max(map(len, self))
        return "\n".join(f"{name:<{width}} ~ {self._in_words(name)}" for name in self)

    def _repr_html_(self) -> str:
        words = pd.DataFrame({"prior": map(self._in_words, self)}, list(self))
        return html.block(html.table(words, "left"))

    def _in_words(self, name: str) -> str:
        shown = max(5, *map(np.size, self[name].parameters.values()))
        entries = f" for {listing(self.labels[name], shown)}" if name in self.labels else ""
        return f"{self[name]}{entries}"

    def replace(self, replacements: Mapping[str, Any] | None) -> "Priors":
        """These priors with some swapped for the user's."""
        if not isinstance(replacements, Mapping | None):
            raise DataError("priors must be a dict, such as {'effect_sd': preliz.HalfNormal(0.1)}.")
        by_name = dict(self.by_name)
        for name, given in (replacements or {}).items():
            check_choice("A prior's name in this model", name, self)
            by_name[name] = self._read(name, given)
        return Priors(by_name, self.labels)

    def _read(self, name: str, given: Any) -> Prior:
        if self[name].family == "LKJ":
            eta = given.parameters.get("eta") if isinstance(given, Prior) else given
            if not (is_number(eta) and 0 < eta < math.inf):  # type: ignore[operator]
                raise DataError(f"The prior for {name!r} is LKJ's eta, a positive number.")
            return Prior("LKJ", {"eta": eta})
        prior = given if isinstance(given, Prior) else _from_preliz(name, given)
        if prior.support[0] < 0 <= self[name].support[0]:
            raise DataError(
                f"{name!r} cannot be negative, but its prior {prior} can. "
                "Use one such as preliz.HalfNormal."
            )
        size = len(self.labels.get(name, [name]))
        if any(np.size(value) not in (1, size) for value in prior.parameters.values()):
            raise DataError(f"The prior for {name!r} must give 1 or {size} of each parameter.")
        return prior


def _from_preliz(name: str, given: Any) -> Prior:
    truncated = type(given).__name__ == "Truncated"
    base = given.dist if truncated else given
    usable = (
        type(base).__module__.startswith("preliz")
        and getattr(base, "kind", None) == "continuous"
        and base.is_frozen
        and not hasattr(base, "dist")
    )
    if not usable:
        raise DataError(
            f"The prior for {name!r} must be a continuous PreliZ distribution with its parameters "
            "set, plain or truncated, such as preliz.HalfNormal(0.1); "
            f"not a {type(given).__name__}."
        )
    lower, upper = given.support
    if type(base).__name__ == "TruncatedNormal":
        return Prior("Normal", {"mu": base.mu, "sigma": base.sigma}, (lower, upper), truncated=True)
    parameters = dict(zip(base.param_names, base.params, strict=True))
    support = float(np.min(lower)), float(np.max(upper))
    return Prior(type(base).__name__, parameters, support, truncated)


def pair_labels(names: tuple[str, ...]) -> tuple[str, ...]:
    """Labels for the correlations among these variables, in the kernels' order."""
    return tuple(f"{names[b]} & {names[a]}" for a in range(len(names)) for b in range(a))


def _location(scale: np.ndarray | float) -> Prior:
    return Prior("Normal", {"mu": 0.0, "sigma": 2.5 * scale})


def _effect_priors(outcome_sd: float, effect_sd_scale: float) -> dict[str, Prior]:
    return {
        "effect": _location(outcome_sd),
        "effect_sd": Prior("HalfStudentT", {"nu": 4.0, "sigma": effect_sd_scale}, POSITIVE),
    }


def firc_priors(regression: SiteRegression, n_random: int) -> Priors:
    """Scaled to the outcome's SD and to the residual SD of the pooled regression."""
    column_sd = regression.products.total_sd()
    outcome_sd, residual_sd = column_sd[-1], regression.least_squares()[1]
    priors = _effect_priors(outcome_sd, 0.5 * residual_sd)
    for name in ("sigma",) if regression.arms is None else ("sigma_control", "sigma_treated"):
        priors[name] = Prior("HalfNormal", {"sigma": 2.5 * residual_sd}, POSITIVE)
    labels = {}
    if regression.slopes:
        priors["slope"], labels["slope"] = _location(outcome_sd), regression.slopes
    if n_random > 1:
        priors["slope_sd"] = Prior("Exponential", {"scale": 0.25 * residual_sd}, POSITIVE)
        priors["correlation"] = Prior("LKJ", {"eta": 2.0})
        labels["slope_sd"] = regression.slopes[: n_random - 1]
    if regression.covariates:
        covariate_sd = column_sd[1 + len(regression.slopes) : regression.n_unmoderated]
        priors["covariate_slope"] = _location(outcome_sd / covariate_sd)
        labels["covariate_slope"] = regression.covariates
    if regression.moderators.names:
        priors["moderator_effect"] = _location(outcome_sd / regression.moderators.values.std(0))
        labels["moderator_effect"] = regression.moderators.names
    return Priors(priors, labels)


def random_intercept_priors(data: RandomIntercepts) -> Priors:
    """Those of FIRC, and for the intercepts."""
    firc, outcome_sd = firc_priors(data.regression, 1), data.regression.products.total_sd()[-1]
    priors, labels = dict(firc), dict(firc.labels)
    priors["intercept"] = _location(outcome_sd)
    priors["intercept_sd"] = Prior("HalfStudentT", {"nu": 4.0, "sigma": outcome_sd}, POSITIVE)
    if data.random_effect:
        priors["correlation"] = Prior("LKJ", {"eta": 2.0})
    else:
        del priors["effect_sd"]
    if "moderator_effect" in priors:
        priors["moderator_slope"] = priors["moderator_effect"]
        labels["moderator_slope"] = labels["moderator_effect"]
    return Priors(priors, labels)


def meta_priors_from_rows(regression: SiteRegression) -> Priors:
    """The priors that meta shares with the FIRC models of the same study."""
    firc = firc_priors(regression, n_random=1)
    shared = [name for name in ("effect", "effect_sd", "moderator_effect") if name in firc]
    labels = {name: firc.labels[name] for name in shared if name in firc.labels}
    return Priors({name: firc[name] for name in shared}, labels)


def meta_priors(effects: SiteEffects) -> Priors:
    """With no outcome to scale by, use the size and the spread of the estimates."""
    size = np.sqrt(np.mean(effects.estimate**2 + effects.variance))
    spread = max(effects.estimate.std(ddof=1), np.median(effects.se))
    priors = _effect_priors(size, spread)
    if not effects.moderators.names:
        return Priors(priors)
    priors["moderator_effect"] = _location(size / effects.moderators.values.std(axis=0))
    return Priors(priors, {"moderator_effect": effects.moderators.names})


def latent_priors(rows: LatentRows) -> Priors:
    """Ability has SD 1 within sites, so slopes in it are scaled like the effect."""
    outcome, covariates = rows.outcome[rows.has_outcome], rows.covariates.values[rows.has_outcome]
    outcome_sd = outcome.std(ddof=1)
    between_sites = Prior("HalfStudentT", {"nu": 4.0, "sigma": 0.5 * outcome_sd}, POSITIVE)
    special = {
        "discrimination": Prior("LogNormal", {"mu": 0.0, "sigma": 0.75}, POSITIVE),
        "easiness": Prior("Normal", {"mu": 0.0, "sigma": 3.0}),
        "site_ability_sd": Prior("HalfStudentT", {"nu": 4.0, "sigma": 1.0}, POSITIVE),
        "intercept": Prior("Normal", {"mu": outcome.mean(), "sigma": 2.5 * outcome_sd}),
        # Sites that barely differ in ability leave these two to their priors.
        "between_slope": _location(0.6 * outcome_sd),
        "effect_between_slope": _location(0.6 * outcome_sd),
        "intercept_sd": between_sites,
        "residual_effect_sd": between_sites,
        "correlation": Prior("LKJ", {"eta": 2.0}),
        "sigma": Prior("HalfNormal", {"sigma": outcome_sd}, POSITIVE),
        "covariate_slope": _location(outcome_sd / covariates.std(axis=0, ddof=1)),
        "score_effect": _location(outcome_sd / rows.score.std(ddof=1)),
    }
    priors = {name: special.get(name, _location(outcome_sd)) for name in rows.parameter_names}
    labels = {"discrimination": rows.items, "easiness": rows.items}
    return Priors(priors, labels | {"covariate_slope": rows.covariates.names})
