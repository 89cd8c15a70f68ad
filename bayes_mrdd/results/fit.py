"""The result of sampling a Bayesian model."""

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.checks.sampler import diagnose, not_finite, sampler_checks
from bayes_mrdd.checks.table import Check, Checks, skipped
from bayes_mrdd.errors import DataError, NeedsRows, is_number, warn
from bayes_mrdd.results.archive import Archive
from bayes_mrdd.results.base import COLUMNS, Sample
from bayes_mrdd.results.criticism import Criticism
from bayes_mrdd.results.plots import FitPlots
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import listing, number

if TYPE_CHECKING:
    import xarray as xr

_OWN_GROUPS = ("posterior", "sample_stats")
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
    "sigma",
    "sigma_control",
    "sigma_treated",
    "nu",
    "logit_effect",
    "logit_effect_sd",
)


@stored("fit")
class Fit(Criticism):
    """A posterior, from a study's `fit`.

    Attributes
    ----------
    idata : xarray.DataTree
        The draws, for ArviZ. The summary's rows are variables of the same names.
    priors : Priors
        The priors that were used.
    seed : int
        Repeats this fit when passed to `fit` with the same settings.
    plot : FitPlots
        Figures of this fit.
    """

    _STATE: ClassVar[tuple[str, ...]] = ("_diagnostics",)

    def __init__(
        self, name: str, estimator: str, sample: Sample, idata: "xr.DataTree", priors: Priors
    ) -> None:
        super().__init__(name, estimator, sample)
        self.idata = idata
        self.priors = priors
        self.seed = int(idata["posterior"].attrs["seed"])
        posterior = idata["posterior"]
        effect_sd = self._draws("effect_sd") if "effect_sd" in posterior else None
        self.plot = FitPlots(self, sample, effect_sd, priors.get("effect_sd"))

    def checks(self) -> Checks:
        """Checks of the sampler, and posterior predictive checks of the model."""
        try:
            predictive = self._predictive_checks
        except NeedsRows as cause:
            predictive = [skipped("predictive", str(cause))]
        return Checks([*self._computation_checks(), *predictive])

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
        if not (is_number(size) and size > 0):
            raise DataError(f"size must be a positive number, not {size!r}.")
        return float((draws > size).mean())

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        variables = self.idata["posterior"].data_vars
        shared = (str(v) for v, x in variables.items() if not {"site", "block"} & set(x.dims))
        return diagnose(self._scalars(shared))

    def _archive(self, rows: bool) -> Archive:
        archive = super()._archive(rows)
        added = [name for name in self.idata.children if name not in _OWN_GROUPS]
        if rows or not added:
            return archive
        warn(f"Left out {listing(added)} of idata, which may hold rows. rows=True saves them.")
        bare = copy(self)
        bare.idata = self.idata.drop_nodes(added)
        return Archive(bare, None)

    def _computation_checks(self) -> list[Check]:
        variables = self.idata["posterior"].data_vars
        broken = [str(name) for name, x in variables.items() if not np.isfinite(x.values).all()]
        # This share can be exactly 0 or 1 in most draws, which looks like a stuck chain.
        unjudged = [*broken, "share_negative"]
        judged = [name.partition("[")[0] not in unjudged for name in self._diagnostics.index]
        diverging = self.idata["sample_stats"]["diverging"].values
        checks = sampler_checks(self._diagnostics[judged], diverging)
        return [not_finite(broken), *checks] if broken else checks

    def _summary(self, level: float) -> pd.DataFrame:
        scalars = self._scalars(v for v in _SUMMARY_ROWS if v in self.idata["posterior"].data_vars)
        table = describe_draws(np.stack(list(scalars.values()), axis=-1), level)
        return table.set_axis(list(scalars)).join(self._diagnostics)

    def _site_effects(self, level: float) -> pd.DataFrame:
        return describe_draws(self._draws("site_effect"), level)

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        caveat = [self._sd_caveat()] if "effect_sd" in summary.index else []
        return super()._meaning(summary, level) + caveat

    def _sd_caveat(self) -> str:
        size, in_words = self._sample.notable_sd
        probability = self.prob_effect_sd_above(size)
        shown = f"{probability:.2f}".replace("1.00", "over 0.99").replace("0.00", "under 0.01")
        return (
            "A posterior interval for an SD never contains 0, so it is no test of variation; the "
            f"probability that the SD exceeds {number(size)}, {in_words}, is {shown}."
        )

    def _draws(self, name: str) -> np.ndarray:
        if name not in self.idata["posterior"]:
            raise DataError(f"The model {self.name!r} has no {name}.")
        return self.idata["posterior"][name].values


def describe_draws(draws: np.ndarray, level: float) -> pd.DataFrame:
    """One row for each entry of the last axis; the others run over draws."""
    flat = draws.reshape(-1, draws.shape[-1])
    limits = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
    rows = np.column_stack([flat.mean(axis=0), flat.std(axis=0, ddof=1), *limits])
    return pd.DataFrame(rows, columns=COLUMNS)
