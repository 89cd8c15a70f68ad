"""The commands for studies with noncompliance."""

from typing import Annotated

from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.analyse import given, run_estimator
from bayes_mrdd.cli.groups import Input, Output, Sampling
from bayes_mrdd.cli.output import show
from bayes_mrdd.studies.fuzzy_rd import FuzzyRD
from bayes_mrdd.studies.trial_iv import TrialIV

Takeup = Annotated[list[str], o.design("Who took part, or how much. Repeat for more mediators.")]
Model = Annotated[str | None, o.estimator("Bayesian: independent (default), correlated.")]
Reference = Annotated[
    str | None,
    o.estimator(
        "Classical: b, a, c, a_unweighted, c_uncorrected, c_appendix, a_fixed, b_fixed, c_fixed."
    ),
]
Method = Annotated[str | None, o.estimator("With --reference a: reml, ml or dl.")]
Vcov = Annotated[str | None, o.estimator("With a fixed reference: classical, cr1 or cr2.")]
EffectInterval = Annotated[
    str | None, o.estimator("With --reference b or b_fixed: auto, wald or anderson_rubin.")
]


def fuzzy(
    source: Input,
    sampling: Sampling,
    output: Output,
    outcome: o.Outcome,
    takeup: Takeup,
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
    donut: o.Donut = 0,
    model: Model = None,
    reference: Reference = None,
    method: Method = None,
    interval: o.Interval = None,
    vcov: Vcov = None,
    effect_interval: EffectInterval = None,
) -> None:
    """Analyse a cutoff that is not always obeyed, from one row a unit."""
    study = FuzzyRD(
        source.data,
        outcome=outcome,
        takeup=takeup,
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
        donut=donut,
        missing=source.codes,
    )
    classical = given(method=method, interval=interval, vcov=vcov, effect_interval=effect_interval)
    result = run_estimator(study, model, reference, sampling, classical)
    show(result, output)


def trial_iv(
    source: Input,
    sampling: Sampling,
    output: Output,
    outcome: o.Outcome,
    assigned: o.Assigned,
    takeup: Takeup,
    site: o.Site,
    covariate: o.Covariates = None,
    moderator: o.Moderators = None,
    model: Model = None,
    reference: Reference = None,
    method: Method = None,
    interval: o.Interval = None,
    vcov: Vcov = None,
    effect_interval: EffectInterval = None,
) -> None:
    """Analyse a lottery that is not always obeyed, from one row a unit."""
    study = TrialIV(
        source.data,
        outcome=outcome,
        assigned=assigned,
        takeup=takeup,
        site=site,
        covariates=covariate,
        moderators=moderator,
        missing=source.codes,
    )
    classical = given(method=method, interval=interval, vcov=vcov, effect_interval=effect_interval)
    result = run_estimator(study, model, reference, sampling, classical)
    show(result, output)
