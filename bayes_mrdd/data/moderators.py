"""Moderators as they were coded, and the columns of those that describe people."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.terms import Term, Terms
from bayes_mrdd.data.trend import Trend
from bayes_mrdd.storage.records import saved


@saved("moderator")
@dataclass(frozen=True)
class Moderator:
    """How a user's column became some `columns`: less their `centre`, and over their `unit`.

    `levels` are its categories, the baseline first; or for a number its values if they are few,
    and otherwise its quartiles. `by_site` has the coded values of one that describes sites.
    """

    name: Any
    columns: tuple[str, ...]
    levels: tuple[Any, ...]
    centre: np.ndarray
    unit: np.ndarray
    of_people: bool
    by_site: np.ndarray | None = None

    @property
    def is_number(self) -> bool:
        return not isinstance(self.levels[0], str)

    def coded(self, levels: Sequence[Any]) -> np.ndarray:
        """(levels, columns)."""
        if self.is_number:
            return (np.array(levels, float)[:, None] - self.centre) / self.unit
        dummies = np.eye(len(self.levels))[[self.levels.index(x) for x in levels], 1:]
        return (dummies - self.centre) / self.unit


def site_columns(described: Sequence[Moderator], n_sites: int) -> Predictors:
    """Those of the moderators that describe sites."""
    values = (x.by_site for x in described if x.by_site is not None)
    names = tuple(name for x in described if not x.of_people for name in x.columns)
    return Predictors(np.hstack([np.empty((n_sites, 0)), *values]), names)


@dataclass(frozen=True)
class PersonModerators:
    """Each row's `departures` from its site's mean, in the moderators' units.

    Attributes
    ----------
    in_blocks
        Which columns vary within blocks. The intercepts absorb the others.
    shares
        Of the rows, in each arm but the control. Assignment is taken from its share, so that a
        moderator's own slope does not pass for an effect where it differs between sites.
    """

    departures: Predictors
    in_blocks: np.ndarray
    shares: np.ndarray

    def terms(self, arms: Sequence[str], trend: Trend) -> Terms:
        """Times assignment; and then alone and times the score's terms, which are only controls."""
        names = self.departures.names

        def times(others: Sequence[str]) -> tuple[str, ...]:
            return tuple(f"{other}:{name}" for name in names for other in others)

        slopes, bends = (times(trend.terms.only(name).labels) for name in ("slope", "bend"))
        own = *compress(names, self.in_blocks), *slopes
        curve = Term("moderator_bend", "covariate", bends, "moderator_basis", "moderator_bends")
        return Terms.of(
            Term("interaction", "covariate", times(arms), "product", "interactions", sd="slope_sd"),
            Term("moderator_control", "covariate", own, "moderator_term", "moderator_controls"),
            replace(curve, prior_sd=trend.prior_sd),
        )

    def values(self, part: slice, assigned: np.ndarray, trend: dict[str, Any]) -> dict[str, Any]:
        """Of the `terms` in some rows, given those of assignment and of the trend."""
        own = self.departures.values[part]
        slopes, bends = (products(own, trend.get(name, own[:, :0])) for name in ("slope", "bend"))
        return {
            "interaction": products(own, assigned - self.shares),
            "moderator_control": np.hstack([own[:, self.in_blocks], slopes]),
            "moderator_bend": bends,
        }


def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each column of the `first` times each of the `second`, which changes fastest."""
    shape = len(first), first.shape[1] * second.shape[1]
    return (first[:, :, None] * second[:, None, :]).reshape(shape)
