"""What every study can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar, cast

import pandas as pd

from bayes_mrdd.results.checks import ALPHA, Check, Checks, labelled, testing_at, warn_of
from bayes_mrdd.results.estimate import Estimate, Pending
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.provenance import Origin, StudyFacts
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.predictive import predictive_tree
from bayes_mrdd.sampling.priors import Priors
from bayes_mrdd.sampling.settings import Seed, Settings, available_cores, resolve_seed
from bayes_mrdd.study.assignment import Assignment
from bayes_mrdd.study.fitting import Plan, make_fit
from bayes_mrdd.study.menu import Menu
from bayes_mrdd.study.remedies import remedies_for
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import check_choice, check_count, check_flag, listening
from bayes_mrdd.support.lazy import xr
from bayes_mrdd.support.text import blocks, bullets, paragraph

FitT = TypeVar("FitT", bound=Fit)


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

    _MENU: ClassVar[Menu]
    reference: Callable[..., Estimate]

    def __init__(self, assignment: Assignment) -> None:
        self._assignment, self.notes = assignment, tuple(assignment.notes)
        self.n = assignment.n
        self.n_sites = len(assignment.sizes)
        self.n_clusters = assignment.n_clusters

    def priors(
        self, name: str | None = None, *, family: str = "gaussian", site_effects: str = "normal"
    ) -> Priors:
        """The default priors of a model, with their numbers, in the outcome's units.

        Parameters
        ----------
        name, family, site_effects
            As in `fit`.
        """
        return self._choose(name, family, None, site_effects=site_effects).priors

    def model(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        site_effects: str = "normal",
        explicit: bool = False,
    ) -> "pm.Model":
        """A PyMC model, to inspect, draw or extend. Pass it back as ``fit(model=...)``.

        Parameters
        ----------
        name, priors, family, site_effects
            As in `fit`.
        explicit
            False gives the model that `fit` samples, with the sites' own parameters integrated
            out. True gives the same posterior with every row and site in the open: `pm.Data` for
            the predictors, `site_effect[site]` and an observed `outcome[row]`.
        """
        check_flag("explicit", explicit)
        model = self._choose(name, family, priors, site_effects=site_effects)
        return model.explicit() if explicit else model.fast()

    def rows(self) -> pd.DataFrame:
        """The rows that were kept, as the models see them, under the data's own index.

        Returns
        -------
        pandas.DataFrame
            `outcome` and `assigned`; where they apply, a categorical `site`, `block` and `cluster`,
            any `weight`, `score` (less the cutoff), a smooth RD's `scaled_score`, and `takeup`
            (or `takeup_1` and so on); then a column for each covariate, centred moderator and
            item.
        """
        return self._assignment.kept.as_modelled()

    def checks(self, level: float = ALPHA) -> Checks:
        """Checks of the design, which need no model.

        Parameters
        ----------
        level
            The significance level at which each test warns, such as 0.05.
        """
        with testing_at(level):
            found = [*self._assignment.checks(), *self._own_checks()]
        return labelled(found, self._assignment.labels)

    def prior_predictive(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        site_effects: str = "normal",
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
        model = self._choose(name, family, priors, site_effects=site_effects)
        rng = model.random_stream(resolve_seed(seed), 2)
        drawn = model.draw_priors(draws, rng)
        return predictive_tree("prior", drawn, model.observations(), True, rng, progress)

    def fit(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        site_effects: str = "normal",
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
            (logit), "student_t", or "two_part" for zeros and a long right tail. For `LatentRD`
            and "extrapolation", "bernoulli" is a weighted linear probability model.
        site_effects
            Their distribution: "normal"; or for `SharpRD`, `Trial` and `SiteEstimates`, "flexible",
            which may be skewed or heavy-tailed, and may depend on the sites' precision.
        seed
            An int or a NumPy Generator, to make the fit repeatable.
        draws, tune
            Draws to keep, and warm-up steps, in each chain. By default 1,000 draws are kept:
            2,000 in an IV model or the flexible latent RD, and 4,000 in a Gaussian model of under
            10 sites.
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
            design alone does not support, the sites' effects are not normal or go with their
            precision, your priors overrule the data, or a local linear RD misses curvature that
            matters. The first three are a `SamplerWarning`.
        """
        chosen = self._choose(name, family, priors, model, site_effects)
        check_flag("predictive", predictive)
        if not isinstance(log_likelihood, bool):
            check_choice("log_likelihood", log_likelihood, ["row", "site"])
        if predictive or log_likelihood:
            chosen.observations()  # If it cannot be had, say so before the long work.
        cores = available_cores() if cores is None else cores
        if draws is None:
            draws = self._MENU.default_draws(chosen.name, family, self._assignment_of(chosen.name))
        settings = Settings(resolve_seed(seed), draws, tune, chains, cores, target_accept, progress)
        options = {"name": chosen.name, "family": family, "site_effects": site_effects}
        origin = self._origin(options | vars(settings), chosen)
        fit = make_fit(self._plan, origin, chosen, settings, predictive, log_likelihood)
        return cast(FitT, fit)

    def __repr__(self) -> str:
        return blocks(paragraph(self._describe()), bullets("Notes", self.notes))

    def _repr_html_(self) -> str:
        return html.block(html.paragraph(self._describe()), html.bullets("Notes", self.notes))

    def _choose(
        self,
        name: str | None,
        family: str,
        priors: Mapping[str, Any] | None,
        model: Any = None,
        site_effects: str = "normal",
    ) -> Model:
        name = self._name_of(model) if name is None and model is not None else name
        assignment = self._assignment_of(name)
        name, description = self._MENU.pick(name, family, site_effects, assignment)
        own = replace(
            self._model(name, family),
            name=name,
            family=family,
            site_effects=site_effects,
            description=description,
            outcome=assignment.outcome,
            site_noise=assignment.site_noise,
            kept=assignment.kept,
            own_priors=priors,
        )
        if model is None:
            return own
        from bayes_mrdd.sampling.users_model import UsersModel

        return UsersModel.of(model, own)

    def _estimate(self, name: str, **options: Any) -> Estimate:
        with listening() as warnings:
            pending = self._solve(name, **options)
        given = {option: value for option, value in options.items() if value is not None}
        estimate = pending(origin=self._origin({"name": name, **given}, warnings=warnings))
        warn_of(estimate._first_checks())
        return estimate

    def _origin(
        self, options: dict[str, Any], model: Model | None = None, warnings: Iterable[str] = ()
    ) -> Origin:
        study = self._assignment_of(options["name"])
        settings = {"study": study.kind, "arguments": dict(study.arguments), "options": options}
        of_fit = (model, remedies_for(study, model), self._counterpart(options)) if model else ()
        return Origin(self, study, settings, tuple(warnings), *of_fit)

    # What each design gives.

    @abstractmethod
    def _model(self, name: str, family: str) -> Model: ...

    @abstractmethod
    def _solve(self, name: str, **options: Any) -> Pending:
        """The work of `reference`."""

    @abstractmethod
    def _facts(self, name: str) -> StudyFacts:
        """For a result of this model or reference."""

    @abstractmethod
    def _describe(self) -> str: ...

    def _assignment_of(self, name: str | None) -> Assignment:
        """The rows of this model or reference."""
        return self._assignment

    def _name_of(self, model: "pm.Model") -> str | None:
        """Which of the study's own a user's model is like, if not the default."""
        return None

    def _plan(self, model: Model) -> Plan:
        return Plan(Fit, self._facts(model.name))

    def _counterpart(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of the reference to show beside a fit that has these `options`."""
        return {"name": options["name"], "method": "reml"}

    def _own_checks(self) -> list[Check]:
        return []
