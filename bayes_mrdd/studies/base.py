"""What every study can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from bayes_mrdd import html
from bayes_mrdd.bayes.compat import load_pytensor
from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.settings import Seed, Settings, available_cores, resolve_seed
from bayes_mrdd.bayes.spec import FAMILIES, Spec
from bayes_mrdd.checks.design import FEW_SITES, site_count
from bayes_mrdd.checks.table import Check, Checks, skipped
from bayes_mrdd.data.columns import Columns
from bayes_mrdd.data.digest import digest
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.errors import DataError, NeedsRows, check_choice, check_count, listening, warn
from bayes_mrdd.notes import Notes
from bayes_mrdd.predictive.laws import DataModel, Draw
from bayes_mrdd.predictive.trees import predictive_tree, stacked
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.estimate import Estimate
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.source import Source
from bayes_mrdd.studies.arguments import Arguments, open_columns
from bayes_mrdd.text import blocks, bullets, listing, paragraph

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_mrdd.bayes.posterior import Builder

Reference = TypeVar("Reference", bound=Callable[..., Estimate])
FitT = TypeVar("FitT", bound=Fit)

_NO_ROWS = (
    "This needs individuals' rows, and the study has only their sums. "
    "Make it from a frame or one file, or from a sample of the rows."
)


class Study(ABC, Generic[FitT]):
    """Checked data and a design.

    Attributes
    ----------
    n, n_sites : int
        The rows and sites that were kept.
    notes : tuple of str
        What was dropped or looks odd, with counts and site names.
    """

    # The Bayesian models in words, the default first.
    _MODELS: ClassVar[Mapping[str, str]]
    _FAMILIES: ClassVar[tuple[str, ...]] = ("gaussian",)
    _DRAWS: ClassVar[int] = 1000
    n: int
    n_sites: int
    notes: tuple[str, ...]
    _arguments: Arguments
    # The rows that were kept, or the cells that stand in for them.
    _kept: Any
    # The columns as they were read, and the rows' labels.
    _taken: tuple[dict[Any, Any], pd.Index] | None = None

    def priors(self, name: str | None = None, *, family: str = "gaussian") -> Priors:
        """The default priors of a model, with their numbers, in the outcome's units.

        Parameters
        ----------
        name, family
            As in `fit`.
        """
        return self._spec(name, family, None).priors

    def model(
        self,
        name: str | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
    ) -> "pm.Model":
        """The PyMC model that `fit` samples, to inspect, draw or extend.

        The sites' own parameters are integrated out of it. The arguments are those of `fit`.
        """
        spec = self._spec(name, family, priors)
        load_pytensor()
        return self._builder(spec).build()

    def checks(self) -> Checks:
        """Checks of the design, which need no model. Each test warns at the 1% level."""
        rowless = [] if self._has_rows else [skipped("design", _NO_ROWS)]
        return Checks([site_count(self.n_sites), *rowless, *self._design_checks()])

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
        model, spec = (
            self.model(name, priors=priors, family=family),
            self._spec(name, family, priors),
        )
        from bayes_mrdd.bayes.prior_draws import draw_priors

        rng = np.random.default_rng(resolve_seed(seed))
        parameters = draw_priors(model, draws, rng)
        return predictive_tree("prior", parameters, self._data_model(spec), True, rng, progress)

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
    ) -> FitT:
        """Sample a Bayesian model.

        Parameters
        ----------
        name
            The model; the class's docstring lists them, the default first.
        priors
            PreliZ distributions, in the outcome's units, to replace some of `priors`.
        family
            The outcome's distribution: "gaussian"; or for `SharpRD` and `Trial`, "bernoulli"
            (logit) or "student_t".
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

        Warns
        -----
        MrddWarning
            If R-hat is above 1.01, an effective sample size is under 400, a transition diverged,
            or under 10 sites inform the effect.
        """
        spec = self._spec(name, family, priors)
        cores = available_cores() if cores is None else cores
        draws = self._default_draws(family) if draws is None else draws
        settings = Settings(resolve_seed(seed), draws, tune, chains, cores, target_accept, progress)
        load_pytensor()
        with listening() as doubts:
            fit = self._fit(spec, settings)
        fit._spec, fit._sampler = spec, settings
        fit._attach(self, {"name": spec.name, "family": family, **vars(settings)}, doubts)
        return fit

    def __repr__(self) -> str:
        return blocks(paragraph(self._describe()), bullets("Notes", self.notes))

    def _repr_html_(self) -> str:
        return html.block(html.paragraph(self._describe()), html.bullets("Notes", self.notes))

    def _default_draws(self, family: str) -> int:
        # Few sites give the effect long tails, which a chain visits seldom.
        return 4000 if self.n_sites < FEW_SITES and family == "gaussian" else self._DRAWS

    def _open(self, data: Any, notes: Notes) -> Columns:
        columns = open_columns(data, self._arguments, notes)
        self._taken = columns.taken, columns.index
        return columns

    @property
    def _has_rows(self) -> bool:
        return self._taken is not None

    @property
    def _rows(self) -> Any:
        if not self._has_rows:
            raise NeedsRows(_NO_ROWS)
        return self._kept

    def _taken_frame(self) -> pd.DataFrame:
        """A frame that makes this study again."""
        if self._taken is None:
            raise NeedsRows(_NO_ROWS)
        taken, index = self._taken
        columns = [x.as_column() if isinstance(x, Sites) else pd.Series(x) for x in taken.values()]
        names = pd.Index(list(taken), tupleize_cols=False)
        return pd.concat(columns, axis="columns").set_axis(index).set_axis(names, axis="columns")

    def _simulate_from_priors(
        self, spec: Spec, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, Draw]:
        """The kept rows with simulated responses, and the parameters behind them."""
        model, data = (
            self.model(spec.name, priors=spec.priors, family=spec.family),
            self._data_model(spec),
        )
        from bayes_mrdd.bayes.prior_draws import draw_priors

        draw = {name: x[0] for name, x in stacked(draw_priors(model, 1, rng)).items()}
        frame = self._taken_frame().iloc[self._places].reset_index(drop=True)
        for name, values in data.columns(data.new_sites(draw, rng), rng).items():
            frame[name] = values
        return frame, data.with_estimands(draw)

    @property
    def _places(self) -> np.ndarray:
        """Where the kept rows stand in the frame."""
        return self._rows.places

    def _digest(self) -> str:
        """Tells whether other data are the same, and gives nothing of them away."""
        if self._taken is None:
            # The last digits of sums depend on how the rows were split.
            return digest([self._kept.blocks, self._kept.counts, self._kept.means.astype("f4")])
        return digest(self._taken[0].values())

    def _fit(self, spec: Spec, settings: Settings) -> FitT:
        sample, idata = self._sample(spec.name), self._posterior(spec, settings)
        return cast(FitT, Fit(spec.name, self._estimator(spec), sample, idata, spec.priors))

    def _posterior(self, spec: Spec, settings: Settings) -> "xr.DataTree":
        from bayes_mrdd.bayes.posterior import sample_posterior

        return sample_posterior(self._builder(spec), settings)

    def _estimator(self, spec: Spec) -> str:
        if spec.family != "gaussian":
            return f"Bayesian {spec.name}: {FAMILIES[spec.family]}"
        return f"Bayesian {spec.name}: {self._MODELS[spec.name]}"

    def _spec(self, name: str | None, family: str, priors: Mapping[str, Any] | None) -> Spec:
        check_choice(f"family for {type(self).__name__}", family, self._FAMILIES)
        name = next(iter(self._MODELS)) if name is None else name
        check_choice("The model's name", name, self._MODELS)
        return Spec(name, family, self._priors(name, family).replace(priors))

    def _design_checks(self) -> list[Check]:
        return []

    @abstractmethod
    def _reference_for(self, source: Source) -> Estimate:
        """The frequentist estimate to show beside a fit."""

    @abstractmethod
    def _data_model(self, spec: Spec) -> DataModel: ...

    @abstractmethod
    def _describe(self) -> str: ...

    @abstractmethod
    def _priors(self, name: str, family: str) -> Priors: ...

    @abstractmethod
    def _builder(self, spec: Spec) -> "Builder": ...

    @abstractmethod
    def _sample(self, name: str) -> Sample: ...


def remembers_study(reference: Reference) -> Reference:
    """Let an estimate know its study, its options and the warnings that came with it."""

    @wraps(reference)
    def remembering(study: Any, *arguments: Any, **options: Any) -> Estimate:
        with listening() as doubts:
            estimate = reference(study, *arguments, **options)
        seed = {"seed": estimate.seed} if hasattr(estimate, "seed") else {}
        name = next(iter(arguments), estimate.name)
        estimate._attach(study, {"name": name, **options, **seed}, doubts)
        return estimate

    return cast(Reference, remembering)


def with_notes(sample: Sample, *notes: str) -> Sample:
    return replace(sample, notes=sample.notes + notes)


def with_doubt(sample: Sample, doubt: str) -> Sample:
    """Warn of `doubt` and note it, unless it is empty."""
    if not doubt:
        return sample
    warn(doubt)
    return with_notes(sample, doubt)


def warn_of_few_sites(sample: Sample, informative: int) -> Sample:
    if informative >= FEW_SITES:
        return sample
    message = (
        f"Only {informative} sites inform the effect. With under {FEW_SITES}, its cross-site SD "
        "is poorly determined: a Bayesian fit leans on the prior, "
        "and classical intervals are rough."
    )
    return with_doubt(sample, message)


def choose_options(
    name: str, allowed: Mapping[str, tuple[str, ...]], **given: str | None
) -> dict[str, str]:
    """Each allowed option's value, by default its first. One that does not apply is an error."""
    for option, value in given.items():
        if value is not None and option not in allowed:
            raise DataError(f"{name!r} takes no {option}=. Its options are {listing(allowed)}.")
    chosen = {}
    for option, choices in allowed.items():
        value = given[option]
        chosen[option] = choices[0] if value is None else value
        check_choice(f"{option} for {name!r}", chosen[option], choices)
    return chosen
