"""The command for a latent RD."""

from fnmatch import fnmatchcase
from typing import Annotated, Any

import bayes_mrdd as mrdd
from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.analyse import given, run_estimator, show
from bayes_mrdd.cli.groups import Input, Output, Sampling
from bayes_mrdd.cli.messages import say
from bayes_mrdd.data.files.source import DataFile
from bayes_mrdd.support.errors import DataError


def latent(
    source: Input,
    sampling: Sampling,
    output: Output,
    outcome: o.Outcomes,
    items: Annotated[str, o.design("The items: q1,q2,q3, or a pattern such as 'q*'.", "LIST")],
    cutoff: o.Cutoff,
    treated: o.Treated,
    design: Annotated[str, o.design("mrd assigns people, and hrd whole sites.", "mrd|hrd")],
    site: o.OptionalSite = None,
    covariate: o.Covariates = None,
    missing_covariates: o.MissingCovariates = "drop",
    treatment: o.Treatment = None,
    missing_items: Annotated[str, o.design("error (default), wrong or skip.", "RULE")] = "error",
    score_effect: Annotated[bool, o.design("Let the score itself have a slope.", None)] = False,
    model: Annotated[str | None, o.estimator("Bayesian: flexible (default) or 2pl.")] = None,
    reference: Annotated[str | None, o.estimator("Classical: two_stage or mhrm.")] = None,
    family: Annotated[str | None, o.estimator("gaussian (default) or bernoulli.")] = None,
    curve: Annotated[bool, o.output("Print only the effect by score.", "--curve")] = False,
) -> None:
    """Analyse a cutoff on a test score, and extrapolate the effect, from one row a person."""
    others = [*output.tables, *(["--by"] if sampling.by else [])]
    if curve and others:
        raise DataError(f"--curve cannot be used with {others[0]}.")
    study = source.study(
        mrdd.LatentRD,
        outcomes=outcome,
        items=_item_names(source.data, items, [*outcome, *filter(None, [site])]),
        site=site,
        cutoff=o.number_or_name(cutoff),
        treated=treated,
        design=design,
        covariates=covariate,
        missing_covariates=missing_covariates,
        treatment=treatment,
        missing_items=missing_items,
        score_effect=score_effect,
    )
    classical = given(seed=sampling.seed) if reference else {}
    result = run_estimator(study, model, reference, sampling, classical, family)
    if sampling.by or len(outcome) > 1:
        show(result, output)
        return

    def check_and_choose() -> Any:
        say("Checking what the extrapolation rests on.")
        say(f"\n{result.checks()}\n")
        return result.ate(level=output.level) if curve else None

    show(result, output, table=check_and_choose)
    if output.form == "table" and not (curve or output.tables):
        from bayes_mrdd.results import display

        print(f"\nMean effect by score\n{display.table(result.ate(level=output.level))}")


def _item_names(file: DataFile, listed: str, others: list[str]) -> list[str]:
    """A name that matches no column is kept, so that the study can say what is near it."""
    from bayes_mrdd.data.files.read import column_names
    from bayes_mrdd.data.files.table import plain

    columns, names = column_names(file, others), []
    for pattern in (part.strip() for part in listed.split(",")):
        matches = [c for c in columns if fnmatchcase(plain(c), plain(pattern))]
        names += matches if matches and pattern not in columns else [pattern]
    return names
