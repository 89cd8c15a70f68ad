"""The rows of a trial that is randomised within sites."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.instruments import SiteInstruments, reduce_instruments
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.sites import Sites


@dataclass(frozen=True)
class TrialRows:
    """Complete rows, in sites that have both arms."""

    outcome: np.ndarray
    treated: np.ndarray
    sites: Sites
    covariates: Predictors
    moderators: Predictors
    takeup: Predictors

    def instruments(self) -> SiteInstruments:
        no_slopes = Predictors(np.empty((len(self.outcome), 0)), ())
        return reduce_instruments(
            self.treated,
            no_slopes,
            self.covariates,
            self.takeup,
            self.outcome,
            self.sites,
            self.moderators,
            n_local=1,
        )
