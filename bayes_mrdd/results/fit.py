"""A posterior, and the ways to question it. Checks are computed when they are asked for."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_mrdd.results import leave_out
from bayes_mrdd.results.base import Archive, Result, Sample
from bayes_mrdd.results.checks import Check, Checks, skipped
from bayes_mrdd.results.display import COLUMNS
from bayes_mrdd.results.fit_checks import (
    diagnose,
    not_finite,
    prior_sensitivity,
    rescaled,
    sampler_checks,
)
from bayes_mrdd.results.own_priors import against_defaults
from bayes_mrdd.results.predictive_checks import predictive_checks
from bayes_mrdd.sampling import predictive
from bayes_mrdd.sampling.compat import let_arviz_read_trees
from bayes_mrdd.sampling.laws import LOCAL, DataModel
from bayes_mrdd.sampling.priors import Priors, Spec
from bayes_mrdd.sampling.settings import MOST_KEPT, Seed, Settings, resolve_seed
from bayes_mrdd.support.errors import (
    DataError,
    NeedsRows,
    check_choice,
    check_flag,
    is_number,
    listening,
    warn,
)
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.text import count, listing, number

if TYPE_CHECKING:
    import xarray as xr

    from bayes_mrdd.sampling.model import Model

_SD_PRIORS = ("effect_sd", "logit_effect_sd", "amount::log_effect_sd", "residual_effect_sd")
_BY_PERSON = {"row", "person"}
_MANY = LOCAL | _BY_PERSON
_GROUPS_WITHOUT_ROWS = ("posterior", "sample_stats", "prior", "log_prior")
_SUMMARY_ROWS = (
    "effect",
    "fp_person",
    "fp_site",
    "sp_person",
    "sp_site",
    "ate",
    "moderator_effect",
    "effect_sd",
    "effect_var",
    "new_site_effect",
    "share_negative",
    "complier_effect",
    "compliance_effect_correlation",
    "itt",
    "itt_sd",
    "compliance",
    "moderator_compliance",
    "compliance_sd",
    "cluster_sd",
    "sigma",
    "sigma_control",
    "sigma_treated",
    "log_noise_sd",
    "effect_noise_correlation",
    "nu",
    "logit_effect",
    "logit_effect_sd",
    "logit_cluster_sd",
    "chance::logit_effect",
    "chance::logit_effect_sd",
    "amount::log_effect",
    "amount::log_effect_sd",
)
_CONFOUNDED = "This design cannot tell the cross-site SD from the clusters'; see combined_sd."
_SHORT_RUN: dict[str, Any] = {"chains": 2, "draws": 250, "tune": 250, "target_accept": 0.8}
_CHECK_DRAWS, _ROW_DRAWS, _SLOW_LOO = 500, 2000, 5000


class Fit(Result):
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

    _spec: Spec
    _sampler: Settings
    _claims: tuple[Check, ...] = ()

    def __init__(
        self,
        name: str,
        estimator: str,
        sample: Sample,
        idata: "xr.DataTree",
        priors: Priors,
        context: Any = None,
    ) -> None:
        super().__init__(name, estimator, sample)
        self.idata, self.priors, self._context = idata, priors, context
        self.seed = int(idata["posterior"].attrs["seed"])

    @classmethod
    def _of(cls, model: "Model", sample: Sample, settings: Settings, *context: Any) -> Self:
        """Sample the model."""
        own = "; ".join(f"{name} ~ {model.priors[name]}" for name in model.changed_priors)
        fit = cls(
            model.label,
            model.description + (f". Your priors: {own}" if own else ""),
            replace(sample, notes=(*sample.notes, *model.notes)),
            model.sample(settings),
            model.priors,
            *context,
        )
        fit._spec, fit._sampler = model.spec, settings
        return fit

    def __getstate__(self) -> dict[str, Any]:
        # A user's model compiles functions into this, and it is quickly made again.
        return {name: x for name, x in vars(self).items() if name != "_law"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # This process may not have made a fit of its own.
        let_arviz_read_trees()
        vars(self).update(state)

    def checks(self) -> Checks:
        """Checks of the claims against the design, of the sampler, and of the predictions."""
        try:
            predictive = self._predictive_checks
        except DataError as cause:
            predictive = [skipped("predictive", str(cause))]
        return Checks([*self._first_checks(), *predictive])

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
        law, posterior = self._law, self._thinned(draws)
        return predictive.predictive_tree(
            "posterior", posterior, law, new_sites, self._rng(seed), self._shown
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
        model = self._law
        if by == "site":
            self._sample.require_sites("Leaving out a site", "Use by='row'.")
            posterior = self._thinned(draws)
            values = self._by_site if draws is None else self._site_values(posterior)
            return predictive.site_tree(posterior, model, values)
        if model.unit == "site":
            raise DataError("This model is of one estimate a site, and has no rows. Use by='site'.")
        posterior = self._thinned(_ROW_DRAWS if draws is None else draws)
        return predictive.row_tree(posterior, model, self._rng(None), self._shown)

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
        self._sample.require_sites("Leaving out a site")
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
        if self._sample.confounded:
            return skipped("prior_sensitivity", _CONFOUNDED)
        if name is None:
            return skipped("prior_sensitivity", "This model has no prior on a cross-site SD.")
        if not isinstance(priors, Mapping | None) or priors == {} or "as fitted" in (priors or {}):
            raise DataError("priors must be a dict, such as {'tight': preliz.HalfNormal(0.1)}.")
        tried = {x: own.replace({name: p}) for x, p in (priors or rescaled(own[name])).items()}
        with listening(alone=True):
            models = {label: replace(self._model, own_priors=x) for label, x in tried.items()}
            fits = {label: Fit._of(x, self._sample, self._sampler) for label, x in models.items()}
        checks = [check for fit in fits.values() for check in fit._computation_checks()]
        summaries = {"as fitted": self.summary()} | {x: fit.summary() for x, fit in fits.items()}
        doubts = [check.message for check in checks if check.verdict == "warn"]
        return prior_sensitivity(summaries, doubts, self._sample.outcome or "the estimates")

    def prob_effect_sd_above(self, size: float) -> float:
        """The posterior probability that the cross-site SD exceeds `size`.

        Parameters
        ----------
        size
            A cross-site SD that would matter, in the outcome's units.
        """
        return self._share_above(self._draws("effect_sd"), size)

    def _check_own_priors(self, model: "Model") -> tuple[Check, ...]:
        if not (changed := model.changed_priors):
            return ()
        settings = replace(self._sampler, progress=False, **_SHORT_RUN)
        default = replace(model, own_priors=None).sample(settings)
        posterior = self.idata["posterior"]
        names = [x for x in dict.fromkeys(["effect", "effect_sd", *changed]) if x in posterior]
        return (against_defaults(self._scalars(names), self._scalars(names, default)),)

    @staticmethod
    def _share_above(draws: np.ndarray, size: float) -> float:
        if not (is_number(size) and size > 0):
            raise DataError(f"size must be a positive number, not {size!r}.")
        return float((draws > size).mean())

    @property
    def _model(self) -> "Model":
        if self._source.model is None:
            raise NeedsRows(
                "This needs your PyMC model, which no file holds. Pass it to load as model=."
            )
        return self._source.model

    @property
    def _is_users(self) -> bool:
        return self.name != self._spec.name

    @cached_property
    def _law(self) -> DataModel:
        return self._model.law()

    @cached_property
    def _predictive_checks(self) -> list[Check]:
        draws = predictive.each_draw(self._thinned(_CHECK_DRAWS), "Checking the model", self._shown)
        score = self._sample.axes.running if self._sample.axes else "score"
        return predictive_checks(self._law, draws, score, self._source.remedies, self._rng(None))

    @cached_property
    def _by_site(self) -> np.ndarray:
        return self._site_values(self._thinned(None))

    def _add_groups(self, predictive: bool, log_likelihood: bool | str) -> None:
        by = self._law.unit if log_likelihood is True else log_likelihood
        sizes = self.idata["posterior"].sizes
        draws = sizes["chain"] * sizes["draw"]
        trees = [self.posterior_predictive(draws)] if predictive else []
        for tree in trees + ([self.log_likelihood(by, draws)] if by else []):
            for name in tree.children.keys() - {"posterior"}:
                self.idata[name] = tree[name]
        if predictive and not self._is_users:
            self.idata["prior"] = self._model.draw_priors(_ROW_DRAWS, self._rng(None))
        if by and not self._is_users:
            self.idata["log_prior"] = self._model.log_prior(self.idata["posterior"].to_dataset())

    def _site_values(self, posterior: "xr.Dataset") -> np.ndarray:
        return predictive.in_batches(self._model.site_log_likelihood, posterior, self._shown)

    def _thinned(self, draws: int | None) -> "xr.Dataset":
        return predictive.thin(self.idata["posterior"].to_dataset(), draws)

    def _rng(self, seed: Seed) -> np.random.Generator:
        return self._model.random_stream(self.seed if seed is None else resolve_seed(seed), 1)

    @property
    def _shown(self) -> bool:
        return self._sampler.progress

    def _scalars(self, names: Iterable[str], idata: Any = None) -> dict[str, np.ndarray]:
        """Draws as (chains, draws), with an array's entries named as ArviZ names them."""
        scalars = {}
        for name in names:
            variable = (self.idata if idata is None else idata)["posterior"][name]
            entries = variable.values.reshape(*variable.shape[:2], -1)
            for i, labels in enumerate(product(*(variable[d].values for d in variable.dims[2:]))):
                entry = f"[{', '.join(map(str, labels))}]" if labels else ""
                scalars[name + entry] = entries[:, :, i]
        return scalars

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        variables = self.idata["posterior"].data_vars
        shared = (str(v) for v, x in variables.items() if not _MANY & set(x.dims))
        return diagnose(self._scalars(shared))

    def _archive(self, rows: bool) -> Archive:
        archive = super()._archive(rows)
        if not rows and _BY_PERSON & set(self.idata["posterior"].dims):
            warn("The model has variables for each person, and the file holds their draws.")
        added = [name for name in self.idata.children if name not in _GROUPS_WITHOUT_ROWS]
        if rows or not added:
            return archive
        warn(f"Left out {listing(added)} of idata, which may hold rows. rows=True saves them.")
        bare = copy(self)
        bare.idata = self.idata.drop_nodes(added)
        return Archive(bare, None)

    def _first_checks(self) -> list[Check]:
        return [*self._claims, *self._computation_checks()]

    def _computation_checks(self) -> list[Check]:
        # Those that are drawn on demand would have to be drawn for this.
        variables = self.idata["posterior"].data_vars
        kept = {k: x for k, x in variables.items() if x.size <= MOST_KEPT or k == "site_effect"}
        broken = [str(name) for name, x in kept.items() if not np.isfinite(x.values).all()]
        # This share can be exactly 0 or 1 in most draws, which looks like a stuck chain.
        unjudged = [*broken, "share_negative"]
        judged = [name.partition("[")[0] not in unjudged for name in self._diagnostics.index]
        diverging = self.idata["sample_stats"]["diverging"].values
        checks = sampler_checks(self._diagnostics[judged], diverging)
        return [not_finite(broken), *checks] if broken else checks

    def _summary(self, level: float) -> pd.DataFrame:
        posterior = self.idata["posterior"].data_vars
        scalars = self._scalars(
            v for v in _SUMMARY_ROWS if v in posterior and not _MANY & set(posterior[v].dims)
        )
        table = describe_draws(np.stack(list(scalars.values()), axis=-1), level)
        return table.set_axis(list(scalars)).join(self._diagnostics)

    def _site_effects(self, level: float) -> pd.DataFrame:
        return describe_draws(self._draws("site_effect"), level)

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        caveat = [self._sd_caveat()] if "effect_sd" in summary.index else []
        return super()._meaning(summary, level) + caveat

    def _tested_sds(self) -> np.ndarray:
        """Draws of the cross-site SD that the robust test is a test of."""
        return self.idata["posterior"]["effect_sd"].values

    def _sd_caveat(self) -> str:
        size, in_words = self._sample.notable_sd
        probability = self._share_above(self._tested_sds(), size)
        shown = f"{probability:.2f}".replace("1.00", "over 0.99").replace("0.00", "under 0.01")
        return (
            "A posterior interval for an SD never contains 0, so it is no test of variation. Under "
            f"this model, the probability that the SD{self._tested_where} exceeds {number(size)}, "
            f"{in_words}, is {shown}."
        )

    def _draws(self, name: str) -> np.ndarray:
        if name == "effect_sd":
            self._sample.require_sites("The cross-site SD")
            if self._sample.confounded:
                raise DataError(_CONFOUNDED)
        if name not in self.idata["posterior"]:
            raise DataError(f"The model {self.name!r} has no {name}, which this needs.")
        return self.idata["posterior"][name].values


def describe_draws(draws: np.ndarray, level: float) -> pd.DataFrame:
    """One row for each entry of the last axis; the others run over draws."""
    flat = draws.reshape(-1, draws.shape[-1])
    rows = []
    # In parts, since each of these copies what it is given.
    for part in np.array_split(flat, flat.shape[1] // 1000 + 1, axis=1):
        limits = np.quantile(part, [(1 - level) / 2, (1 + level) / 2], axis=0)
        rows.append(np.column_stack([part.mean(axis=0), part.std(axis=0, ddof=1), *limits]))
    return pd.DataFrame(np.vstack(rows), columns=COLUMNS)
