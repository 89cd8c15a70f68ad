"""What every study can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

from bayes_mrdd.bayes.compat import load_pytensor
from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.settings import Seed, Settings, available_cores, resolve_seed
from bayes_mrdd.errors import DataError, check_choice, warn
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.text import blocks, bullets, listing, paragraph

if TYPE_CHECKING:
    import pymc as pm

    from bayes_mrdd.bayes.posterior import Builder

_FEW_SITES = 10

FitT = TypeVar("FitT", bound=Fit)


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
    _DRAWS: ClassVar[int] = 1000
    n: int
    n_sites: int
    notes: tuple[str, ...]

    def priors(self, name: str | None = None) -> Priors:
        """The default priors of a model, with their numbers, in the outcome's units.

        Parameters
        ----------
        name
            The model; by default the one that `fit` uses.
        """
        return self._priors(self._model_name(name))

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
        name = self._model_name(name, family)
        load_pytensor()
        return self._builder(name, self._priors(name).replace(priors)).build()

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
            The outcome's distribution: "gaussian".
        seed
            An int or a NumPy Generator, to make the fit repeatable.
        draws, tune
            Draws to keep, and warm-up steps, in each chain. By default 1,000 draws are kept, or
            2,000 in an IV model.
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
        name = self._model_name(name, family)
        chosen = self._priors(name).replace(priors)
        cores = available_cores() if cores is None else cores
        draws = self._DRAWS if draws is None else draws
        settings = Settings(resolve_seed(seed), draws, tune, chains, cores, target_accept, progress)
        load_pytensor()
        fit = self._fit(name, chosen, settings)
        fit._announce()
        return fit

    def __repr__(self) -> str:
        return blocks(paragraph(self._describe()), bullets("Notes", self.notes))

    def _fit(self, name: str, priors: Priors, settings: Settings) -> FitT:
        from bayes_mrdd.bayes.posterior import sample_posterior

        sample = self._sample(name)
        idata = sample_posterior(self._builder(name, priors), settings)
        return cast(FitT, Fit(name, self._estimator(name), sample, idata, priors))

    def _estimator(self, name: str) -> str:
        return f"Bayesian {name}: {self._MODELS[name]}"

    def _model_name(self, name: str | None, family: str = "gaussian") -> str:
        check_choice("family", family, ["gaussian"])
        name = next(iter(self._MODELS)) if name is None else name
        check_choice("The model's name", name, self._MODELS)
        return name

    @abstractmethod
    def _describe(self) -> str: ...

    @abstractmethod
    def _priors(self, name: str) -> Priors: ...

    @abstractmethod
    def _builder(self, name: str, priors: Priors) -> "Builder": ...

    @abstractmethod
    def _sample(self, name: str) -> Sample: ...


def with_notes(sample: Sample, *notes: str) -> Sample:
    return replace(sample, notes=sample.notes + notes)


def with_doubt(sample: Sample, doubt: str) -> Sample:
    """Warn of `doubt` and note it, unless it is empty."""
    if not doubt:
        return sample
    warn(doubt)
    return with_notes(sample, doubt)


def warn_of_few_sites(sample: Sample, informative: int) -> Sample:
    if informative >= _FEW_SITES:
        return sample
    message = (
        f"Only {informative} sites inform the effect. With under {_FEW_SITES}, its cross-site SD "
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
