"""The default priors of a latent RD. Ability has SD 1, so slopes in it are scaled like effects."""

from bayes_mrdd.designs.latent.items import step_labels
from bayes_mrdd.designs.latent.rows import LatentRows
from bayes_mrdd.sampling.priors import LKJ, POSITIVE, Prior, Priors, location, spread


def latent_priors(rows: LatentRows) -> Priors:
    outcome, covariates = rows.outcome[rows.has_outcome], rows.covariates.values[rows.has_outcome]
    outcome_sd = outcome.std(ddof=1)
    between_sites = spread(0.5 * outcome_sd)
    special = {
        "discrimination": Prior("LogNormal", {"mu": 0.0, "sigma": 0.75}, POSITIVE),
        "easiness": Prior("Normal", {"mu": 0.0, "sigma": 3.0}),
        "site_ability_sd": spread(1.0),
        "intercept": location(outcome_sd, outcome.mean()),
        # Sites that barely differ in ability leave these two to their priors.
        "between_slope": location(0.6 * outcome_sd),
        "effect_between_slope": location(0.6 * outcome_sd),
        "intercept_sd": between_sites,
        "residual_effect_sd": between_sites,
        "correlation": LKJ,
        "sigma": Prior("HalfNormal", {"sigma": outcome_sd}, POSITIVE),
        "covariate_slope": location(outcome_sd / covariates.std(axis=0, ddof=1)),
        "score_effect": location(outcome_sd / rows.score.std(ddof=1)),
    }
    priors = {name: special.get(name, location(outcome_sd)) for name in rows.parameter_names}
    labels = {"discrimination": rows.items, "easiness": step_labels(rows.items, rows.tops)}
    return Priors(priors, labels | {"covariate_slope": rows.covariates.names})
