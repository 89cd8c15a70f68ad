"""A simulation study: many data sets from each scenario, and each estimator on all of them."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from bayes_mrdd.designs.iv.simulate import noncompliance
from bayes_mrdd.designs.iv.study import FuzzyRD, TrialIV
from bayes_mrdd.designs.latent.simulate import LatentTruth, latent_rd
from bayes_mrdd.designs.latent.study import LatentRD
from bayes_mrdd.designs.sharp.simulate import sharp_rd
from bayes_mrdd.designs.sharp.study import SharpRD
from bayes_mrdd.designs.trial.simulate import trial
from bayes_mrdd.designs.trial.study import Trial
from bayes_mrdd.simulate.engine.cluster import Cluster
from bayes_mrdd.simulate.engine.execution import Replicate, execute, replicate_seeds
from bayes_mrdd.simulate.engine.identity import key, library_key
from bayes_mrdd.simulate.engine.journal import Journal, Record
from bayes_mrdd.simulate.performance import Simulation
from bayes_mrdd.simulate.scenarios import Estimator, Scenarios, read_estimators, read_scenarios
from bayes_mrdd.study.base import Study
from bayes_mrdd.support.errors import DataError, check_level, is_number, warn
from bayes_mrdd.support.files import PathLike
from bayes_mrdd.support.text import listing

_LABELS = ["scenario", "estimator", "seed"]
_VALUES = ["quantity", "truth", "estimate", "se", "lower", "upper"]
GENERATORS: dict[str, Callable[..., Any]] = {
    x.__name__: x for x in (sharp_rd, noncompliance, trial, latent_rd)
}
_WINDOW: dict[str, Any] = {"running": "score", "cutoff": 0, "treated": "<", "bandwidth": 1}


def run(
    generator: Callable[..., Any],
    scenarios: Mapping[str, Mapping[str, Any]] | Iterable[Mapping[str, Any]] | None = None,
    estimators: Any = "bayes",
    *,
    study: Callable[[Any], Any] | None = None,
    replicates: int | Iterable[int] = 200,
    seed: int = 0,
    level: float = 0.95,
    folder: PathLike | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Simulation:
    """Measure estimators' bias, RMSE, coverage and interval width on simulated data.

    Parameters
    ----------
    generator
        Called as ``generator(seed=..., **scenario)``. It returns ``(data, truth)``, where `truth`
        has the true value of some rows of a summary; or only data, and the truth is then its
        arguments `effect` and `effect_sd`.
    scenarios
        The generator's arguments: a `grid`, a dict of dicts by name, or a list of dicts.
    estimators
        A list, or a dict by label. Each is "bayes" or a reference's name, with any options, as in
        "bayes model=firc1 draws=500" or "firc2 method=ml"; or a function of the study that returns
        a result or a table like a summary. It is given `seed` and `level` if it takes them.
    study
        Makes a study from the data. This module's generators have their usual one; the data of
        any other go to the estimators as they are.
    replicates
        The number of data sets a scenario; or their seeds, which all scenarios then share.
    seed
        With a scenario's arguments, it decides the seed of each replicate.
    level
        The intervals' probability.
    folder
        Where finished replicates are kept. The same call then resumes, and a larger study reuses
        what it can.
    workers, scheduler
        The size of the local cluster, by default one worker a processor; or the address of a Dask
        scheduler, or a Dask client.
    progress
        Whether to show progress on standard error.

    Warns
    -----
    MrddWarning
        If some fits failed. If all of an estimator's or a scenario's first fits do, it is an error.
    """
    if not callable(generator) or not (study is None or callable(study)):
        raise DataError("generator and study must be functions, such as mrdd.simulate.sharp_rd.")
    check_level(level)
    cases, methods = read_scenarios(scenarios, generator), read_estimators(estimators)
    cluster, planned = Cluster(workers, scheduler), []
    replicates = list(replicates) if isinstance(replicates, Iterable) else replicates
    for name, arguments in cases.items():
        shared = key(library_key(), generator, study, arguments, level)
        stems = {label: key(shared, x.how, x.options) for label, x in methods.items()}
        for number, own in enumerate(replicate_seeds(replicates, seed, arguments)):
            keys = {label: f"{stem}-{own}" for label, stem in stems.items()}
            planned.append(Replicate(name, number, own, keys))
    journal = Journal(folder)
    execute(_Job(generator, cases, study, methods, level), planned, journal, cluster, progress)
    settings = {
        "generator": getattr(generator, "__name__", repr(generator)),
        "scenarios": {name: repr(arguments) for name, arguments in cases.items()},
        "seed": int(seed),
    }
    simulation = Simulation(*_gather(planned, journal), level, settings)
    if len(simulation.failures):
        warn(simulation.notes[0])
    return simulation


@dataclass(frozen=True)
class _Job:
    generator: Callable[..., Any]
    scenarios: Scenarios
    study: Callable[[Any], Any] | None
    estimators: dict[str, Estimator]
    level: float

    def __call__(self, replicate: Replicate) -> Callable[[str], Record]:
        arguments = self.scenarios[replicate.scenario]
        study, truth = simulate_study(self.generator, arguments, replicate.seed, self.study)

        def apply(label: str) -> Record:
            # An estimator that edits a frame must not change what the next one sees.
            given = study.copy() if isinstance(study, pd.DataFrame) else study
            table = self.estimators[label](given, replicate.seed, self.level).rename(index=str)
            known = [quantity for quantity in truth if quantity in table.index]
            if not known:
                raise DataError(f"It estimates {listing(table.index)}, but not {listing(truth)}.")
            if absent := [x for x in known if not math.isfinite(table.loc[x, "estimate"])]:
                raise DataError(f"The estimate of {listing(absent)} is not a finite number.")
            return {"rows": [[x, truth[x], *table.loc[x].tolist()] for x in known]}

        return apply


def _gather(planned: list[Replicate], journal: Journal) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows, failures = [], []
    for replicate in planned:
        for label, record_key in replicate.keys.items():
            labels = [replicate.scenario, label, replicate.seed]
            record = journal.records[record_key]
            if "error" in record:
                failures.append([*labels, record["error"]])
            rows += [[*labels, *x, " ".join(record["warnings"])] for x in record.get("rows", ())]
    return (
        pd.DataFrame(rows, columns=[*_LABELS, *_VALUES, "warnings"]),
        pd.DataFrame(failures, columns=[*_LABELS, "error"]),
    )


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
    known = _read_truth(truth.estimands if isinstance(truth, LatentTruth) else truth)
    if isinstance(built, Study) and not built.n_sites > 1:
        _check_one_effect(known.pop("effect_sd", 0))
    return built, known


def _usual_study(generator: Any, data: Any, truth: Any, settings: Mapping[str, Any]) -> Any:
    generator = generator.func if isinstance(generator, partial) else generator
    columns: Any = {"outcome": "outcome", "site": None if settings.get("sites") == 1 else "site"}
    columns |= {"cluster": "cluster"} if settings.get("clusters") else {}
    if generator is sharp_rd:
        return SharpRD(data, **columns, **_WINDOW)
    if generator is noncompliance and settings["design"] == "rd":
        return FuzzyRD(data, **columns, **_WINDOW, takeup="takeup")
    if generator is noncompliance:
        return TrialIV(data, **columns, assigned="assigned", takeup="takeup")
    if generator is trial:
        block = "block" if settings["blocks"] > 1 else None
        return Trial(data, **columns, assigned="assigned", block=block)
    if generator is latent_rd:
        rule = {"cutoff": truth.cutoff, "treated": settings["treated"]}
        return LatentRD(data, **columns, **rule, items=truth.items, design=settings["design"])
    return data


def _check_one_effect(effect_sd: float) -> None:
    if effect_sd:
        raise DataError(
            "A study without sites estimates its own effect, and not the mean of other sites'. "
            "Simulate it with no variation between sites, such as effect_sd=0."
        )


def _read_truth(truth: Any) -> dict[str, float]:
    values = dict(truth) if isinstance(truth, Mapping | pd.Series) else {}
    if not values or not all(map(is_number, values.values())):
        raise DataError(
            "The truth is not known. The generator must return (data, {'effect': ...}), or take "
            "numbers named effect or effect_sd."
        )
    return {str(name): float(value) for name, value in values.items()}
