"""Predictions for real sites that a fit has not seen, and the checks of effects on shuffled data.

Run `python -m benchmarks.held_out_sites`. A site's true effect is unknown, so its own estimate is
compared with the predicted effect plus that estimate's sampling error.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.site_effects import SAMPLER

FOLDS, SHUFFLES = 10, 200
MODELS = ("normal", "flexible")
SHUFFLED = {
    "STAR maths": ("star.csv", "math", "small", "school"),
    "hospital spending": ("iv_india.csv", "spending", "assigned", "village"),
}


def held_out(make: Callable[[pd.DataFrame], Any], data: pd.DataFrame, site: str) -> pd.DataFrame:
    """For each site and model, whether the 95% interval holds its estimate."""
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    own, rng = make(data).reference("meta").sites(), np.random.default_rng(1)
    found = pd.DataFrame(False, own.index, MODELS)
    for fold in np.array_split(rng.permutation(len(own)), FOLDS):
        left = own.iloc[fold]
        study = make(data[~data[site].isin(left.index)])
        for model in MODELS:
            new = study.fit(site_effects=model, seed=rng, **SAMPLER).idata.posterior[
                "new_site_effect"
            ]
            draws = rng.normal(np.tile(new.values.ravel(), 4)[:, None], left["raw_se"])
            found.loc[left.index, model] = left["raw"].between(
                *np.quantile(draws, [0.025, 0.975], axis=0)
            )
    return found


def replications(data: pd.DataFrame) -> pd.DataFrame:
    make = partial(mrdd.SiteEstimates, estimate="r", se="se", site="site")
    found = held_out(make, data.eval("se = var_r ** 0.5"), "site")
    claims = make(data.eval("se = var_r ** 0.5")).fit(seed=1, **SAMPLER).checks()
    return found.assign(
        **{x: claims[x].verdict == "warn" for x in ("effect_shape", "effect_precision")}
    )


def shuffled(case: str, seed: int) -> bool:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    file, outcome, assigned, site = SHUFFLED[case]
    data = measure.real_data(file).dropna(subset=outcome)
    data[outcome] = data.groupby(site)[outcome].transform(np.random.default_rng(seed).permutation)
    study = mrdd.Trial(data, outcome=outcome, assigned=assigned, site=site)
    fit = study.fit(seed=seed, **SAMPLER | {"draws": 50, "tune": 100})
    return any("site_effects='flexible'" in note for note in fit.notes)


def main() -> None:
    measure.heading("Held-out sites")
    star = measure.real_data("iv_star.csv").query("class_type_k != 'aide'")
    with ProcessPoolExecutor(2) as pool:
        for outcome in ("math_k", "read_k"):
            make = partial(
                mrdd.Trial, outcome=outcome, assigned="small_k", site="school", cluster="classroom"
            )
            print(f"STAR, {outcome}:", held_out(make, star, "school").mean().round(3).to_dict())
        labs = dict(
            list(
                measure.real_data("meta_manylabs2_sites.csv")
                .dropna(subset="r")
                .groupby("experiment")
            )
        )
        each = pd.concat(dict(zip(labs, pool.map(replications, labs.values()), strict=True)))
        means = each.groupby(level=0).mean()
        print(
            f"Many Labs 2, {len(each):,} estimates:", each[list(MODELS)].mean().round(3).to_dict()
        )
        print(means.round(2).to_string(), flush=True)
        for case in SHUFFLED:
            share = np.mean(list(pool.map(partial(shuffled, case), range(SHUFFLES))))
            print(f"{case}, shuffled: the checks of effects warn in {share:.1%}", flush=True)


if __name__ == "__main__":
    main()
