"""The command for a multisite trial."""

from typing import Annotated

from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.analyse import given, run_estimator
from bayes_mrdd.cli.groups import Input, Output, Sampling
from bayes_mrdd.cli.output import say, show, show_table
from bayes_mrdd.errors import DataError
from bayes_mrdd.results import display
from bayes_mrdd.results.export import export
from bayes_mrdd.studies.trial import Trial
from bayes_mrdd.text import bullets


def trial(
    source: Input,
    sampling: Sampling,
    output: Output,
    outcome: o.Outcome,
    assigned: o.Assigned,
    site: o.Site,
    block: Annotated[str | None, o.design("The part of a site that was randomised apart.")] = None,
    covariate: o.Covariates = None,
    moderator: o.Moderators = None,
    size_moderator: Annotated[bool, o.design("Let a site's size shift its effect.", None)] = False,
    model: Annotated[str | None, o.estimator("Bayesian: firc (default), rirc, ricc.")] = None,
    reference: Annotated[
        str | None, o.estimator("Classical: all, meta, or one of the 15, such as DB-FP-person.")
    ] = None,
    singletons: Annotated[
        str | None, o.estimator("With --reference DB-FP-person: missing or hybrid.")
    ] = None,
    method: o.Method = None,
    interval: o.Interval = None,
    family: o.Family = None,
) -> None:
    """Analyse a trial that is randomised within sites, from one row a person."""
    study = Trial(
        source.data,
        outcome=outcome,
        assigned=assigned,
        site=site,
        block=block,
        covariates=covariate,
        moderators=moderator,
        size_moderator=size_moderator,
        missing=source.codes,
    )
    classical = given(singletons=singletons, method=method, interval=interval)
    if reference != "all":
        result = run_estimator(study, model, reference, sampling, classical, family)
        show(result, output)
        return
    files = {"report": output.report, "save": output.save}
    bayesian = {"model": model, "family": family, "draws": sampling.draws, "tune": sampling.tune}
    if unused := given(sites=output.by_site or None, **files, **bayesian) | classical:
        raise DataError(f"--{next(iter(unused))} cannot be used with --reference all.")
    table = study.estimators(output.level)
    show_table(table.reset_index(), output.form, display.table(table.drop(columns="note")))
    say(bullets("\nNotes", [*study.notes, *dict.fromkeys(filter(None, table["note"]))]))
    if output.export:
        export(table, output.export)
