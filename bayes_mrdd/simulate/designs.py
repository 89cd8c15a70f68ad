"""From a generator's output to a study and its truth."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from bayes_mrdd.errors import DataError, is_number
from bayes_mrdd.simulate.generators.iv import noncompliance
from bayes_mrdd.simulate.generators.latent import LatentTruth, latent_rd
from bayes_mrdd.simulate.generators.randomised import trial
from bayes_mrdd.simulate.generators.sharp import sharp_rd
from bayes_mrdd.studies.fuzzy_rd import FuzzyRD
from bayes_mrdd.studies.latent_rd import LatentRD
from bayes_mrdd.studies.sharp_rd import SharpRD
from bayes_mrdd.studies.trial import Trial
from bayes_mrdd.studies.trial_iv import TrialIV

GENERATORS: dict[str, Callable[..., Any]] = {
    x.__name__: x for x in (sharp_rd, noncompliance, trial, latent_rd)
}
_COLUMNS: dict[str, Any] = {"outcome": "outcome", "site": "site"}
_WINDOW: dict[str, Any] = {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}


def simulate_study(
    generator: Callable[..., Any],
    arguments: Mapping[str, Any],
    seed: int,
    study: Callable[[Any], Any] | None,
) -> tuple[Any, dict[str, float]]:
    """What the estimators are given, and the true value of each quantity."""
    made = generator(seed=seed, **arguments)
    bound = inspect.signature(generator).bind_partial(**arguments)
    bound.apply_defaults()
    settings = {**bound.arguments, **bound.kwargs}
    stated = {name: settings[name] for name in ("effect", "effect_sd") if name in settings}
    data, truth = made if isinstance(made, tuple) and len(made) == 2 else (made, stated)
    built = study(data) if study else _usual_study(generator, data, truth, settings)
    return built, _read_truth(truth.estimands if isinstance(truth, LatentTruth) else truth)


def _usual_study(generator: Any, data: Any, truth: Any, settings: Mapping[str, Any]) -> Any:
    generator = generator.func if isinstance(generator, partial) else generator
    if generator is sharp_rd:
        return SharpRD(data, **_COLUMNS, **_WINDOW)
    if generator is noncompliance and settings["design"] == "rd":
        return FuzzyRD(data, **_COLUMNS, **_WINDOW, takeup="takeup")
    if generator is noncompliance:
        return TrialIV(data, **_COLUMNS, assigned="assigned", takeup="takeup")
    if generator is trial:
        block = "block" if settings["blocks"] > 1 else None
        return Trial(data, **_COLUMNS, assigned="assigned", block=block)
    if generator is latent_rd:
        rule = {"cutoff": truth.cutoff, "treated": settings["treated"]}
        return LatentRD(data, **_COLUMNS, **rule, items=truth.items, design=settings["design"])
    return data


def _read_truth(truth: Any) -> dict[str, float]:
    values = dict(truth) if isinstance(truth, Mapping | pd.Series) else {}
    if not values or not all(map(is_number, values.values())):
        raise DataError(
            "The truth is not known. The generator must return (data, {'effect': ...}), or take "
            "numbers named effect or effect_sd."
        )
    return {str(name): float(value) for name, value in values.items()}
