"""What every study can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from bayes_mrdd.data.kept import NO_ROWS, Kept
from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.data.roster import Roster
from bayes_mrdd.data.sites import MOST_LOST
from bayes_mrdd.reference.meta import q_test
from bayes_mrdd.reference.sandwich import FEW_SITES
from bayes_mrdd.results.base import Sample, Source
from bayes_mrdd.results.checks import Check, Checks, Remedies, skipped
from bayes_mrdd.results.estimate import Estimate
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.predictive import predictive_tree
from bayes_mrdd.sampling.priors import FAMILIES, Priors
from bayes_mrdd.sampling.settings import Seed, Settings, available_cores, resolve_seed
from bayes_mrdd.study.arguments import Arguments
from bayes_mrdd.study.checks import cluster_count, site_count
from bayes_mrdd.study.remarks import too_alike
from bayes_mrdd.study.robust import Robust, hold_against
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import (
    DataError,
    Notes,
    check_choice,
    check_count,
    check_flag,
    listening,
    needs_sites,
    warn,
)
from bayes_mrdd.support.text import blocks, bullets, count, paragraph, sizes

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_mrdd.sampling.model import Model

Reference = TypeVar("Reference", bound=Callable[..., Estimate])
FitT = TypeVar("FitT", bound=Fit)
# A Q test's p above this shows sites that agree better than chance.
_TOO_ALIKE = 0.95
FROM_THE_OUTCOME = (
    "A smooth curve takes its prior from the outcome, so its ranks need not be uniform. Measure "
    "its coverage with simulate.run."
)


class Study(ABC, Generic[FitT]):
    """Checked data and a design.

    Attributes
    ----------
    n, n_sites : int
        The rows and sites that were kept. A study without sites counts as one.
    n_clusters : int
        The clusters that were kept, or 0 if none were named.
    notes : tuple of str
        What was dropped or looks odd, with counts and site names.
    """

    # The Bayesian models in words, the default first.
    _MODELS: ClassVar[Mapping[str, str]]
    # Without sites, the one model, "pooled", in words; or nothing if the others serve.
    _POOLED: ClassVar[str] = ""
    _FAMILIES: ClassVar[tuple[str, ...]] = ("gaussian",)
    _DRAWS: ClassVar[int] = 1000
    n: int
    n_sites: int
    notes: tuple[str, ...]
    reference: Callable[..., Estimate]
    _arguments: Arguments
    _kept: Kept
    _notes: Notes

    @property
    def n_clusters(self) -> int:
        clusters = getattr(self._kept.selected, "clusters", None)
        return len(clusters.labels) if clusters else 0

    def priors(self, name: str | None = None, *, family: str = "gaussian") -> Priors:
        """The default priors of a model, with their numbers, in the outcome's units.

        Parameters
        ----------
        name, family
            As in `fit`.
        """
        return self._choose(name, family, None).priors

    def model(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        explicit: bool = False,
    ) -> "pm.Model":
        """A PyMC model, to inspect, draw or extend. Pass it back as ``fit(model=...)``.

        Parameters
        ----------
        name, priors, family
            As in `fit`.
        explicit
            False gives the model that `fit` samples, with the sites' own parameters integrated
            out. True gives the same posterior with every row and site in the open: `pm.Data` for
            the predictors, `site_effect[site]` and an observed `outcome[row]`.
        """
        check_flag("explicit", explicit)
        model = self._choose(name, family, priors)
        return model.explicit() if explicit else model.fast()

    def rows(self) -> pd.DataFrame:
        """The rows that were kept, as the models see them, under the data's own index.

        Returns
        -------
        pandas.DataFrame
            `outcome` and `assigned`; where they apply, a categorical `site`, `block` and `cluster`,
            `score` (less the cutoff) and `takeup` (or `takeup_1` and so on); then a column for each
            covariate, centred moderator and item.
        """
        return self._kept.as_modelled()

    def checks(self) -> Checks:
        """Checks of the design, which need no model. Each test warns at the 1% level."""
        rowless = [] if self._kept.has_rows else [skipped("design", NO_ROWS)]
        counts = [site_count(self.n_sites)] if self._has_sites else []
        counts += [cluster_count(self._rows)] if self.n_clusters else []
        return Checks([*counts, *rowless, *self._design_checks(False)])

    def prior_predictive(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        draws: int = 200,
        seed: Seed = None,
        progress: bool = True,
    ) -> "xr.DataTree":
        """Data sets that the priors alone would make, in this design. The arguments are `fit`'s.

        A fixed intercept has a flat prior, so each site keeps its observed mean.

        Returns
        -------
        xarray.DataTree
            The groups `prior`, `prior_predictive` and `observed_data`, for ArviZ.
        """
        check_count("draws", draws, 1)
        model = self._choose(name, family, priors)
        rng = model.random_stream(resolve_seed(seed), 2)
        return predictive_tree(
            "prior", model.draw_priors(draws, rng), model.law(), True, rng, progress
        )

    def fit(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        seed: Seed = None,
        draws: int | None = None,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        progress: bool = True,
        model: "pm.Model | None" = None,
        predictive: bool = False,
        log_likelihood: bool | str = False,
    ) -> FitT:
        """Sample a Bayesian model.

        Parameters
        ----------
        name
            The model; the class's docstring lists them, the default first.
        priors
            PreliZ distributions or PyMC's `.dist()`, in the outcome's units, to replace some.
            A short second run, with the defaults, then shows whether they overrule the data.
        family
            The outcome's distribution: "gaussian"; or for `SharpRD` and `Trial`, "bernoulli"
            (logit), "student_t", or "two_part" for zeros and a long right tail. For `LatentRD`,
            "bernoulli" is a weighted linear probability model, and not a logit.
        seed
            An int or a NumPy Generator, to make the fit repeatable.
        draws, tune
            Draws to keep, and warm-up steps, in each chain. By default 1,000 draws are kept:
            2,000 in an IV model, and 4,000 in a Gaussian model of under 10 sites.
        chains, cores
            The number of chains, and how many run at once; by default one a processor.
        target_accept
            NUTS's target acceptance rate. By default it is 0.8, and a run with divergences is
            replaced by one at 0.99.
        progress
            Whether to show progress on standard error.
        model
            A PyMC model to sample instead, which must name `effect`. `effect_sd`, `site_effect` and
            `outcome` are used if it has them. `name` then picks its sites and its reference.
        predictive, log_likelihood
            Whether to add those groups to `idata`, for every draw. The first brings `prior` too,
            and the second `log_prior`. The log likelihood is by row, or give "site".

        Warns
        -----
        MrddWarning
            If R-hat is above 1.01, an effective sample size is under 400, a transition diverged,
            under 10 sites inform the effect, the model claims variation or precision that the
            design alone does not support, your priors overrule the data, or an RD's lines miss a
            bend that matters. The first three are a `SamplerWarning`.
        """
        chosen = self._choose(name, family, priors, model)
        check_flag("predictive", predictive)
        if not isinstance(log_likelihood, bool):
            check_choice("log_likelihood", log_likelihood, ["row", "site"])
        if predictive or log_likelihood:
            chosen.law()  # If it cannot be had, say so before the long work.
        cores = available_cores() if cores is None else cores
        draws = self._default_draws(family) if draws is None else draws
        settings = Settings(resolve_seed(seed), draws, tune, chains, cores, target_accept, progress)
        with listening() as doubts:
            fit = self._fit(chosen, settings)
        source = self._source(chosen, settings)
        fit._claims = fit._check_own_priors(chosen)
        if robust := self._robust(bool(fit._sample.moderators)):
            fit._claims += hold_against(fit, chosen, robust, source.remedies)
        fit._claims += self._shape_checks if model is None else ()
        options = {"name": chosen.name, "family": family, **vars(settings)}
        fit._attach(source, self._settings(options), doubts)
        if predictive or log_likelihood:
            try:
                fit._add_groups(predictive, log_likelihood)
            except DataError as error:
                fit.notes += (doubt := f"idata lacks a group that was asked for. {error}",)
                warn(doubt)
        return fit

    def __repr__(self) -> str:
        return blocks(paragraph(self._describe()), bullets("Notes", self.notes))

    def _repr_html_(self) -> str:
        return html.block(html.paragraph(self._describe()), html.bullets("Notes", self.notes))

    def _default_draws(self, family: str) -> int:
        # Few sites give the effect long tails, which a chain visits seldom.
        units = self.n_sites if self._has_sites else self.n_clusters or self.n
        return 4000 if units < FEW_SITES and family == "gaussian" else self._DRAWS

    @property
    def _has_sites(self) -> bool:
        return self.n_sites > 1

    @property
    def _confounded(self) -> bool:
        return bool(self.n_clusters and self._rows.confounded)

    def _sizes(self, n: pd.Series | None = None) -> str:
        """Of the study, or of the sites whose sizes are `n`."""
        if n is None or len(n) == self.n_sites:
            return sizes(self.n, self.n_sites, self.n_clusters)
        return sizes(n.sum(), len(n))

    @property
    def _rows(self) -> Any:
        return self._kept.rows

    @property
    def _outcome(self) -> str:
        return self._arguments["outcome"]

    def _fit(self, model: "Model", settings: Settings) -> FitT:
        return cast(FitT, Fit._of(model, self._sample(model.name), settings))

    def _choose(
        self, name: str | None, family: str, priors: Mapping[str, Any] | None, model: Any = None
    ) -> "Model":
        check_choice(f"family for {type(self).__name__}", family, self._FAMILIES)
        models = self._MODELS if self._has_sites or not self._POOLED else {"pooled": self._POOLED}
        name = next(iter(models)) if name is None else name
        if isinstance(name, str) and name in self._MODELS.keys() - models.keys():
            raise needs_sites(f"The model {name!r}", "Leave out the name, to fit one effect.")
        check_choice("The model's name", name, models)
        intercepts = "" if name == "pooled" else ", with random intercepts"
        words = FAMILIES[family].format(intercepts=intercepts) or models[name]
        shocks = "; a shock for each cluster" if self.n_clusters and not self._confounded else ""
        if site_noise := self._arguments.get("separate_variances") == "site":
            if family != "gaussian" or name == "meta":
                raise DataError(
                    "separate_variances='site' is for the Gaussian models of rows. For "
                    f"{name if name == 'meta' else family!r}, make the study without it."
                )
            shocks += "; a partly pooled residual variance for each site"
        own = replace(
            self._model(name, family),
            name=name,
            family=family,
            description=f"Bayesian {name}: {words}{shocks}",
            outcome=self._outcome,
            site_noise=site_noise,
            kept=self._kept,
            own_priors=priors,
        )
        if model is None:
            return own
        from bayes_mrdd.sampling.users_model import UsersModel

        return UsersModel.of(model, own)

    def _source(self, model: "Model | None" = None, settings: Settings | None = None) -> Source:
        reference = self._reference_for(model.name, settings) if model and settings else {}
        remedies = self._remedies(model) if model and self._kept.has_rows else Remedies()
        estimate = partial(self.reference, **reference)
        return Source(
            self._kept,
            self.checks,
            model,
            estimate,
            self._design_doubts,
            remedies,
            self._outcome_sd,
        )

    def _roster(self) -> Roster | None:
        """None in a design whose rows are not people."""
        return None

    def _outcome_sd(self) -> float | None:
        roster = self._roster() if self._kept.has_rows else None
        return roster.outcome_sd() if roster else None

    def _design_doubts(self) -> tuple[str, ...]:
        return self._doubts

    @cached_property
    def _doubts(self) -> tuple[str, ...]:
        with listening(alone=True):
            serious = [check.message for check in self._design_checks(True) if check.serious]
        return (*self._notes.doubts, *serious)

    @cached_property
    def _shape_checks(self) -> tuple[Check, ...]:
        """Those of the design's checks that every fit of the library's own models is held to."""
        return ()

    def _robust(self, moderated: bool = True) -> Robust | None:
        """None in a design that has no such test."""
        return None

    def _to_calibrate(self, name: str | None) -> str | None:
        """The model's name, if its priors do not follow the outcome's shape."""
        if self._arguments.get("order") == "smooth":
            raise DataError(FROM_THE_OUTCOME)
        return name

    def _remedies(self, model: "Model") -> Remedies:
        return Remedies()

    def _settings(self, options: dict[str, Any]) -> dict[str, Any]:
        return {
            "study": type(self).__name__,
            "arguments": dict(self._arguments),
            "options": options,
        }

    def _design_checks(self, quick: bool) -> list[Check]:
        return []

    def _reference_for(self, name: str, settings: Settings) -> dict[str, Any]:
        """The arguments of the frequentist estimate to show beside a fit."""
        return {"name": name, "method": "reml"}

    @abstractmethod
    def _model(self, name: str, family: str) -> "Model":
        """Its module loads the sampler, and so is imported only here."""

    @abstractmethod
    def _describe(self) -> str: ...

    @abstractmethod
    def _sample(self, name: str) -> Sample: ...

    def _sampled(
        self,
        description: str,
        n: pd.Series,
        effects: SiteEffects | None,
        notes: list[str],
        **more: Any,
    ) -> Sample:
        """`n` has the size of each site that is used, and `effects` any raw estimates."""
        sites = pd.DataFrame({"n": n, "raw": np.nan, "raw_se": np.nan})
        if effects is not None:
            raw = pd.DataFrame(np.c_[effects.estimate, effects.se], effects.sites)
            sites[["raw", "raw_se"]] = raw.reindex(n.index).to_numpy()
        robust, test = self._robust(bool(more["moderators"])), None
        if effects and not self._confounded:
            test = q_test(effects, robust.p if robust else math.nan)
        if test and test.p > _TOO_ALIKE and "cutoff" not in self._arguments:
            notes = [*notes, too_alike(test, self._arguments.get("block", "") is None)]
        if n.fillna(1).sum() < (1 - MOST_LOST) * self.n:
            warn(
                f"This estimator uses {n.sum():,} of the study's {count(self.n, 'row')}. It leaves "
                "out the sites that cannot give an estimate of their own, and the notes name them."
            )
        if robust and self._has_sites:
            sites, notes = robust.beside(sites), [*notes, *robust.notes()]
            more["no_robust_test"] = robust.why_not
        nesting = {"clusters": self.n_clusters, "confounded": self._confounded}
        known: Any = {"heterogeneity": test, "outcome": self._outcome} | nesting | more
        return Sample(
            description, int(n.fillna(1).sum()), sites, notes=(*self.notes, *notes), **known
        )


def remembers_study(reference: Reference) -> Reference:
    """Let an estimate know its study, its options and the warnings that came with it."""

    @wraps(reference)
    def remembering(study: Any, *arguments: Any, **options: Any) -> Estimate:
        with listening() as doubts:
            estimate = reference(study, *arguments, **options)
        seed = {"seed": estimate.seed} if hasattr(estimate, "seed") else {}
        name = next(iter(arguments), estimate.name)
        estimate._attach(
            study._source(), study._settings({"name": name, **options, **seed}), doubts
        )
        return estimate

    return cast(Reference, remembering)
