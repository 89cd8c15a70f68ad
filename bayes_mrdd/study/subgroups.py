"""Analyse each subgroup or cohort apart, in one call."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_mrdd.data.columns import Columns, as_names, complete_rows, find_gaps
from bayes_mrdd.data.sites import crossed
from bayes_mrdd.results.base import Result
from bayes_mrdd.results.subgroups import Subgroups, model_label
from bayes_mrdd.sampling.settings import Seed, resolve_seed
from bayes_mrdd.study.arguments import column_names, with_defaults
from bayes_mrdd.study.base import Study
from bayes_mrdd.support.errors import DataError, Notes, listening, warn
from bayes_mrdd.support.text import listing

_MOST_SUBGROUPS = 100


def by_subgroup(
    kind: type[Study[Any]],
    data: Any,
    /,
    *,
    by: str | Iterable[str],
    model: str | Iterable[str] | None = None,
    reference: str | Iterable[str] | None = None,
    seed: Seed = None,
    options: Mapping[str, Any] | None = None,
    **arguments: Any,
) -> Subgroups:
    """Make and fit the same study in each subgroup, by one model or several.

    Parameters
    ----------
    kind
        A study's class, such as `SharpRD`.
    data
        A frame or a file's path, as for that class.
    by
        The column that labels the subgroups or cohorts; or several, whose combinations do.
    model, reference
        The names of Bayesian models and of references, one or a list of each. With neither, the
        study's default model is fitted. The first that is named is the chosen one, unless
        "auto" is among the references: then it is the model that the rule picks in each subgroup.
    seed
        For the fits. Each subgroup gets a seed of its own from it.
    options
        Further arguments of `fit` or `reference`. Each goes to whichever takes it.
    **arguments
        The study's.

    Warns
    -----
    MrddWarning
        For an analysis that cannot be made, which is left out; and as its result would.
    """
    if not (isinstance(kind, type) and issubclass(kind, Study)):
        raise DataError(
            f"The first argument must be a study's class, such as SharpRD, not {kind!r}."
        )
    analyses = _analyses(kind, as_names(model), as_names(reference), options or {})
    arguments, notes = with_defaults(kind, arguments), Notes()
    names = as_names(by)
    if not names or not all(isinstance(x, Hashable) for x in names) or len(set(names)) < len(names):
        raise DataError(f"by must name a column, or list different columns, not {by!r}.")
    by = names if len(names) > 1 else names[0]
    columns = Columns(data, [*column_names(arguments), *names], arguments["missing"], notes)
    labelled = {x: columns.sites(x, "subgroups") for x in names}
    complete_rows(find_gaps(labelled), notes)
    table, groups = columns.table, crossed(list(labelled.values()))
    if len(groups.labels) > _MOST_SUBGROUPS:
        raise DataError(
            f"Column {by!r} has {len(groups.labels):,} values, and the most is {_MOST_SUBGROUPS} "
            "subgroups. Cut it into bands."
        )
    rng, chosen, models, failures = np.random.default_rng(resolve_seed(seed)), {}, {}, {}
    for code, label in enumerate(groups.labels.tolist()):
        part, own_seed = replace(table, frame=table.frame[groups.codes == code]), resolve_seed(rng)
        with listening(alone=True) as doubts:
            try:
                study = kind(part, **arguments)  # type: ignore[arg-type]
                chosen[label], models[label], failed = _run(study, analyses, own_seed)
            except DataError as error:
                failures[label], failed = error, []
        for doubt, category in doubts.items():
            warn(f"Where {by!r} is {label}: {doubt}", category)
        for failure in failed:
            notes.warn(f"Where {by!r} is {label}: {failure}")
    if not chosen:
        raise DataError(f"No subgroup of {by!r} could be analysed. {next(iter(failures.values()))}")
    for label, cause in failures.items():
        notes.warn(f"Left out the subgroup where {by!r} is {label}. {cause}")
    return Subgroups(by, chosen, notes, models if len(analyses) > 1 else {})


class _Analysis(NamedTuple):
    method: str
    name: str | None
    options: dict[str, Any]

    def run(self, study: Study[Any], seed: int) -> Result:
        analyse = getattr(study, self.method)
        seeded = {"seed": seed} if "seed" in inspect.signature(analyse).parameters else {}
        return analyse(self.name, **seeded | self.options)


def _analyses(
    kind: type, models: tuple[Any, ...], references: tuple[Any, ...], options: Mapping[str, Any]
) -> list[_Analysis]:
    named = {"fit": models if models or references else (None,), "reference": references}
    takes = {x: inspect.signature(getattr(kind, x)).parameters for x in named if named[x]}
    if unknown := [x for x in options if not any(x in each for each in takes.values())]:
        raise DataError(
            f"options has {listing(unknown)}, which {' or '.join(takes)} does not take."
        )
    return [
        _Analysis(method, name, {x: y for x, y in options.items() if x in takes[method]})
        for method, names in named.items()
        for name in dict.fromkeys(names)
    ]


def _run(
    study: Study[Any], analyses: list[_Analysis], seed: int
) -> tuple[Result, dict[str, Result], list[str]]:
    """The chosen result, without which there is none; all the results; and why any is missing."""
    first = next((x for x in analyses if x[:2] == ("reference", "auto")), analyses[0])
    results: dict[str, Result] = {}
    chosen, failed = first.run(study, seed), []
    for analysis in analyses:
        if analysis is first:
            results |= {} if analysis.name == "auto" else {model_label(chosen): chosen}
            continue
        try:
            result = analysis.run(study, seed)
            results[model_label(result)] = result
        except DataError as error:
            failed.append(f"Left out {analysis.name!r}. {error}")
    return chosen, results | {model_label(chosen): chosen}, failed
