"""The studies by name, as saved files and simulations refer to them."""

from typing import Any

from bayes_mrdd.studies.fuzzy_rd import FuzzyRD
from bayes_mrdd.studies.latent_rd import LatentRD
from bayes_mrdd.studies.sharp_rd import SharpRD
from bayes_mrdd.studies.site_estimates import SiteEstimates
from bayes_mrdd.studies.trial import Trial
from bayes_mrdd.studies.trial_iv import TrialIV

STUDIES: dict[str, Any] = {
    kind.__name__: kind for kind in (SharpRD, FuzzyRD, LatentRD, Trial, TrialIV, SiteEstimates)
}
