"""The saved format: each kind of record that a file may hold, and its fields.

The quoted names are the format, and never change. If a class renames a field, write
``saved=current``. For any other change, raise `container.FORMAT`. A new field needs a default
that is right for older files.
"""

from bayes_mrdd.data.cells import Cells
from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import SiteProducts
from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.data.rows import RDLabels
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.designs.iv.reference.strength import AndersonRubin
from bayes_mrdd.designs.iv.reference.within_sites import OwnFits
from bayes_mrdd.designs.iv.results import IVContext, IVEstimate, IVFit
from bayes_mrdd.designs.latent.estimands import Assignment
from bayes_mrdd.designs.latent.measurement import Measurement
from bayes_mrdd.designs.latent.parameters import Parameters, State
from bayes_mrdd.designs.latent.reference.local_rd import LocalRD
from bayes_mrdd.designs.latent.reference.mhrm import Convergence, MarginalFit
from bayes_mrdd.designs.latent.results import LatentContext, LatentEstimate, LatentFit
from bayes_mrdd.designs.latent.rows import Outline
from bayes_mrdd.designs.trial.results import TrialEstimate, TrialFit
from bayes_mrdd.reference.intervals import ProfileInterval, QInterval, WaldInterval
from bayes_mrdd.reference.meta import Heterogeneity, MetaLikelihood
from bayes_mrdd.reference.mixed import MixedLikelihood
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.reference.wild import WildTest
from bayes_mrdd.results.base import Archive, Sample, SubgroupArchive
from bayes_mrdd.results.checks import Check
from bayes_mrdd.results.estimate import MixedEstimate
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.rd_figures import RDPicture
from bayes_mrdd.sampling.priors import Prior, Priors, Spec
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.simulate.calibration import Calibration
from bayes_mrdd.simulate.performance import Simulation
from bayes_mrdd.study.rowless.summaries import Summaries
from bayes_mrdd.study.rowless.tally import Tally

_RESULT = "notes settings versions _digest _pictures _design_doubts _outcome_sd "
_FIT = _RESULT + "_spec _sampler _predictive_checks _diagnostics _claims "
_LATENT = "_model_checks _score_check"
_POSTERIOR = "name estimator sample idata priors"

# Each record's class, the arguments that make it, and any state that is set afterwards.
RECORDS: dict[str, tuple] = {
    "anderson_rubin": (AndersonRubin, "data vcov jumps"),
    "archive": (Archive, "result rows"),
    "assignment": (Assignment, "n_items=top rule cutoffs shares site_sizes"),
    "calibration": (Calibration, "ranks failures warned settings", "versions"),
    "cells": (Cells, "sites blocks treated columns products"),
    "check": (Check, "name verdict message numbers label level serious"),
    "convergence": (
        Convergence,
        "converged identified imputations monte_carlo_error acceptance_rate",
    ),
    "estimate": (MixedEstimate, "name estimator sample solution interval", _RESULT),
    "fit": (Fit, _POSTERIOR, _FIT),
    "heterogeneity": (Heterogeneity, "q df p robust_p"),
    "instruments": (
        SiteInstruments,
        "products sites slopes covariates takeup takeup_unit moderators n_local clusters "
        "bends within",
    ),
    "iv_context": (IVContext, "data own first_stage assumptions anderson_rubin"),
    "iv_estimate": (
        IVEstimate,
        "name estimator sample context solutions interval reduced_forms robust",
        _RESULT,
    ),
    "iv_fit": (IVFit, f"{_POSTERIOR} context", _FIT),
    "latent_context": (LatentContext, "outline local widening"),
    "latent_estimate": (
        LatentEstimate,
        "estimator sample fit seed context name",
        _RESULT + _LATENT,
    ),
    "latent_fit": (LatentFit, f"{_POSTERIOR} context", _FIT + _LATENT),
    "latent_outline": (
        Outline,
        "items covariates parameter_names assignment scores counts span tops",
    ),
    "latent_parameters": (
        Parameters,
        "discrimination easiness site_ability_sd intercept between_slope within_slope ate "
        "effect_between_slope effect_within_slope intercept_sd residual_effect_sd correlation "
        "sigma covariate_slope score_effect tops",
    ),
    "latent_state": (State, "parameters site_ability site_intercept site_effect"),
    "local_rd": (LocalRD, "estimate se df bandwidth"),
    "marginal_fit": (
        MarginalFit,
        "parameters nudged states site_effect site_effect_se convergence",
    ),
    "measurement": (Measurement, "fit items n by_score deviance seed notes settings", "versions"),
    "meta_likelihood": (MetaLikelihood, "effects restricted"),
    "mixed_likelihood": (MixedLikelihood, "gram n_random df constant ml_products n_zero_mean"),
    "nested": (NestedProducts, "within counts means block site clustered flat"),
    "own_fits": (OwnFits, "jumps covariance size inflation"),
    "predictors": (Predictors, "values names"),
    "prior": (Prior, "family parameters support truncated"),
    "priors": (Priors, "by_name labels"),
    "products": (SiteProducts, "n mean gram"),
    "profile_interval": (ProfileInterval, "likelihood effect_sd step"),
    "q_interval": (QInterval, "effects refit"),
    "rd_labels": (RDLabels, "outcome running cutoff"),
    "rd_picture": (RDPicture, "bins lines"),
    "sample": (
        Sample,
        "description n sites moderators notes heterogeneity notable_sd outcome axes doubts "
        "clusters confounded no_robust_test",
    ),
    "sampler": (Settings, "seed draws tune chains cores target_accept progress"),
    "simulation": (Simulation, "replicates failures level settings", "versions"),
    "site_effects": (
        SiteEffects,
        "estimate variance shared_error sites moderators cluster_sd variance_df",
    ),
    "sites": (Sites, "codes labels"),
    "solution": (
        Solution,
        "coefficients covariance df site_effect site_se effect_sd boundary deviance aic others",
    ),
    "spec": (Spec, "name family priors"),
    "subgroups": (SubgroupArchive, "by archives notes models"),
    "summaries": (Summaries, "study design tally notes applied"),
    "tally": (Tally, "cells seen counts gaps reach scores doses"),
    "trial_estimate": (TrialEstimate, "name estimator sample solution interval estimand", _RESULT),
    "trial_fit": (TrialFit, _POSTERIOR, _FIT),
    "wald_interval": (WaldInterval, "likelihood effect_sd"),
    "wild_test": (WildTest, "q draws"),
}
