"""Sort a study's moderators into those of sites and of people, and code them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.limits import check_width
from bayes_mrdd.data.moderators import Moderator, PersonModerators, site_columns
from bayes_mrdd.data.predictors import Predictor, Predictors, encode
from bayes_mrdd.data.products import centre_cells, invert_what_varies
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.support.errors import DataError, Notes
from bayes_mrdd.support.text import count, listing

# Each has a variance between sites, and a correlation with every other.
_MOST_INTERACTIONS = 12
# A number with no more values than this is reported at each.
_FEW_VALUES = 5
# With a smaller share of its variance within sites, a moderator may be a site's, with some slips.
_HARDLY_WITHIN = 0.05


def moderated(rows: Rows, columns: Mapping[Any, Predictor], notes: Notes) -> Rows:
    """`columns` are whole ones of the user's frame. One that varies in a site describes people.

    A site's moderator is centred at the mean over sites, so that `effect` stays the mean effect.
    """
    check_width(len(rows.covariates.names), len(rows.sites.labels))
    if not columns:
        return rows
    site, first = rows.sites.codes, np.unique(rows.sites.codes, return_index=True)[1]
    described, of_people = [], [np.empty((len(site), 0))]
    for name, column in columns.items():
        kept = column[rows.places]
        if (kept == kept[first][site]).all():
            described.append(of_sites(name, kept[first], notes))
            continue
        coded = encode({name: kept}, np.arange(len(site)), notes)
        _check_within(name, coded, rows, notes)
        centres = _site_centres(coded.values, rows)
        centre = np.average(centres, axis=0, weights=rows.populations)
        unit = _units(coded.values, departures := coded.values - centres[site])
        of_people.append(departures / unit)
        described.append(Moderator(name, coded.names, _levels(kept), centre, unit, True))
    names = tuple(name for x in described if x.of_people for name in x.columns)
    moderators = site_columns(described, len(first))
    check_width(len(rows.covariates.names) + len(moderators.names) + len(names), len(first))
    people = _people(Predictors(np.hstack(of_people), names), rows) if names else None
    return replace(rows, moderators=moderators, people=people, described=tuple(described))


def of_sites(name: Any, column: Predictor, notes: Notes) -> Moderator:
    """From one value a site."""
    coded = encode({name: column}, np.arange(len(column)), notes)
    centre, unit = coded.values.mean(axis=0), np.ones(len(coded.names))
    return Moderator(name, coded.names, _levels(column), centre, unit, False, coded.values - centre)


def _levels(column: Predictor) -> tuple[Any, ...]:
    if isinstance(column, pd.Categorical):
        return tuple(map(str, column.remove_unused_categories().categories))
    if len(values := np.unique(column)) > _FEW_VALUES:
        quartiles = np.unique(np.quantile(column, [0.25, 0.5, 0.75], method="nearest"))
        values = quartiles if len(quartiles) > 1 else values[[0, -1]]
    return tuple(values.tolist())


def _site_centres(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Each site's mean. In an RD that is at the cutoff, as people differ along the score."""
    trend, n_sites = rows.terms.only("trend"), len(rows.sites.labels)
    columns, x = np.hstack([rows.matrix(trend), values]), slice(len(trend.labels))
    _, means, centred = centre_cells(columns, rows.sites.codes, n_sites, rows.precision)
    gram = centred[:, x].T * (1 if rows.precision is None else rows.precision) @ centred
    among = gram[:, x] + trend.penalty
    slopes = invert_what_varies(among, among.diagonal()) @ gram[:, x.stop :]
    return means[:, x.stop :] - means[:, x] @ slopes


def _units(values: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """The gap between a column's values if it has two, or else two SDs within sites."""
    low, high = values.min(axis=0), values.max(axis=0)
    two_valued = ((values == low) | (values == high)).all(axis=0)
    return np.where(two_valued, high - low, 2 * departures.std(axis=0))


def _check_within(name: Any, coded: Predictors, rows: Rows, notes: Notes) -> None:
    within = centre_cells(coded.values, rows.sites.codes, len(rows.sites.labels))[2]
    if not (varies := within.any(axis=0)).all():
        raise DataError(
            f"Moderator {name!r} differs within sites, so it is compared within them, but no site "
            f"has both {listing(np.array(coded.names)[~varies])} and another category. Merge some."
        )
    if (within.var(axis=0) < _HARDLY_WITHIN * coded.values.var(axis=0)).any():
        sites = rows.sites.take(np.count_nonzero(within, axis=1) > 0).labels
        notes.warn(
            f"Moderator {name!r} counts as describing people, as it differs within "
            f"{count(len(sites), 'site')}: {listing(sites)}. Only that small part of it is used. "
            "If it describes sites, give it one value in each."
        )


def _people(departures: Predictors, rows: Rows) -> PersonModerators:
    shares = np.average(rows.assignment, axis=0, weights=rows.weights)
    if (size := len(departures.names) * len(shares)) > _MOST_INTERACTIONS:
        raise DataError(
            f"The moderators that describe people make {size} interactions with assignment, and "
            f"the most is {_MOST_INTERACTIONS}. Merge categories, or try a few at a time."
        )
    if len(rows.takeup.names) > 1:
        raise DataError(
            f"Moderators that describe people ({listing(departures.names)}) are for one kind of "
            "take-up, not several. Use by_subgroup."
        )
    in_blocks = np.count_nonzero(rows.within_blocks(departures.values), axis=0) > 0
    return PersonModerators(departures, in_blocks, shares)
