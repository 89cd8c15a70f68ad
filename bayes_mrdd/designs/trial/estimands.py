"""The two means of the effect in a population of sites, which a trial's fits report."""

import numpy as np

from bayes_mrdd.sampling.draws import Draws, Values, values_of


def population_means(
    sizes: np.ndarray, moderators: np.ndarray, draws: Values, rng: np.random.Generator
) -> Draws:
    """The `sizes` and the `moderators` are the sites'."""
    estimands = dict.fromkeys(("sp_person", "sp_site"), draws["effect"])
    if draws.get("moderator_effect", np.empty(0)).shape[1:] == moderators.shape[1:]:
        # The population's mix of moderators is known only from these sites: Rubin's (1981)
        # Bayesian bootstrap.
        shift = draws["moderator_effect"] @ moderators.T
        mix = rng.standard_exponential(shift.shape)
        for name, weights in (("sp_person", mix * sizes), ("sp_site", mix)):
            estimands[name] = draws["effect"] + np.average(shift, axis=1, weights=weights)
    return {name: ((), values) for name, values in estimands.items() if name not in draws}


def estimands_by_arm(
    sizes: np.ndarray, moderators: np.ndarray, draws: Values, rng: np.random.Generator
) -> Draws:
    n_arms, found = draws["effect"].shape[1], []
    for k in range(n_arms):
        own = {"effect": draws["effect"][:, k]}
        if moderators.size:
            own["moderator_effect"] = draws["moderator_effect"][:, k::n_arms]
        found.append(values_of(population_means(sizes, moderators, own, rng)))
    return {name: (("arm",), np.column_stack([x[name] for x in found])) for name in found[0]}
