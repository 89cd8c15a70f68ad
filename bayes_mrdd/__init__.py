"""Bayesian analysis of programmes that run at many sites and assign by a cutoff or a lottery."""

from importlib.metadata import version as _version

from bayes_mrdd import datasets, power, simulate
from bayes_mrdd.checks.table import Checks
from bayes_mrdd.errors import DataError, MrddWarning
from bayes_mrdd.loading import load
from bayes_mrdd.reading.source import DataFile
from bayes_mrdd.results.compare import compare, compare_models
from bayes_mrdd.results.estimate import Estimate
from bayes_mrdd.results.export import export
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.studies.fuzzy_rd import FuzzyRD
from bayes_mrdd.studies.latent_rd import LatentRD
from bayes_mrdd.studies.measurement import measurement_model
from bayes_mrdd.studies.rowless.summaries import Summaries, combine, summarise
from bayes_mrdd.studies.sharp_rd import SharpRD
from bayes_mrdd.studies.site_estimates import SiteEstimates
from bayes_mrdd.studies.subgroups import by_subgroup
from bayes_mrdd.studies.trial import Trial
from bayes_mrdd.studies.trial_iv import TrialIV

__version__ = _version("bayes-mrdd")

__all__ = [
    "Checks",
    "DataError",
    "DataFile",
    "Estimate",
    "Fit",
    "FuzzyRD",
    "LatentRD",
    "MrddWarning",
    "SharpRD",
    "SiteEstimates",
    "Summaries",
    "Trial",
    "TrialIV",
    "by_subgroup",
    "combine",
    "compare",
    "compare_models",
    "datasets",
    "export",
    "load",
    "measurement_model",
    "power",
    "simulate",
    "summarise",
]
