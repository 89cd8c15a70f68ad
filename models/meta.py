"""Random-effects meta-analysis of one estimate a site.

estimate_j ~ N(site_effect_j, se_j^2)        site_effect_j ~ N(effect, effect_sd^2)
"""

import numpy as np
import pymc as pm


def meta(estimate: np.ndarray, se: np.ndarray) -> pm.Model:
    """The priors are scaled to the size and the spread of the estimates."""
    size = np.sqrt(np.mean(estimate**2 + se**2))
    spread = max(estimate.std(ddof=1), np.median(se))

    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 2.5 * size)
        effect_sd = pm.HalfStudentT("effect_sd", nu=4, sigma=spread)
        z = pm.Normal("z", shape=len(estimate))
        site_effect = pm.Deterministic("site_effect", effect + effect_sd * z)
        pm.Normal("estimate", site_effect, se, observed=estimate)
    return model
