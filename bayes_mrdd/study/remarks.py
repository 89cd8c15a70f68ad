"""Notes and doubts that a study adds to what its result knows."""

from dataclasses import replace

from bayes_mrdd.reference.meta import Heterogeneity
from bayes_mrdd.reference.sandwich import FEW_SITES
from bayes_mrdd.results.base import Sample
from bayes_mrdd.support.errors import warn


def with_notes(sample: Sample, *notes: str) -> Sample:
    return replace(sample, notes=sample.notes + notes)


def with_doubt(sample: Sample, doubt: str) -> Sample:
    """Warn of `doubt` and note it, unless it is empty."""
    if not doubt:
        return sample
    warn(doubt)
    return with_notes(sample, doubt)


def warn_of_few_sites(sample: Sample, informative: int) -> Sample:
    if informative >= FEW_SITES or not sample.has_sites:
        return sample
    message = (
        f"Only {informative} sites inform the effect. With under {FEW_SITES}, its cross-site SD "
        "is poorly determined: a Bayesian fit leans on the prior, "
        "and classical intervals are rough."
    )
    return with_doubt(sample, message)


def with_limits_of(sample: Sample, vcov: str, n_sites: int) -> Sample:
    """Say what a standard error of one effect for all sites does not allow for."""
    if vcov in ("cr1", "cr2") and n_sites < FEW_SITES:
        doubt = (
            f"Only {n_sites} sites inform the effect, and the standard error is clustered on them. "
            f"With under {FEW_SITES}, it is itself very uncertain."
        )
        return with_doubt(sample, doubt)
    if vcov in ("cluster", "hc2") and sample.has_sites:
        note = (
            f"The standard error holds for these {n_sites:,} sites, and not for others like them. "
            f"vcov='cr2' clusters on the sites, which takes {FEW_SITES} or more to be reliable."
        )
        return with_notes(sample, note)
    return sample


def too_alike(test: Heterogeneity, could_have_blocks: bool) -> str:
    return (
        f"The sites' estimates agree better than their standard errors lead one to expect "
        f"(Q = {test.q:,.1f} on {test.df:,} df). Were people assigned within blocks or pairs? "
        "Ignoring those overstates the errors, and hides variation."
    ) + " Name them with block=." * could_have_blocks
