"""Warnings of a weak instrument. What is weak depends on how an estimator uses it."""

import numpy as np
import pandas as pd

from bayes_mrdd.data.instruments import SiteInstruments
from bayes_mrdd.reference.iv.first_stage import WEAK_F, cragg_donald, equal_compliance
from bayes_mrdd.text import count, listing

_BIAS = "biased toward a plain comparison by take-up, and its interval is too narrow"


def study_notes(data: SiteInstruments, first_stage: pd.DataFrame) -> list[str]:
    notes = [
        f"In every site, {name!r} follows exactly from assignment. Where a model needs noise in "
        "it, a thousandth of its SD is assumed."
        for name in first_stage.index[np.isinf(first_stage["f_by_site"])]
    ]
    weak = int(first_stage["weak_sites"].iloc[0])
    if weak and len(data.takeup) == 1:
        notes.append(
            f"The site's own first-stage F is under {WEAK_F} in {weak:,} of "
            f"{count(len(data.sites), 'site')}. Raw estimates are unreliable there, which also "
            "blunts the Q test."
        )
    return notes


def correlation_notes(data: SiteInstruments) -> list[str]:
    return [
        f"Compliance in {name!r} differs between sites no more than by chance, so its correlation "
        "with the effect rests on the prior and may sample slowly. Prefer 'independent'."
        for k, name in enumerate(data.takeup)
        if equal_compliance(data, k).p > 0.05
    ]


def weak_on_average(f: float, interval: str) -> str:
    return (
        f"The instrument is weak: the first-stage F is {f:.3g}, under {WEAK_F}. The standard "
        f"error ignores that. The 95% Anderson-Rubin set, which allows for it, is {interval}."
    )


def weak_in_sites(weak: int, used: int, unweighted: bool) -> str:
    """One weak site can wreck a plain mean; a weighted one suffers if they are the most."""
    if weak <= (0 if unweighted else used / 2):
        return ""
    harm = "can be far off" if unweighted else f"is {_BIAS}"
    return (
        f"The instrument is weak in {weak:,} of the {count(used, 'site')} used (F under {WEAK_F}), "
        f"so option A {harm}. Prefer the Bayesian fit or option B."
    )


def weak_by_site(data: SiteInstruments, first_stage: pd.DataFrame, bayesian: bool) -> str:
    """For the estimators that give each site an instrument of its own.

    The Bayesian model pools those, so a strong mean is enough for it.
    """
    if len(data.takeup) > 1:
        f = cragg_donald(data).f
        found = f"The instruments are weak for telling {listing(data.takeup, None)} apart"
        found += f": the Cragg-Donald F is {f:.3g}, under {WEAK_F}."
    else:
        pooled, f = first_stage[["f", "f_by_site"]].iloc[0]
        found = f"The instrument is weak: its first-stage F is {pooled:.3g} pooled over sites, and"
        if not bayesian:
            found = "The instruments are weak: the first-stage F is"
        found += f" {f:.3g} with an instrument for each site."
        f = max(f, pooled) if bayesian else f
    if f >= WEAK_F:
        return ""
    if bayesian:
        return f"{found} The interval is wide for that reason, and leans on the prior."
    return f"{found} Option C is then {_BIAS}. Prefer the Bayesian fit."
