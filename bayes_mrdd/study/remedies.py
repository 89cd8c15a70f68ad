"""What to run in place of a model that the data contradict. Each call works on these data."""

import numpy as np
from scipy import stats

from bayes_mrdd.multilevel.family_data import unfit_outcome
from bayes_mrdd.results.checks import Remedies

_SKEWED = 1.0


def remedies_for(outcome: np.ndarray, classical: str, used: str, options: set[str]) -> Remedies:
    """`used` is the fit's family, or "site" for its variances. The design has `options` like it.

    `classical` names a reference that needs no model of the noise.
    """
    usable = {x for x in options if not unfit_outcome(outcome, "", x)} - {used}
    skewness, best = stats.skew(outcome), ""
    if "bernoulli" in usable:
        best = "fit(family='bernoulli')"
    elif "two_part" in usable and skewness > _SKEWED:
        best = "fit(family='two_part')"
    by_site = "fit() on a study made with separate_variances='site'"
    for_noise = best or by_site * ("site" in usable and used == "gaussian")
    symmetric = "student_t" in usable and abs(skewness) < _SKEWED

    def advice(bayesian: str) -> str:
        calls = [bayesian, classical and f"reference({classical!r})"]
        return f"Use {', or '.join(filter(None, calls))}." if any(calls) else ""

    return Remedies(
        noise=advice(for_noise),
        tails=advice(best or ("fit(family='student_t')" if symmetric else for_noise)),
        arms=advice("a study made with separate_variances=True" * ("arms" in options)),
    )
