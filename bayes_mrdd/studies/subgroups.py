"""Analyse each subgroup or cohort apart, in one call."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.settings import Seed, resolve_seed
from bayes_mrdd.data.columns import Columns, as_names, complete_rows, find_gaps
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.errors import DataError, listening, warn
from bayes_mrdd.notes import Notes
from bayes_mrdd.results.subgroups import Subgroups
from bayes_mrdd.studies.arguments import column_names, with_defaults
from bayes_mrdd.studies.base import Study

_MOST_SUBGROUPS = 100


def by_subgroup(
    kind: type[Study[Any]],
    data: Any,
    /,
    *,
    by: str | Iterable[str],
    model: str | None = None,
    reference: str | None = None,
    seed: Seed = None,
    options: Mapping[str, Any] | None = None,
    **arguments: Any,
) -> Subgroups:
    """Make and fit the same study in each subgroup.

    Parameters
    ----------
    kind
        A study's class, such as `SharpRD`.
    data
        A frame or a file's path, as for that class.
    by
        The column that labels the subgroups or cohorts; or several, whose combinations do.
    model, reference
        The Bayesian model's name, by default the study's; or in its place a reference's.
    seed
        For the fits. Each subgroup gets a seed of its own from it.
    options
        Further arguments of `fit` or `reference`.
    **arguments
        The study's.

    Warns
    -----
    MrddWarning
        For a subgroup that cannot be analysed, which is left out; and as its result would.
    """
    if not (isinstance(kind, type) and issubclass(kind, Study)):
        raise DataError(
            f"The first argument must be a study's class, such as SharpRD, not {kind!r}."
        )
    if model is not None and reference is not None:
        raise DataError("Give model or reference, not both.")
    arguments, notes = with_defaults(kind, arguments), Notes()
    names = as_names(by)
    if not names or not all(isinstance(x, Hashable) for x in names) or len(set(names)) < len(names):
        raise DataError(f"by must name a column, or list different columns, not {by!r}.")
    by = names if len(names) > 1 else names[0]
    columns = Columns(data, [*column_names(arguments), *names], arguments["missing"], notes)
    table, groups = (
        columns.table,
        _crossed({x: columns.sites(x, "subgroups") for x in names}, notes),
    )
    if len(groups.labels) > _MOST_SUBGROUPS:
        raise DataError(
            f"Column {by!r} has {len(groups.labels):,} values, and the most is {_MOST_SUBGROUPS} "
            "subgroups. Cut it into bands."
        )
    rng, results, failures = np.random.default_rng(resolve_seed(seed)), {}, {}
    for code, label in enumerate(groups.labels.tolist()):
        settings = {"seed": resolve_seed(rng)} if reference in (None, "mhrm") else {}
        with listening(alone=True) as doubts:
            try:
                part = replace(table, frame=table.frame[groups.codes == code])
                study: Any = kind(part, **arguments)  # type: ignore[call-arg]
                analyse = study.fit if reference is None else study.reference
                results[label] = analyse(reference or model, **settings, **options or {})
            except DataError as error:
                failures[label] = error
        for doubt in doubts:
            warn(f"Where {by!r} is {label}: {doubt}")
    if not results:
        raise DataError(f"No subgroup of {by!r} could be analysed. {next(iter(failures.values()))}")
    for label, cause in failures.items():
        notes.warn(f"Left out the subgroup where {by!r} is {label}. {cause}")
    return Subgroups(by, results, notes)


def _crossed(groups: Mapping[str, Sites], notes: Notes) -> Sites:
    """A subgroup for each combination of labels that some row has."""
    complete = complete_rows(find_gaps(groups), notes)
    codes = np.column_stack([group.codes for group in groups.values()])
    found, position = np.unique(codes[complete], axis=0, return_inverse=True)
    labels = [group.labels[x] for group, x in zip(groups.values(), found.T, strict=True)]
    combined = np.full(len(codes), -1)
    combined[complete] = position.ravel()
    return Sites(combined, pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0])
