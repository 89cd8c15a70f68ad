"""The ways to question a Bayesian fit. All are computed when asked for, so a fit stays small."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.settings import Seed, Settings, resolve_seed
from bayes_mrdd.bayes.spec import Spec
from bayes_mrdd.checks import prior
from bayes_mrdd.checks.predictive import predictive_checks
from bayes_mrdd.checks.table import Check, skipped
from bayes_mrdd.errors import DataError, check_choice, check_flag, listening, warn
from bayes_mrdd.predictive import trees
from bayes_mrdd.progress import Progress
from bayes_mrdd.results import leave_out
from bayes_mrdd.results.base import Result
from bayes_mrdd.results.source import Source
from bayes_mrdd.text import count, listing

if TYPE_CHECKING:
    import xarray as xr

_CHECK_DRAWS, _ROW_DRAWS, _SLOW_LOO = 500, 2000, 5000
_SD_PRIORS = ("effect_sd", "logit_effect_sd", "residual_effect_sd")
HIGH_K = 0.7


class Criticism(Result):
    """The methods of a `Fit` that look for its faults."""

    _STATE: ClassVar[tuple[str, ...]] = ("_spec", "_sampler", "_predictive_checks")
    idata: "xr.DataTree"
    seed: int
    _spec: Spec
    _sampler: Settings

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
        check_flag("new_sites", new_sites)
        source, posterior = self._source, self._thinned(draws)
        return trees.predictive_tree(
            "posterior", posterior, source.data_model, new_sites, self._rng(seed), self._shown
        )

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
        check_choice("by", by, ["site", "row"])
        model = self._source.data_model
        if by == "site":
            posterior = self._thinned(draws)
            values = self._by_site if draws is None else self._site_values(posterior)
            return trees.site_tree(posterior, model, values)
        if model.unit == "site":
            raise DataError("This model is of one estimate a site, and has no rows. Use by='site'.")
        posterior = self._thinned(_ROW_DRAWS if draws is None else draws)
        return trees.row_tree(posterior, model, self._rng(None), self._shown)

    def loo(self, by: str = "site", draws: int | None = None) -> Any:
        """ArviZ's estimate of the log score with each site or row left out (Vehtari et al. 2017).

        The arguments are those of `log_likelihood`.

        Warns
        -----
        MrddWarning
            If a Pareto k is high, so that the estimate for that site or row is unreliable.
        """
        tree = self.log_likelihood(by, draws)
        if (units := tree["log_likelihood"].sizes[by]) > _SLOW_LOO:
            Progress(self._shown)(
                f"Leaving out each of {count(units, by)}; allow a second a thousand."
            )
        found = leave_out.loo(tree, by)
        high = found.pareto_k.values > found.good_k
        if high.any():
            labels = listing(found.pareto_k[by].values[high])
            warn(
                f"Pareto k is above {found.good_k:.2f} for {count(high.sum(), by)} ({labels}), so "
                "the estimate is too hopeful. Each has a large hold on the fit; refit without it."
            )
        return found

    def influence(self) -> pd.DataFrame:
        """The posterior means of `effect` and `effect_sd` with each site left out.

        Returns
        -------
        pandas.DataFrame
            One row a site, with each mean, its `_shift` in posterior SDs, and `pareto_k`. The
            draws are reweighted and not made again, which is rough where k is above 0.7.
        """
        log_weights, k = leave_out.log_weights(self._by_site.T)
        weights = np.exp(log_weights)
        names = [name for name in ("effect", "effect_sd") if name in self.idata["posterior"]]
        columns = {}
        for name, draws in self._scalars(names).items():
            columns[name] = weights @ draws.ravel()
            columns[f"{name}_shift"] = (columns[name] - draws.mean()) / draws.std()
        return pd.DataFrame(columns | {"pareto_k": k}, self._sample.sites.index)

    def prior_sensitivity(self, priors: Mapping[str, Any] | None = None) -> Check:
        """Fit again with other priors on the cross-site SD.

        Parameters
        ----------
        priors
            PreliZ distributions by label. By default, this fit's at half and twice its scale.

        Returns
        -------
        Check
            It warns if `effect_sd`, or its upper limit, moves by over half of its posterior SD.
        """
        own = self._source.spec.priors
        name = next((name for name in _SD_PRIORS if name in own), None)
        if name is None:
            return skipped("prior_sensitivity", "This model has no prior on a cross-site SD.")
        if not isinstance(priors, Mapping | None) or priors == {} or "as fitted" in (priors or {}):
            raise DataError("priors must be a dict, such as {'tight': preliz.HalfNormal(0.1)}.")
        tried = {
            x: own.replace({name: p}) for x, p in (priors or prior.rescaled(own[name])).items()
        }
        with listening(alone=True):
            fits = {label: self._source.refit(chosen) for label, chosen in tried.items()}
        checks = [check for fit in fits.values() for check in fit._computation_checks()]
        summaries = {"as fitted": self.summary()} | {x: fit.summary() for x, fit in fits.items()}
        doubts = [check.message for check in checks if check.verdict == "warn"]
        return prior.prior_sensitivity(summaries, doubts, self._sample.outcome or "the estimates")

    @cached_property
    def _source(self) -> Source:
        return Source(self._study, self._spec, self._sampler)

    @cached_property
    def _predictive_checks(self) -> list[Check]:
        draws = trees.each_draw(self._thinned(_CHECK_DRAWS), "Checking the model", self._shown)
        score = self._sample.axes.running if self._sample.axes else "score"
        return predictive_checks(self._source.data_model, draws, score, self._rng(None))

    @cached_property
    def _by_site(self) -> np.ndarray:
        return self._site_values(self._thinned(None))

    def _site_values(self, posterior: "xr.Dataset") -> np.ndarray:
        return trees.in_batches(self._source.builder().site_log_likelihood, posterior, self._shown)

    def _thinned(self, draws: int | None) -> "xr.Dataset":
        return trees.thin(self.idata["posterior"].to_dataset(), draws)

    def _rng(self, seed: Seed) -> np.random.Generator:
        return np.random.default_rng([self.seed if seed is None else resolve_seed(seed), 1])

    @property
    def _shown(self) -> bool:
        return self._sampler.progress

    def _scalars(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Draws as (chains, draws), with an array's entries named as ArviZ names them."""
        scalars = {}
        for name in names:
            variable = self.idata["posterior"][name]
            entries = variable.values.reshape(*variable.shape[:2], -1)
            for i, labels in enumerate(product(*(variable[d].values for d in variable.dims[2:]))):
                entry = f"[{', '.join(map(str, labels))}]" if labels else ""
                scalars[name + entry] = entries[:, :, i]
        return scalars
