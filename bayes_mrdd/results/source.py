"""What a fit can ask of the study that it came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.settings import Settings
from bayes_mrdd.bayes.spec import Spec
from bayes_mrdd.predictive.laws import DataModel

if TYPE_CHECKING:
    from bayes_mrdd.bayes.posterior import Builder
    from bayes_mrdd.results.fit import Fit


@dataclass(frozen=True)
class Source:
    study: Any
    spec: Spec
    settings: Settings

    @cached_property
    def data_model(self) -> DataModel:
        return self.study._data_model(self.spec)

    def builder(self) -> "Builder":
        return self.study._builder(self.spec)

    def refit(self, priors: Priors) -> "Fit":
        return self.study._fit(replace(self.spec, priors=priors), self.settings)
