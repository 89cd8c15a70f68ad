"""What a posterior says of particular sites, inside the study and outside it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.results.new_sites import NewSites
from bayes_mrdd.results.own_sites import rank_table, with_verdict
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.support.errors import DataError, check_choice, check_level, listening, warn
from bayes_mrdd.support.lazy import xr
from bayes_mrdd.support.text import listing


class SiteQuestions(ABC):
    """A part of `Fit`. It reads only the draws and the facts, so a loaded fit has all of it."""

    idata: "xr.DataTree"
    _facts: StudyFacts

    def ranks(
        self,
        level: float = 0.95,
        *,
        best: str = "largest",
        arm: Any = None,
        takeup: str | None = None,
    ) -> pd.DataFrame:
        """Where each site stands among the others, and how sure its sign is.

        Parameters
        ----------
        level
            The intervals' probability.
        best
            Which effect has rank 1: the "largest" or the "smallest".
        arm, takeup
            One of several arms or kinds of take-up. By default they are stacked.

        Returns
        -------
        pandas.DataFrame
            Each site's expected `rank` with its `lower` and `upper` limits, `prob_best`,
            `prob_positive` and `q_value`. Among the sites with a q-value under 0.1, at most a tenth
            are expected to have the wrong sign. ``attrs["notes"]`` says how well the data rank
            the sites, and the table has a heading if they cannot.
        """
        check_level(level)
        check_choice("best", best, ["largest", "smallest"])

        def table(part: SiteQuestions) -> pd.DataFrame:
            found = rank_table(part._varying(), level, best == "smallest")
            return with_verdict(found, level).set_axis(part._facts.sites.index)

        return self._each(table, arm, takeup)

    def predict(
        self, sites: Any = None, level: float = 0.95, *, arm: Any = None, takeup: str | None = None
    ) -> pd.DataFrame:
        """The true effect in new sites, with a prediction interval.

        Parameters
        ----------
        sites
            A frame, a dict or a file with a row for each site, and a column for each of the study's
            moderators that describe sites. By default, one site with average moderators.
        level, arm, takeup
            As in `ranks`.

        Returns
        -------
        pandas.DataFrame
            Each site's `estimate`, `se`, `lower`, `upper` and `prob_positive`, and whether it lies
            `outside` the study's range. The index is the study's site column, if `sites` has it.

        Warns
        -----
        MrddWarning
            If a moderator lies outside the range of the study's sites.
        """
        check_level(level)

        def table(part: SiteQuestions) -> pd.DataFrame:
            part._facts.require_sites("A prediction for new sites")
            part._draws("effect_sd")
            new_site = part._draws("new_site_effect").ravel()
            return NewSites.read(sites, part._facts).predict(new_site, part._slopes(), level)

        return self._each(table, arm, takeup)

    def generalise(
        self,
        sites: Any,
        level: float = 0.95,
        *,
        weights: Any = None,
        arm: Any = None,
        takeup: str | None = None,
    ) -> pd.DataFrame:
        """The mean effect in a population of sites whose moderators are like those listed.

        It assumes that the moderators hold all that sets that population's effects apart.
        With no moderators of sites it is the study's own mean effect.

        Parameters
        ----------
        sites
            As in `predict`.
        weights
            A column of `sites`, or a number for each, such as its people. By default all are equal.
        level, arm, takeup
            As in `ranks`.

        Returns
        -------
        pandas.DataFrame
            The row `effect`, with `estimate`, `se`, `lower` and `upper`; the Mahalanobis `distance`
            of the population's mean moderators from the study's; and its `share_outside` the
            study's range. ``attrs["differences"]`` has each moderator's, in the study's SDs.

        Warns
        -----
        MrddWarning
            As `predict` does.
        """
        check_level(level)

        def table(part: SiteQuestions) -> pd.DataFrame:
            part._facts.require_sites("A mean over other sites")
            if sites is None:
                raise DataError("generalise needs sites, with a row for each.")
            # In a latent RD, `effect` is at the cutoff and the sites' effects centre on `ate`.
            mean = part._draws("ate" if "ate" in part.idata["posterior"] else "effect").ravel()
            return NewSites.read(sites, part._facts, weights).generalise(
                mean, part._slopes(), level
            )

        return self._each(table, arm, takeup)

    @abstractmethod
    def _draws(self, name: str) -> np.ndarray: ...

    def _parts(self, arm: Any, takeup: str | None) -> tuple[str, dict[str, Any]]:
        """What there are several of, and a fit of each that was asked for."""
        if arm is not None:
            raise DataError("arm= is for a trial of several arms, and this is not one.")
        if takeup is not None:
            raise DataError("takeup= is for a study with take-up, and this is not one.")
        return "", {"": self}

    def _one(self, arm: Any = None, takeup: str | None = None) -> Any:
        kind, parts = self._parts(arm, takeup)
        if len(parts) > 1:
            raise DataError(f"Say which with {kind}=: {listing(parts, None)}.")
        return next(iter(parts.values()))

    def _each(
        self, table: Callable[["SiteQuestions"], pd.DataFrame], arm: Any, takeup: str | None
    ) -> pd.DataFrame:
        """One part's table, or all of them stacked."""
        kind, parts = self._parts(arm, takeup)
        with listening(alone=True) as doubts:
            tables = {name: table(part) for name, part in parts.items()}
        for doubt in doubts:
            warn(doubt)
        if len(tables) == 1:
            return next(iter(tables.values()))
        stacked = pd.concat(tables, names=[kind])
        stacked.attrs = dict(next(iter(tables.values())).attrs)
        if "notes" in stacked.attrs:
            stacked.attrs["notes"] = [
                f"For {x!r}: {y.attrs['notes'][0]}" for x, y in tables.items()
            ]
        return stacked

    def _varying(self) -> np.ndarray:
        """The sites' effects as (draws, sites), from a model in which they vary."""
        self._facts.require_sites("A comparison of sites")
        self._draws("effect_sd")
        return np.reshape(draws := self._draws("site_effect"), (-1, draws.shape[-1]))

    def _slopes(self) -> np.ndarray:
        """(draws, the columns of the moderators that describe sites)."""
        n = self._draws("effect").size
        return (
            self._draws("moderator_effect").reshape(n, -1)
            if self._facts.moderators
            else np.empty((n, 0))
        )
