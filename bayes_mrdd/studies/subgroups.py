"""Analyse each subgroup or cohort apart, in one call."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mrdd.bayes.settings import Seed, resolve_seed
from bayes_mrdd.data.columns import Columns, complete_rows
from bayes_mrdd.errors import DataError, MrddWarning, warn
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
    by: str,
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
        The column that labels the subgroups or cohorts.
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
    columns = Columns(data, [*column_names(arguments), by], arguments["missing"], notes)
    table, groups = columns.table, columns.sites(by, "subgroups")
    complete_rows({by: groups.codes < 0}, notes)
    if len(groups.labels) > _MOST_SUBGROUPS:
        raise DataError(
            f"Column {by!r} has {len(groups.labels):,} values, and the most is {_MOST_SUBGROUPS} "
            "subgroups. Cut it into bands."
        )
    rng, results, failures = np.random.default_rng(resolve_seed(seed)), {}, {}
    for code, label in enumerate(groups.labels):
        settings = {"seed": resolve_seed(rng)} if reference in (None, "mhrm") else {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MrddWarning)
            try:
                part = replace(table, frame=table.frame[groups.codes == code])
                study: Any = kind(part, **arguments)  # type: ignore[call-arg]
                analyse = study.fit if reference is None else study.reference
                results[label] = analyse(reference or model, **settings, **options or {})
            except DataError as error:
                failures[label] = error
        for doubt in caught:
            if issubclass(doubt.category, MrddWarning):
                warn(f"Where {by!r} is {label}: {doubt.message}")
            else:
                warnings.warn_explicit(doubt.message, doubt.category, doubt.filename, doubt.lineno)
    if not results:
        raise DataError(f"No subgroup of {by!r} could be analysed. {next(iter(failures.values()))}")
    for label, cause in failures.items():
        notes.warn(f"Left out the subgroup where {by!r} is {label}. {cause}")
    return Subgroups(by, results, notes)
