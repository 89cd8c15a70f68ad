"""What to run in place of a model that the data contradict. Each call works on these data."""

import numpy as np
from scipy import stats

from bayes_mrdd.multilevel.family_data import unfit_outcome
from bayes_mrdd.results.checks import Remedies
from bayes_mrdd.results.weighting import SKEWED

_CALLS = {
    **{family: f"fit(family={family!r})" for family in ("bernoulli", "two_part", "student_t")},
    "site": "fit() on a study made with separate_variances='site'",
    "arms": "fit() on a study made with separate_variances=True",
}


def remedies_for(
    outcome: np.ndarray, classical: str, used: str, options: set[str], simpler: str = ""
) -> Remedies:
    """`used` is the fit's family, or "site" for its variances. The design has `options` like it.

    `classical` names a reference that needs no model of the noise. In a study with take-up, the
    options are those of the `simpler` class that leaves it out.
    """
    usable = {x for x in options if not unfit_outcome(outcome, "", x)} - {used}
    skewness = stats.skew(outcome)
    suits = {
        "bernoulli": True,
        "two_part": skewness > SKEWED,
        "student_t": abs(skewness) < SKEWED,
        "site": used in ("gaussian", "student_t") and abs(skewness) < SKEWED,
        "arms": True,
    }

    def advice(*candidates: str) -> str:
        bayesian = next((_CALLS[x] for x in candidates if x in usable and suits[x]), "")
        calls = [bayesian * (not simpler), classical and f"reference({classical!r})"]
        use = f"Use {', or '.join(filter(None, calls))}." * any(calls)
        if simpler and bayesian:
            use += f" For the effect of assignment alone, {simpler} also offers {bayesian}."
        return use.strip()

    return Remedies(
        noise=advice("bernoulli", "two_part", "site"),
        tails=advice("bernoulli", "two_part", "student_t", "site"),
        arms=advice("arms"),
        design=advice(),
    )
