"""Effects in sites outside the study, from their moderators."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import Columns
from bayes_mrdd.data.moderators import Moderator, site_columns
from bayes_mrdd.results.posterior import describe_draws
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.support.errors import DataError, Notes, warn
from bayes_mrdd.support.text import count, listing, number

_AT_ONCE = 500


@dataclass(frozen=True)
class NewSites:
    """`coded` has their moderators, and `studied` those of the study's sites, coded alike."""

    labels: pd.Index
    coded: np.ndarray
    studied: np.ndarray
    names: tuple[str, ...]
    weights: np.ndarray

    @classmethod
    def read(cls, sites: Any, facts: StudyFacts, weights: Any = None) -> "NewSites":
        """Warns of any that lie outside the study's range. None is one average site."""
        moderators, names = [x for x in facts.described if not x.of_people], facts.moderators
        if sites is None:
            average, label = np.zeros((1, len(names))), pd.Index(["new site"], name="site")
            return cls(label, average, average, names, np.ones(1))
        if names and not (moderators and all(x.by_site is not None for x in moderators)):
            raise DataError("This result was saved without its moderators' coding. Fit it again.")
        site, by_name = (
            facts.sites.index.name,
            isinstance(weights, Hashable) and weights is not None,
        )
        wanted = [*(x.name for x in facts.described), site, *([weights] if by_name else [])]
        columns = Columns(_as_frame(sites), wanted, None, Notes())
        frame = columns.table.frame
        labels = pd.Index(frame[site]) if site in frame else columns.index
        if unused := [x.name for x in facts.described if x.of_people and x.name in frame]:
            warn(f"Left out {listing(unused)}: only moderators that describe sites can predict.")
        coded = [np.empty((len(labels), 0)), *(_coded(x, columns, labels) for x in moderators)]
        n_studied = next((len(x.by_site) for x in moderators if x.by_site is not None), 1)
        studied = site_columns(moderators, n_studied).values
        given = columns.numbers(weights) if by_name else weights
        return cls(labels, np.hstack(coded), studied, names, _shares(given, len(labels)))

    @property
    def outside(self) -> np.ndarray:
        return _outside(self.coded, self.studied)

    def predict(self, new_site: np.ndarray, slopes: np.ndarray, level: float) -> pd.DataFrame:
        """From draws of an average new site's effect, and of the moderators' slopes."""
        parts = np.array_split(self.coded, len(self.coded) // _AT_ONCE + 1)
        effects = (new_site[:, None] + slopes @ part.T for part in parts)
        tables = (describe_draws(x, level).assign(prob_positive=(x > 0).mean(0)) for x in effects)
        return pd.concat(tables).assign(outside=self.outside).set_axis(self.labels)

    def generalise(self, effect: np.ndarray, slopes: np.ndarray, level: float) -> pd.DataFrame:
        """From draws of the mean effect, and of the moderators' slopes."""
        shift = self.weights @ self.coded
        table = describe_draws((effect + slopes @ shift)[:, None], level)
        table = table.set_axis(pd.Index(["effect"], name="quantity"))
        differences = shift / self.studied.std(axis=0, ddof=1) if self.names else shift
        among = np.atleast_2d(np.corrcoef(self.studied.T)) if self.names else np.eye(0)
        table["distance"] = np.sqrt(differences @ np.linalg.solve(among, differences))
        table["share_outside"] = self.weights @ self.outside
        table.attrs["differences"] = dict(zip(self.names, differences.tolist(), strict=True))
        return table


def _as_frame(sites: Any) -> Any:
    """A dict may have one site's values."""
    if not isinstance(sites, Mapping):
        return sites
    try:
        return pd.DataFrame(sites if any(map(np.ndim, sites.values())) else [sites])
    except ValueError as error:
        raise DataError(f"sites must have one value a site in each column. {error}") from None


def _coded(moderator: Moderator, columns: Columns, labels: pd.Index) -> np.ndarray:
    name, levels = moderator.name, moderator.levels
    given = pd.Series(columns.numbers(name) if moderator.is_number else columns.predictor(name))
    if given.isna().any():
        raise DataError(f"Moderator {name!r} is missing for {listing(labels[given.isna()])}.")
    if moderator.is_number:
        coded, studied = moderator.coded(list(given)), moderator.by_site
        assert studied is not None
        if (beyond := _outside(coded, studied)).any():
            low, high = (number(x + moderator.centre[0]) for x in (studied.min(), studied.max()))
            warn(
                f"{name!r} runs from {low} to {high} in the study, and lies outside that in "
                f"{count(beyond.sum(), 'site')}: {listing(labels[beyond])}. The effect there "
                "rests on a straight line that the data cannot check."
            )
        return coded
    # A category that is a whole number may have been read as a float.
    words = [x if x in levels else x.removesuffix(".0") for x in map(str, given)]
    if unknown := [x for x in dict.fromkeys(words) if x not in levels]:
        raise DataError(
            f"No site in the study has {listing(unknown)} as its {name!r}, only {listing(levels)}."
        )
    return moderator.coded(words)


def _outside(coded: np.ndarray, studied: np.ndarray) -> np.ndarray:
    rounding = 1e-9 * np.ptp(studied, axis=0)
    low, high = studied.min(axis=0) - rounding, studied.max(axis=0) + rounding
    return ((coded < low) | (coded > high)).any(axis=1)


def _shares(weights: Any, n: int) -> np.ndarray:
    try:
        values = np.ones(n) if weights is None else np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (n,) or not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise DataError(
            f"weights must name a column, or give a number for each of the {count(n, 'site')}. "
            "None may be missing or negative, and some must be positive."
        )
    return values / values.sum()
