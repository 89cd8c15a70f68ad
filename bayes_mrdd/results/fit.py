"""A posterior, and the ways to question it. Checks are computed when they are asked for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.reference.sandwich import FEW_SITES
from bayes_mrdd.results import brief, leave_out, own_priors, posterior
from bayes_mrdd.results.base import Result, saved_result
from bayes_mrdd.results.checks import (
    ALPHA,
    Check,
    Checks,
    at_any_level,
    labelled,
    skipped,
    testing_at,
)
from bayes_mrdd.results.impact import ClassicalTest
from bayes_mrdd.results.moderation import OF_PEOPLE, Moderation, moderation_of
from bayes_mrdd.results.predictions import Predictions
from bayes_mrdd.results.provenance import Archive, Origin, StudyFacts
from bayes_mrdd.results.site_questions import SiteQuestions
from bayes_mrdd.sampling.compat import let_arviz_read_trees
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import Priors, Spec
from bayes_mrdd.sampling.settings import Seed, Settings
from bayes_mrdd.support import errors
from bayes_mrdd.support.errors import DataError, NeedsRows, warn
from bayes_mrdd.support.lazy import xr
from bayes_mrdd.support.text import listing, number

_SD_PRIORS = ("effect_sd", "logit_effect_sd", "amount::log_effect_sd", "residual_effect_sd")
_GROUPS_WITHOUT_ROWS = ("posterior", "sample_stats", "prior", "log_prior")
_CONFOUNDED = "This design cannot tell the cross-site SD from the clusters'; see combined_sd."
OWN_PRIORS = ". Your priors: "
# Worked out when first needed, and then saved.
FIT_STATE = "_predictive_checks _diagnostics"


@saved_result("fit", FIT_STATE)
class Fit(SiteQuestions, Result):
    """A posterior, from a study's `fit`.

    Attributes
    ----------
    idata : xarray.DataTree
        The draws, for ArviZ. The summary's rows are variables of the same names.
    priors : Priors
        The priors that were used.
    seed : int
        Repeats this fit when passed to `fit` with the same settings.
    plot : Plots
        Figures of this fit.
    """

    def __init__(
        self,
        name: str,
        estimator: str,
        facts: StudyFacts,
        idata: "xr.DataTree",
        priors: Priors,
        spec: Spec,
        sampler: Settings,
        claims: tuple[Check, ...] = (),
        context: Any = None,
        origin: Origin | None = None,
    ) -> None:
        super().__init__(name, estimator, facts, origin)
        self.idata, self.priors, self.seed = idata, priors, int(idata["posterior"].attrs["seed"])
        self._spec, self._sampler, self._claims, self._context = spec, sampler, claims, context

    def __getstate__(self) -> dict[str, Any]:
        # A user's model compiles functions into this, and it is quickly made again.
        return {name: x for name, x in vars(self).items() if name != "_predictions"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # This process may not have made a fit of its own.
        let_arviz_read_trees()
        vars(self).update(state)

    def checks(self, level: float = ALPHA) -> Checks:
        """Checks of the claims against the design, of the sampler, and of the predictions.

        Parameters
        ----------
        level
            The significance level at which each predictive check warns. The others were settled
            when the model was fitted.
        """
        with testing_at(level):
            try:
                predictive = self._predictive_checks
            except DataError as cause:
                predictive = [skipped("predictive", str(cause))]
        return labelled([*self._first_checks(), *predictive], self._facts.labels)

    def posterior_predictive(
        self, draws: int = 200, *, new_sites: bool = False, seed: Seed = None
    ) -> "xr.DataTree":
        """Data sets that the fitted model would make, in the same design.

        Parameters
        ----------
        draws
            About how many, from evenly spaced draws of the posterior.
        new_sites
            Whether to draw the sites' effects and slopes afresh. Fixed intercepts are kept.
        seed
            By default, the fit's.

        Returns
        -------
        xarray.DataTree
            The groups `posterior_predictive`, `observed_data` and `posterior`, for ArviZ.
            Variables have the names of the user's columns, and rows keep their order.
        """
        errors.check_flag("new_sites", new_sites)
        return self._predictions.replicates(draws, new_sites, seed)

    def log_likelihood(self, by: str = "site", draws: int | None = None) -> "xr.DataTree":
        """The pointwise log likelihood, for ArviZ's `loo` and `compare`.

        Parameters
        ----------
        by
            "site" asks how well the model predicts a new site, and "row" a new person in a known
            site. Where intercepts are fixed, a site is predicted up to its intercept.
        draws
            By default all of them by site, and 2,000 by row.
        """
        errors.check_choice("by", by, ["site", "row"])
        return self._predictions.log_likelihood(by, draws)

    def loo(self, by: str = "site", draws: int | None = None) -> Any:
        """ArviZ's estimate of the log score with each site or row left out (Vehtari et al. 2017).

        The arguments are those of `log_likelihood`.

        Warns
        -----
        MrddWarning
            If a Pareto k is high, so that the estimate for that site or row is unreliable.
        """
        return leave_out.loo(self.log_likelihood(by, draws), by, self._sampler.progress)

    def influence(self) -> pd.DataFrame:
        """The posterior means of `effect` and `effect_sd` with each site left out.

        Returns
        -------
        pandas.DataFrame
            One row a site, with each mean, its `_shift` in posterior SDs, and `pareto_k`. The
            draws are reweighted and not made again, which is rough where k is above 0.7.
        """
        self._facts.require_sites("Leaving out a site")
        names = [name for name in ("effect", "effect_sd") if name in self.idata["posterior"]]
        table = leave_out.influence(self._predictions.by_site, posterior.scalars(self.idata, names))
        return table.set_axis(self._facts.sites.index)

    def prior_sensitivity(self, priors: Mapping[str, Any] | None = None) -> Check:
        """Fit again with other priors on the cross-site SD.

        Parameters
        ----------
        priors
            PreliZ distributions by label. By default, this fit's at half and twice its scale.

        Returns
        -------
        Check
            It warns if `effect_sd`, or its upper limit, moves by over half of its posterior SD; and
            if priors of your own overrule the data.
        """
        if self._is_users:
            return skipped("prior_sensitivity", "Change the prior in your model, and fit it again.")
        for check in self._claims:
            if (check.name, check.verdict) == ("priors", "warn") and priors is None:
                return replace(check, name="prior_sensitivity")
        own = self._spec.priors
        name = next((name for name in _SD_PRIORS if name in own), None)
        if self._facts.confounded:
            return skipped("prior_sensitivity", _CONFOUNDED)
        if name is None:
            return skipped("prior_sensitivity", "This model has no prior on a cross-site SD.")
        if not isinstance(priors, Mapping | None) or priors == {} or "as fitted" in (priors or {}):
            raise DataError("priors must be a dict, such as {'tight': preliz.HalfNormal(0.1)}.")
        tried = priors or own_priors.rescaled(own[name])
        changed = {label: own.replace({name: prior}) for label, prior in tried.items()}
        models = {label: replace(self._model, own_priors=x) for label, x in changed.items()}
        outcome = self._facts.outcome_label or "the estimates"
        return own_priors.prior_sensitivity(self.summary(), models, self._sampler, outcome)

    def prob_effect_above(self, size: float = 0) -> float:
        """The posterior probability that the mean effect exceeds `size`, in the outcome's units."""
        errors.check_range("size", size, -math.inf)
        return float((self._draws("effect") > size).mean())

    def prob_effect_sd_above(self, size: float) -> float:
        """The posterior probability that the cross-site SD exceeds `size`.

        Parameters
        ----------
        size
            A cross-site SD that would matter, in the outcome's units.
        """
        return self._share_above(self._draws("effect_sd"), size)

    @staticmethod
    def _share_above(draws: np.ndarray, size: float) -> float:
        if not (errors.is_number(size) and size > 0):
            raise DataError(f"size must be a positive number, not {size!r}.")
        return float((draws > size).mean())

    @property
    def _model(self) -> Model:
        if self._source.model is None:
            raise NeedsRows(
                "This needs your PyMC model, which no file holds. Pass it to load as model=."
            )
        return self._source.model

    @property
    def _short_estimator(self) -> str:
        if self._is_users:
            return "Your own PyMC model"
        family = "" if self._spec.family == "gaussian" else f", {self._spec.family}"
        family += ", flexible site effects" if self._spec.site_effects == "flexible" else ""
        own = "".join(self.estimator.partition(OWN_PRIORS)[1:])
        return f"{super()._short_estimator}{family}{own}"

    @property
    def _is_users(self) -> bool:
        return self.name != self._spec.name

    @cached_property
    def _predictions(self) -> Predictions:
        return Predictions(self._model, self.idata, self._sampler.progress)

    @at_any_level
    def _predictive_checks(self) -> list[Check]:
        score = self._facts.axes.running if self._facts.axes else "score"
        return self._predictions.checks(score, self._source.remedies)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return posterior.diagnose(self.idata)

    def _archive(self, rows: bool) -> Archive:
        archive = super()._archive(rows)
        if not rows and posterior.BY_PERSON & set(self.idata["posterior"].dims):
            warn("The model has variables for each person, and the file holds their draws.")
        added = [name for name in self.idata.children if name not in _GROUPS_WITHOUT_ROWS]
        if added and not rows:
            warn(f"Left out {listing(added)} of idata, which may hold rows. rows=True saves them.")
            archive.result.idata = self.idata.drop_nodes(added)
        return archive

    def _test_classically(self) -> ClassicalTest:
        origin = self._source
        try:
            with errors.listening(alone=True):
                return origin.study.reference(**origin.counterpart)._classical_test
        except (DataError, np.linalg.LinAlgError) as cause:
            return ClassicalTest((math.nan,), f"no estimator. {cause}".removesuffix("."))

    def _first_checks(self) -> list[Check]:
        return [*self._claims, *self._computation_checks()]

    def _computation_checks(self) -> list[Check]:
        return posterior.sampler_checks(self.idata, self._diagnostics)

    def _summary(self, level: float) -> pd.DataFrame:
        table = posterior.summarise(self.idata, level).join(self._diagnostics)
        return table.rename(lambda name: name.replace(f"{OF_PEOPLE}[", "moderator_effect[", 1))

    @property
    def _moderation(self) -> Moderation:
        return moderation_of(self.idata, self._facts)

    def _of_people(self) -> list[str]:
        return super()._of_people() if OF_PEOPLE in self.idata["posterior"] else []

    @staticmethod
    def _add_estimands(idata: "xr.DataTree", context: Any) -> None:
        """Add any that follow from the draws of the study's model, or of a user's like it."""

    @staticmethod
    def _by_arm(
        idata: "xr.DataTree", facts: StudyFacts, context: Any
    ) -> dict[str, tuple["xr.DataTree", StudyFacts]]:
        """The draws and the facts of each arm against the control. A sole arm has no name."""
        return {"": (idata, facts)}

    def _with_draws(
        self, draws: "xr.Dataset", facts: StudyFacts, priors: Priors | None = None
    ) -> "Fit":
        """A plain fit of one arm or one kind of take-up."""
        idata, priors = xr.DataTree.from_dict({"posterior": draws}), priors or Priors({})
        part = Fit(self.name, self.estimator, facts, idata, priors, self._spec, self._sampler)
        part._diagnostics = pd.DataFrame()
        return part

    def _lead(self, summary: pd.DataFrame, level: float) -> list[str]:
        few = self.n_sites < FEW_SITES and {"fp_site", "effect_sd"} <= {*self.idata["posterior"]}
        return [brief.on_own_sites(summary, level, self.n_sites)] if few else []

    def _site_effects(self, level: float) -> pd.DataFrame:
        return posterior.describe_draws(self._draws("site_effect"), level)

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        caveat = [self._sd_caveat()] if "effect_sd" in summary.index else []
        return super()._meaning(summary, level) + caveat

    @staticmethod
    def _tested_sds(idata: "xr.DataTree", context: Any) -> np.ndarray:
        """Draws of the cross-site SD that the robust test is a test of."""
        return idata["posterior"]["effect_sd"].values

    def _sd_caveat(self) -> str:
        size, in_words = self._facts.notable_sd
        probability = self._share_above(self._tested_sds(self.idata, self._context), size)
        shown = f"{probability:.2f}".replace("1.00", "over 0.99").replace("0.00", "under 0.01")
        return (
            "A posterior interval for an SD never contains 0, so it is no test of variation. Under "
            f"this model, the probability that the SD{self._tested_where} exceeds {number(size)}, "
            f"{in_words}, is {shown}."
        )

    def _draws(self, name: str) -> np.ndarray:
        if name == "effect_sd":
            self._facts.require_sites("The cross-site SD")
            if self._facts.confounded:
                raise DataError(_CONFOUNDED)
        if name not in self.idata["posterior"]:
            raise DataError(f"The model {self.name!r} has no {name}, which this needs.")
        return self.idata["posterior"][name].values
