"""The commands that analyse a file."""

from typing import Annotated, Any

from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.groups import Input, Output, Sampling
from bayes_mrdd.cli.output import say, show
from bayes_mrdd.errors import DataError
from bayes_mrdd.studies.sharp_rd import SharpRD
from bayes_mrdd.studies.site_estimates import SiteEstimates


def sharp(
    source: Input,
    sampling: Sampling,
    output: Output,
    outcome: o.Outcome,
    running: o.Running,
    site: o.Site,
    cutoff: o.Cutoff,
    treated: o.Treated,
    bandwidth: o.Bandwidth,
    covariate: o.Covariates = None,
    moderator: o.Moderators = None,
    treatment: o.Treatment = None,
    order: o.Order = 1,
    separate_slopes: o.SeparateSlopes = True,
    separate_variances: Annotated[bool, o.design("Let variances differ by side.", None)] = False,
    donut: o.Donut = 0,
    model: Annotated[
        str | None, o.estimator("Bayesian: firc2 (default), firc1, firc3, meta.")
    ] = None,
    reference: Annotated[str | None, o.estimator("Classical: auto, llr or a model's name.")] = None,
    method: o.Method = None,
    interval: o.Interval = None,
    vcov: Annotated[str | None, o.estimator("With --reference llr: cr2 or cr1.")] = None,
    kernel: Annotated[str | None, o.estimator("With --reference llr, such as triangular.")] = None,
    family: o.Family = None,
) -> None:
    """Analyse a sharp regression discontinuity, from one row a unit."""
    study = SharpRD(
        source.data,
        outcome=outcome,
        running=running,
        site=site,
        cutoff=o.number_or_name(cutoff),
        treated=treated,
        bandwidth=o.bandwidth(bandwidth),
        covariates=covariate,
        moderators=moderator,
        treatment=treatment,
        order=order,
        separate_slopes=separate_slopes,
        separate_variances=separate_variances,
        donut=donut,
        missing=source.codes,
    )
    classical = given(method=method, interval=interval, vcov=vcov, kernel=kernel)
    result = run_estimator(study, model, reference, sampling, classical, family)
    show(result, output)


def meta(
    source: Input,
    sampling: Sampling,
    output: Output,
    estimate: Annotated[str, o.design("Each site's estimate.")],
    se: Annotated[str, o.design("Its standard error, not its variance.")],
    site: o.Site,
    moderator: o.Moderators = None,
    model: Annotated[str | None, o.estimator("Bayesian: meta (default).")] = None,
    reference: Annotated[str | None, o.estimator("Classical: meta.")] = None,
    method: o.Method = None,
    interval: o.Interval = None,
) -> None:
    """Pool estimates that were made elsewhere, from one row a site."""
    study = SiteEstimates(
        source.data,
        estimate=estimate,
        se=se,
        site=site,
        moderators=moderator,
        missing=source.codes,
    )
    classical = given(method=method, interval=interval)
    result = run_estimator(study, model, reference, sampling, classical)
    show(result, output)


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def run_estimator(
    study: Any,
    model: str | None,
    reference: str | None,
    sampling: Sampling,
    classical: dict[str, Any],
    family: str | None = None,
) -> Any:
    """Fit or estimate. An option of the other kind is refused, so that none is ignored."""
    seed, bayesian = sampling.seed, given(family=family, draws=sampling.draws, tune=sampling.tune)
    if reference is not None:
        if unused := given(model=model, **bayesian):
            raise DataError(f"--{next(iter(unused))} cannot be used with --reference.")
        result = study.reference(reference, **classical)
    elif classical:
        raise DataError(f"--{next(iter(classical)).replace('_', '-')} needs --reference.")
    else:
        result = study.fit(model, seed=seed, **bayesian)
    if seed is None and hasattr(result, "seed"):
        say(f"To repeat this result, add --seed {result.seed}.")
    return result
