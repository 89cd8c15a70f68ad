"""Do sites that gain on one outcome gain on another?"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_mrdd.multilevel.bivariate import PairedEstimates
from bayes_mrdd.results.checks import failures
from bayes_mrdd.results.posterior import describe_draws, diagnose, sampler_checks
from bayes_mrdd.sampling.model import sample_form
from bayes_mrdd.sampling.settings import Settings, available_cores, random_stream
from bayes_mrdd.support.errors import DataError, SamplerWarning, warn
from bayes_mrdd.support.progress import Progress

# By two outcomes, an arm and a subgroup. A sentence says why a pair has no estimates.
Pairs = Mapping[tuple[Any, Any, str, Any], PairedEstimates | str]
# An interval that is wider than this is little more than the prior's.
_UNINFORMED = 1.4
_NOTE = (
    "Where an interval runs over most of -1 to 1, the data say little: the effects on one of the "
    "outcomes may hardly vary between sites."
)


def site_correlations(pairs: Pairs, by: Sequence[Any], level: float, seed: int) -> pd.DataFrame:
    """`by` are the columns of any subgroups."""
    if not any(isinstance(x, PairedEstimates) for x in pairs.values()):
        cause = next(iter(pairs.values()), "It needs two outcomes.")
        raise DataError(f"There is no correlation of the sites' effects. {cause}")
    settings = Settings(seed, 2000, 500, 4, available_cores(), None, False)
    rows, say, rng = {}, Progress(True, wait=True), random_stream(seed, 4)
    for done, ((first, second, arm, label), paired) in enumerate(pairs.items()):
        place = f"{first!r} and {second!r}" + (f" in {arm!r}" if arm else "")
        place += f" for the subgroup {label}" if by else ""
        if isinstance(paired, str):
            warn(f"Left out {place}. {paired}")
            continue
        say(f"Correlating {place}: {done + 1} of {len(pairs)}.")
        idata = sample_form(paired.form(), settings, rng)
        if failures(sampler_checks(idata, diagnose(idata))):
            warn(f"For {place}: the sampler did poorly, so the figures are rough.", SamplerWarning)
        draws = idata["posterior"]["correlation"].values.reshape(-1, 1)
        levels = label if len(by) > 1 else (label,)[: len(by)]
        rows[first, second, arm, *levels] = describe_draws(draws, level).assign(
            prob_positive=(draws > 0).mean(),
            error_correlation=paired.error_correlation,
            n_sites=len(paired.se),
        )
    index = pd.MultiIndex.from_tuples(rows, names=["first", "second", "arm", *by])
    table = pd.concat(rows.values()).set_axis(index)
    table = table if any(key[2] for key in rows) else table.droplevel(2)
    table.attrs["notes"] = [_NOTE] if (table["upper"] - table["lower"] > _UNINFORMED).any() else []
    return table
