"""The command for a latent RD."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated

from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.analyse import given, run_estimator
from bayes_mrdd.cli.output import say, show
from bayes_mrdd.data.read import read_frame
from bayes_mrdd.errors import DataError, check_level
from bayes_mrdd.results import display
from bayes_mrdd.studies.latent_rd import LatentRD


def latent(
    file: o.File,
    outcome: o.Outcome,
    items: Annotated[str, o.design("The 0/1 items: q1,q2,q3, or a pattern such as 'q*'.", "LIST")],
    site: o.Site,
    cutoff: o.Cutoff,
    treated: o.Treated,
    design: Annotated[str, o.design("mrd assigns people, and hrd whole sites.", "mrd|hrd")],
    covariate: o.Covariates = None,
    treatment: o.Treatment = None,
    missing_items: Annotated[str, o.design("error (default), wrong or skip.", "RULE")] = "error",
    score_effect: Annotated[bool, o.design("Let the score itself have a slope.", None)] = False,
    missing: o.Missing = None,
    model: Annotated[str | None, o.estimator("Bayesian: 2pl (default).")] = None,
    reference: Annotated[str | None, o.estimator("Classical: mhrm.")] = None,
    seed: o.Seed = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    form: o.Format = "table",
    level: o.Level = 0.95,
    by_site: o.BySite = False,
    report: o.Report = None,
    curve: Annotated[bool, o.output("Print only the effect by score.", "--curve")] = False,
) -> None:
    """Analyse a cutoff on a test score, and extrapolate the effect, from one row a person."""
    check_level(level)
    if curve and by_site:
        raise DataError("--curve cannot be used with --sites.")
    study = LatentRD(
        file,
        outcome=outcome,
        items=_item_names(file, items),
        site=site,
        cutoff=o.number_or_name(cutoff),
        treated=treated,
        design=design,
        covariates=covariate,
        treatment=treatment,
        missing_items=missing_items,
        score_effect=score_effect,
        missing=missing,
    )
    classical = given(seed=seed) if reference else {}
    result = run_estimator(study, model, reference, seed, given(draws=draws, tune=tune), classical)
    say("Checking what the extrapolation rests on.")
    say(f"\n{result.checks()}\n")
    table = result.sites(level) if by_site else result.ate(level=level) if curve else None
    show(result, form, level, table, report)
    if form == "table" and table is None:
        print(f"\nMean effect by score\n{display.table(result.ate(level=level))}")


def _item_names(file: Path, listed: str) -> list[str]:
    """A name that matches no column is kept, so that the study can say what is near it."""
    columns, names = list(read_frame(file).columns), []
    for pattern in (part.strip() for part in listed.split(",")):
        matches = [] if pattern in columns else [c for c in columns if fnmatchcase(c, pattern)]
        names += matches or [pattern]
    return names
