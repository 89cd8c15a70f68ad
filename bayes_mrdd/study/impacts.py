"""The effects on several outcomes, in one call."""

import inspect
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import as_names
from bayes_mrdd.reference.randomisation import randomisation_p
from bayes_mrdd.results.impact import EFFECT_SIZES
from bayes_mrdd.results.impacts import ADJUSTMENTS, ImpactPlan, Impacts
from bayes_mrdd.results.subgroups import Subgroups
from bayes_mrdd.sampling.settings import Seed, resolve_seed
from bayes_mrdd.study.base import Study
from bayes_mrdd.study.baseline import baseline
from bayes_mrdd.study.batch import Batch, analyses_of, different_columns
from bayes_mrdd.study.paired_outcomes import paired_outcomes
from bayes_mrdd.support.errors import DataError, Notes, check_choice, check_count, check_flag
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.text import listing


def impacts(
    kind: type[Study[Any]],
    data: Any,
    /,
    *,
    outcomes: str | Iterable[str],
    by: str | Iterable[str] | None = None,
    model: str | None = None,
    reference: str | None = None,
    adjust: str = "bh",
    domains: Mapping[str, Iterable[str]] | None = None,
    effect_size: str = "hedges",
    randomisations: int = 0,
    seed: Seed = None,
    options: Mapping[str, Any] | None = None,
    progress: bool = True,
    **arguments: Any,
) -> Impacts:
    """The table that an evaluation publishes: a row for each outcome, arm and subgroup.

    Each outcome is a study of its own, and keeps the rows that have it.

    Parameters
    ----------
    kind, data
        A study's class, such as `Trial`, and a frame or a file's path.
    outcomes
        Their columns.
    by
        A column that labels subgroups, or several. Each subgroup is analysed apart.
    model, reference
        The name of a Bayesian model, or else of a classical estimator. With neither, the study's
        default model is fitted.
    adjust
        How `p_adjusted` allows for the number of rows: "bh" (Benjamini and Hochberg's false
        discovery rate), "holm" (the chance of any false finding) or "none".
    domains
        The outcomes of each domain, by its name. The adjustment is then made within each.
    effect_size
        "hedges" for Hedges' g; or "cox", which gives 0/1 outcomes the Cox index.
    randomisations
        In a trial, how often to draw the lottery again, for the column `p_randomisation`.
    seed
        Makes the table repeatable.
    options
        Further arguments of `fit` or `reference`.
    progress
        Whether to show progress on standard error.
    **arguments
        The study's, but for `outcome`.

    Warns
    -----
    MrddWarning
        For an outcome that cannot be analysed, which is left out; and as its result would.
    """
    analyses, outcomes = (
        analyses_of(kind, model, reference, options),
        different_columns("outcomes", outcomes),
    )
    takes = inspect.signature(kind).parameters
    if len(analyses) > 1:
        raise DataError("A table has one estimator, so give one name, as model= or as reference=.")
    if "outcome" not in takes:
        raise DataError(f"impacts needs people's rows, which {kind.__name__} does not have.")
    if "outcome" in arguments:
        raise DataError("impacts takes outcomes=, and no outcome=.")
    check_choice("adjust", adjust, ADJUSTMENTS)
    check_choice("effect_size", effect_size, EFFECT_SIZES)
    check_count("randomisations", randomisations, 0)
    check_flag("progress", progress)
    if randomisations and ("assigned" not in takes or arguments.get("propensity") is not None):
        raise DataError("randomisations= is for a Trial or a TrialIV, without propensity=.")
    domain_of, seed = _domain_of_each(outcomes, domains), resolve_seed(seed)

    groups = () if by is None else different_columns("by", by)
    batch = Batch(kind, data, arguments | {"outcome": outcomes[0]}, groups, outcomes)
    say = Progress(progress, wait=reference is not None)
    found = batch.run(analyses, seed, say, progress=False)
    redrawn = _randomised(found, randomisations, seed, say, batch.notes) if randomisations else {}
    plan = ImpactPlan(adjust, domain_of, effect_size, randomisations, seed)
    notes, of_baseline = tuple(batch.notes), partial(baseline, batch, data)
    doubts, pairs = tuple(batch.notes.doubts), partial(paired_outcomes, found)
    return Impacts(found, plan, notes, doubts, _complete(found, say), redrawn, pairs, of_baseline)


def _domain_of_each(outcomes: tuple[Any, ...], domains: Any) -> dict[Any, str]:
    if domains is None:
        return {}
    if not isinstance(domains, Mapping):
        raise DataError(
            "domains must list outcomes by name, as in {'Reading': ['read_1', 'read_2']}."
        )
    pairs = [(x, str(domain)) for domain, members in domains.items() for x in as_names(members)]
    listed = [outcome for outcome, _ in pairs]
    if unknown := [x for x in listed if x not in outcomes]:
        raise DataError(f"domains has {listing(unknown)}, which is not among the outcomes.")
    if wrong := [x for x in outcomes if listed.count(x) != 1]:
        raise DataError(f"Each outcome must be in one domain, and {listing(wrong)} is not.")
    return dict(pairs)


def _complete(found: Mapping[Any, Subgroups], say: Progress) -> dict[tuple[Any, Any], pd.DataFrame]:
    """Find each result's p-values, while there is progress to show; and return who was lost."""
    losses = {}
    for outcome, groups in found.items():
        for label, result in groups.items():
            say(f"For {outcome!r}: finding the p-values.")
            result._classical_test = result._test_classically()
            losses[outcome, label] = result._source.assignment.losses()
    return losses


def _randomised(
    found: Mapping[Any, Subgroups], draws: int, seed: int, say: Progress, notes: Notes
) -> dict[tuple[Any, Any], tuple[float, ...]]:
    """A p-value for each arm."""
    rng, chances = np.random.default_rng([seed, 1]), {}
    for outcome, groups in found.items():
        for label, result in groups.items():
            say(f"For {outcome!r}: drawing the lottery again.")
            pairs = result._source.assignment.by_arm.values()
            try:
                chances[outcome, label] = tuple(
                    randomisation_p(x.kept.rows, draws, rng) for x in pairs
                )
            except DataError as cause:
                chances[outcome, label] = (math.nan,)
                notes.warn(f"There is no randomisation p-value for {outcome!r}. {cause}")
    return chances
