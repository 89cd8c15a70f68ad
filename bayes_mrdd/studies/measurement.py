"""The measurement model of a latent RD, without an outcome."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mrdd.bayes.settings import Seed, resolve_seed
from bayes_mrdd.checks.convergence import mhrm_check
from bayes_mrdd.data.columns import MissingCodes, as_names, complete_rows
from bayes_mrdd.data.items import read_responses
from bayes_mrdd.data.limits import check_not_an_id
from bayes_mrdd.data.sites import require_two_sites
from bayes_mrdd.latent.marginal import log_likelihood
from bayes_mrdd.latent.pilot import measurement_pilot
from bayes_mrdd.notes import Notes
from bayes_mrdd.reference.mhrm import MAX_CYCLES, fit_mhrm
from bayes_mrdd.reference.structure import Structure
from bayes_mrdd.results.measurement import Measurement
from bayes_mrdd.studies.arguments import open_columns, tidy

# Without sites, people are dealt into this many independent blocks for Louis's identity.
_BLOCKS = 500


def measurement_model(
    data: Any,
    *,
    items: Iterable[str],
    site: str | None = None,
    missing_items: str = "error",
    missing: MissingCodes = None,
    seed: Seed = None,
    max_cycles: int = MAX_CYCLES,
    progress: bool = True,
) -> Measurement:
    """Estimate the 2PL model of some items by MH-RM, with or without sites.

    Parameters
    ----------
    data, items, missing_items, missing
        As in `LatentRD`.
    site
        The column of the site's label, if ability is to vary between sites.
    seed, max_cycles, progress
        As in `LatentRD.reference`.

    Returns
    -------
    Measurement
        With tables `items()`, `scores()` and `parameters()`, and the `deviance`.
    """
    arguments = tidy(
        {"items": items, "site": site, "missing_items": missing_items, "missing": missing}
    )
    notes, names, seed = Notes(), arguments["items"], resolve_seed(seed)
    columns = open_columns(data, arguments, notes)
    columns.check_roles(item=names, site=as_names(site))
    kept, codes = np.arange(len(columns)), None
    if site is not None:
        sites = columns.sites(site)
        check_not_an_id(site, len(sites.labels), len(columns))
        kept = np.flatnonzero(complete_rows({site: sites.codes < 0}, notes))
        require_two_sites(sites)
        codes = sites.codes[kept]
    responses = read_responses(columns, names, kept, missing_items, notes)
    structure = Structure(kept % _BLOCKS if codes is None else codes, site is not None, None)
    pilot = measurement_pilot(responses, codes)
    fit = fit_mhrm(responses, structure, pilot, seed, max_cycles, progress)
    check = mhrm_check(fit.convergence)
    (notes.warn if check.verdict == "warn" else notes.append)(check.message)
    complete = responses[(responses >= 0).all(axis=1)]
    by_score = np.bincount(complete.sum(axis=1), minlength=len(names) + 1)
    deviance = -2 * log_likelihood(fit.parameters, responses, codes)
    fit = replace(fit, states=[])  # no table needs these draws, and they would swell a saved file
    return Measurement(fit, names, len(kept), by_score, deviance, seed, tuple(notes), arguments)
