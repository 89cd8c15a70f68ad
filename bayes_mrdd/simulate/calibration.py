"""Simulation-based calibration (Talts and others, 2018): is the computed posterior the true one?"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.multilevel.flexible_effects import SHAPE_PRIORS
from bayes_mrdd.results.checks import warn_of
from bayes_mrdd.results.posterior import diagnose, sampler_checks
from bayes_mrdd.results.style import BLUE, GREY, Figure, any_script, canvas, literal
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import Spec
from bayes_mrdd.sampling.settings import Settings, resolve_seed
from bayes_mrdd.simulate.engine.cluster import Cluster
from bayes_mrdd.simulate.engine.execution import Replicate, execute, replicate_seeds
from bayes_mrdd.simulate.engine.identity import key, library_key
from bayes_mrdd.simulate.engine.journal import Journal, Record
from bayes_mrdd.simulate.outcome import Outcome
from bayes_mrdd.storage.records import saved
from bayes_mrdd.study.base import Study
from bayes_mrdd.support.errors import DataError, check_count, warn
from bayes_mrdd.support.files import PathLike
from bayes_mrdd.support.lazy import plt
from bayes_mrdd.support.text import count

# Ranks among 99 draws take 100 values, which fall evenly into the bins.
_RANKS, _BINS = 100, 10
_LEAST_A_BIN = 5
_QUANTITIES = ("effect", "effect_sd", "logit_effect", "logit_effect_sd", "ate")
_OF_FLEXIBLE = ("share_negative", *SHAPE_PRIORS)


@saved("calibration", state="versions")
class Calibration(Outcome):
    """The outcome of `calibrate`.

    Attributes
    ----------
    ranks : pandas.DataFrame
        For each replicate's seed, how many of 99 posterior draws lie below the true value.
    failures : pandas.Series
        The error of each replicate that failed.
    warned : int
        How many replicates gave a warning. They are kept.
    """

    def __init__(
        self, ranks: pd.DataFrame, failures: pd.Series, warned: int, settings: dict[str, Any]
    ) -> None:
        super().__init__(settings)
        self.ranks, self.failures, self.warned = ranks, failures, warned
        notes = [f"{count(warned, 'replicate')} gave a warning."] if warned else []
        if len(failures):
            cause = f"most often with {failures.mode()[0]}"
            notes.insert(0, f"Left out {count(len(failures), 'failed replicate')}, {cause}")
        self.notes = tuple(notes)

    def summary(self) -> pd.DataFrame:
        """A chi-square test of uniform ranks in ten bins, which warns at the 1% level.

        Returns
        -------
        pandas.DataFrame
            For each quantity, the `replicates`, `chi_square`, `p` and `verdict`. It is "skipped"
            with under 50 replicates.
        """
        statistic, p = stats.chisquare(self._counts().to_numpy())
        verdict = np.where(p < 0.01, "warn", "pass")
        columns = {"replicates": len(self.ranks), "chi_square": statistic, "p": p}
        columns["verdict"] = verdict if len(self.ranks) >= _BINS * _LEAST_A_BIN else "skipped"
        return pd.DataFrame(columns, self.ranks.columns).rename_axis("quantity")

    def plot(self, axes: Any = None) -> Figure:
        """A histogram of ranks for each quantity. A U means intervals that are too narrow.

        Parameters
        ----------
        axes
            Axes to draw on, one for each quantity.
        """
        return rank_plot(self._counts(), _RANKS, axes)

    def _heading(self) -> str:
        return f"Calibration of {self.settings['model']}."

    def _cells(self) -> pd.DataFrame:
        return self.summary().round({"chi_square": 1, "p": 3}).astype(str)

    def _counts(self) -> pd.DataFrame:
        return (self.ranks * _BINS // _RANKS).apply(np.bincount, minlength=_BINS)


def calibrate(
    study: Study,
    name: str | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    family: str = "gaussian",
    site_effects: str = "normal",
    distort: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
    replicates: int | Iterable[int] = 200,
    seed: int = 0,
    draws: int = 500,
    folder: PathLike | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Calibration:
    """Draw parameters from the priors, simulate this design from them, fit, and rank the truth.

    If the model is computed correctly, the ranks are uniform. That says nothing of whether it suits
    the study's real outcomes, which serve only to scale the default priors.

    Parameters
    ----------
    study
        Its sites, scores, assignment and covariates are kept; its responses are simulated.
    name, priors, family, site_effects
        As in the study's `fit`.
    distort
        Changes each simulated frame before it is fitted, to see whether a fault would show.
    draws
        In each of two chains, which are thinned to 99 in all.
    replicates, seed, folder, workers, scheduler, progress
        As in `run`.
    """
    if not isinstance(study, Study) or not (distort is None or callable(distort)):
        raise DataError("calibrate takes a study, such as a SharpRD; distort must be a function.")
    assignment = study._assignment
    if name == "flexible" or assignment.arguments.get("order") == "smooth":
        raise DataError(
            "A smooth curve takes its prior from the outcome, so its ranks need not be uniform. "
            "Measure its coverage with simulate.run."
        )
    if assignment.calibrated:
        raise DataError(
            "With weights a fit is a pseudo-posterior, so its ranks need not be uniform. Measure "
            "its coverage with simulate.run."
        )
    name = "2pl" if name is None and "2pl" in study._MENU.models else name
    check_count("draws", draws, _RANKS // 2)
    model = study._choose(name, family, priors, site_effects=site_effects)
    frame = assignment.kept.frame().reset_index(drop=True)
    spec = model.spec
    if model.observations().unit == "site" and study.n > study.n_sites:
        raise DataError("'meta' models site estimates, so calibrate it on a SiteEstimates study.")
    # Simulated values are never missing codes, and the design stays as it was chosen.
    fixed = {"missing": None, "treatment": None, "bandwidth": getattr(study, "bandwidth", None)}
    arguments = {k: fixed.get(k, value) for k, value in assignment.arguments.items()}
    job = _Job(type(study), frame, arguments, spec, distort, draws)
    stem = key(library_key(), *vars(job).values())
    planned = [
        Replicate("calibration", number, own, {spec.name: f"{stem}-{own}"})
        for number, own in enumerate(replicate_seeds(replicates, seed, job.kind, spec.name, family))
    ]
    cluster, journal = Cluster(workers, scheduler), Journal(folder)
    execute(job, planned, journal, cluster, progress)
    records = {x.seed: journal.records[x.keys[spec.name]] for x in planned}
    ranks = {own: x["ranks"] for own, x in records.items() if "ranks" in x}
    errors = {own: x["error"] for own, x in records.items() if "error" in x}
    calibration = Calibration(
        pd.DataFrame.from_dict(ranks, orient="index").rename_axis("seed"),
        pd.Series(errors, name="error", dtype=object).rename_axis("seed"),
        sum(bool(x.get("warnings")) for x in records.values()),
        {"model": model.description, "study": study._describe(), "seed": int(seed)},
    )
    if len(calibration.failures):
        warn(calibration.notes[0])
    return calibration


@dataclass(frozen=True)
class _Job:
    kind: Any
    frame: pd.DataFrame
    arguments: Mapping[str, Any]
    spec: Spec
    distort: Callable[[pd.DataFrame], pd.DataFrame] | None
    draws: int

    def __call__(self, replicate: Replicate) -> Callable[[str], Record]:
        rng = np.random.default_rng(replicate.seed)
        model = self._model(self.kind(self.frame, **self.arguments))
        frame, truth = model.simulate_from_priors(rng)
        study = self.kind(self.distort(frame) if self.distort else frame, **self.arguments)

        def rank(name: str) -> Record:
            # Not `fit`, which would check these priors against the simulated data's defaults.
            settings = Settings(resolve_seed(rng), self.draws, 500, 2, 1, None, False)
            model = self._model(study)
            study._plan(model)  # For its warnings.
            idata = model.sample(settings)
            warn_of(sampler_checks(idata, diagnose(idata)))
            ranks = {}
            ranked = _QUANTITIES + (_OF_FLEXIBLE if model.is_flexible else ())
            for quantity in filter(truth.__contains__, ranked):
                true = np.ravel(truth[quantity])
                values = idata["posterior"][quantity].values.reshape(-1, len(true))
                thinned = values[np.arange(_RANKS - 1) * len(values) // (_RANKS - 1)]
                # A share can be exactly 0 or 1. Ties fall on either side at random.
                ties = rng.integers((thinned == true).sum(axis=0) + 1)
                for i, below in enumerate(((thinned < true).sum(axis=0) + ties).tolist()):
                    ranks[quantity if len(true) == 1 else f"{quantity}[{i}]"] = below
            return {"ranks": ranks}

        return rank

    def _model(self, study: Study) -> Model:
        spec = self.spec
        return study._choose(spec.name, spec.family, spec.priors, site_effects=spec.site_effects)


@any_script
def rank_plot(counts: pd.DataFrame, ranks: int, axes: Any) -> Figure:
    """`counts` has a row a bin and a column a quantity."""
    bins, columns = counts.shape
    if axes is None:
        size = (3.4 * columns, 2.8)
        axes = plt.subplots(1, columns, figsize=size, layout="constrained", sharey=True)[1]
    if np.size(axes) != columns:
        raise DataError(f"Give one Axes for each of the {columns} quantities.")
    edges = np.linspace(0, ranks, bins + 1)[:-1]
    for ax, (name, heights) in zip(np.ravel(axes), counts.items(), strict=True):
        figure, ax = canvas(ax)
        ax.axhspan(
            *stats.binom.interval(0.99, heights.sum(), 1 / bins), color=GREY, alpha=0.3, lw=0
        )
        ax.bar(edges, heights, ranks / bins, align="edge", color=BLUE, edgecolor="white", alpha=0.8)
        ax.set(xlabel=f"Rank of the true {literal(name)}", xlim=(0, ranks))
    np.ravel(axes)[0].set_ylabel("Replicates (99% band)")
    return figure
