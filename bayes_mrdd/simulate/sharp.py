"""A simulated multisite sharp regression discontinuity."""

import numpy as np
import pandas as pd


def sharp_rd(
    *,
    sites: int = 150,
    site_size: float = 130,
    effect: float = 0.07,
    effect_sd: float = 0.07,
    slope_sd: float = 0.05,
    slope_change_sd: float = 0.05,
    sigma: float = 0.4,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate the design of Litschwartz and Miratrix (2021). The defaults are their baseline.

    Scores have mean 1 and variance 1, a fifth of it between sites. Units that score below 0
    are treated. A bandwidth of 1 keeps a little under half of the rows.

    Parameters
    ----------
    sites
        The number of sites.
    site_size
        The mean number of units a site; sizes are Poisson.
    effect, effect_sd
        The mean and SD of the sites' effects at the cutoff.
    slope_sd, slope_change_sd
        The cross-site SDs of the score's slope, and of its change under treatment.
    sigma
        The residual SD.
    seed
        Makes the data repeatable.

    Returns
    -------
    pandas.DataFrame
        Columns `site`, `score`, `outcome`, and the site's `true_effect`.
    """
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(sites), rng.poisson(site_size, sites))

    def by_site(mean: float, sd: float) -> np.ndarray:
        return rng.normal(mean, sd, sites)[site]

    score = by_site(1, np.sqrt(0.2)) + rng.normal(0, np.sqrt(0.8), len(site))
    true_effect = by_site(effect, effect_sd)
    untreated = by_site(0.7, 0.3) + by_site(0.05, slope_sd) * score
    gain = true_effect + by_site(0.025, slope_change_sd) * score
    outcome = untreated + (score < 0) * gain + rng.normal(0, sigma, len(site))
    return pd.DataFrame(
        {"site": site, "score": score, "outcome": outcome, "true_effect": true_effect}
    )
