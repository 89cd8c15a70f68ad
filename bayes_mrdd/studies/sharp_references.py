"""The frequentist estimators of a sharp RD."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from bayes_mrdd.errors import DataError
from bayes_mrdd.reference.auto import choose_model
from bayes_mrdd.reference.firc import fit_firc
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.llr import KERNELS, fit_llr
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.estimate import Estimate
from bayes_mrdd.results.mixed_estimate import MixedEstimate
from bayes_mrdd.studies import pooling
from bayes_mrdd.studies.base import with_notes

if TYPE_CHECKING:
    from bayes_mrdd.studies.sharp_rd import SharpRD

_FIRC_OPTIONS = {"method": ("reml", "ml"), "interval": tuple(INTERVALS)}
OPTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "auto": {"interval": ("q", "q_profile")},
    "llr": {"vcov": ("cr2", "cr1"), "kernel": tuple(KERNELS)},
    "firc1": _FIRC_OPTIONS,
    "firc2": _FIRC_OPTIONS,
    "firc3": _FIRC_OPTIONS,
    "meta": pooling.META_OPTIONS,
}


def estimate(study: "SharpRD", name: str, options: dict[str, str]) -> Estimate:
    if name == "llr":
        return _llr(study, **options)
    method, interval, notes = options.get("method", "reml"), options["interval"], []

    @cache
    def solve(name: str) -> Solution:
        return fit_firc(study._regression, study._n_random(name), method)

    def aic(name: str) -> float:
        return solve(name).aic or 0.0

    if name == "auto":
        name, reason = choose_model(study.n_sites, study.n, aic)
        method = "dl" if name == "meta" else method
        notes.append(f"The auto rule chose {name}, because {reason}.")
    sample = with_notes(study._sample(name), *notes)
    if name == "meta":
        return pooling.meta_estimate(study._site_lines, sample, method, interval)
    if study._regression.arms and interval not in ("q", "q_profile"):
        raise DataError("With separate_variances=True, interval must be 'q' or 'q_profile'.")
    estimator = pooling.describe_estimator(name, study._MODELS[name], method, interval)
    limits = make_interval(interval, solve(name), study._raw_effects(name)[0])
    return MixedEstimate(name, estimator, sample, solve(name), limits)


def _llr(study: "SharpRD", vcov: str, kernel: str) -> Estimate:
    regression, weighted = study._regression, kernel != "uniform"
    if weighted:
        if math.inf in study.bandwidth:
            raise DataError(f"kernel={kernel!r} needs a finite bandwidth.")
        x = study._rows.x
        distance = np.abs(x) / np.where(x < 0, *study.bandwidth)
        regression = study._rows.regression(KERNELS[kernel](distance))
    estimator = (
        f"llr by least squares: fixed site intercepts, one effect for all sites, {kernel} "
        f"kernel. Standard errors: {vcov.upper()}, clustered by site"
    )
    solution = fit_llr(regression, vcov, weighted)
    return MixedEstimate("llr", estimator, study._sample("llr"), solution, None)
