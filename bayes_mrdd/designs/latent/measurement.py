"""The measurement model of a latent RD, without an outcome."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import MissingCodes, as_names, complete_rows
from bayes_mrdd.data.limits import check_not_an_id
from bayes_mrdd.data.sites import require_two_sites
from bayes_mrdd.designs.latent.abilities import measurement_pilot, moments
from bayes_mrdd.designs.latent.checks import mhrm_check
from bayes_mrdd.designs.latent.design import read_responses
from bayes_mrdd.designs.latent.quadrature import Quadrature
from bayes_mrdd.designs.latent.reference.mhrm import MAX_CYCLES, MarginalFit, fit_mhrm
from bayes_mrdd.designs.latent.reference.structure import Structure
from bayes_mrdd.designs.latent.results import item_index, within_bounds
from bayes_mrdd.designs.latent.scores import normal_grid, score_given_ability
from bayes_mrdd.results import display
from bayes_mrdd.results.display import COLUMNS, t_rows
from bayes_mrdd.results.provenance import installed_versions
from bayes_mrdd.sampling.settings import Seed, resolve_seed
from bayes_mrdd.storage import container
from bayes_mrdd.storage.records import saved
from bayes_mrdd.study.arguments import open_columns, tidy
from bayes_mrdd.support.errors import Notes, SamplerWarning, check_level, warn
from bayes_mrdd.support.files import PathLike
from bayes_mrdd.support.text import blocks, bullets, count, paragraph


@saved("measurement", state="versions")
class Measurement:
    """Item parameters by MH-RM, from `measurement_model`.

    Attributes
    ----------
    n : int
    deviance, aic : float
        -2 log marginal likelihood at the estimate, by quadrature, and AIC.
    convergence : Convergence
    seed : int
    notes : tuple of str
    """

    def __init__(
        self,
        fit: MarginalFit,
        items: tuple[str, ...],
        n: int,
        by_score: np.ndarray,
        deviance: float,
        seed: int,
        notes: tuple[str, ...],
        settings: dict[str, Any],
    ) -> None:
        self._fit, self._items, self._by_score = fit, items, by_score
        self.n, self.convergence, self.seed, self.notes = n, fit.convergence, seed, notes
        self.deviance, self.aic = deviance, deviance + 2 * len(fit.nudged)
        self.settings, self.versions = settings, dict(installed_versions())

    def items(self, level: float = 0.95) -> pd.DataFrame:
        """Each item's `discrimination` and `easiness`: ``logit P(right) = a ability + d``."""
        check_level(level)
        found = self._fit.delta_method(lambda p: np.append(p.discrimination, p.easiness))
        index = item_index(self._items, self._fit.parameters.tops)
        return pd.DataFrame(t_rows(*found, math.inf, level), index, COLUMNS)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """`site_ability_sd`, in units of the SD within sites. Empty without sites."""
        check_level(level)
        row = t_rows(*self._fit.delta_method(lambda p: p.site_ability_sd), math.inf, level)
        table = pd.DataFrame(row, pd.Index(["site_ability_sd"], name="parameter"), COLUMNS)
        return within_bounds(table)[: int(self.settings["site"] is not None)]

    def scores(self) -> pd.DataFrame:
        """For each sum score: ability's mean and SD, and the people expected and observed.

        The counts are of people who answered every item.
        """
        p = self._fit.parameters
        grid, prior = normal_grid(p.steepness, math.hypot(1, p.site_ability_sd))
        joint = score_given_ability(p.discrimination, p.steps, grid) * prior
        mean, variance = moments(joint / joint.sum(axis=1, keepdims=True), grid)
        columns = {
            "ability_mean": mean,
            "ability_sd": np.sqrt(variance),
            "expected": self._by_score.sum() * joint.sum(axis=1),
            "observed": self._by_score,
        }
        return pd.DataFrame(columns).rename_axis("score")

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `load` reads. It holds nobody's answers."""
        facts = {"settings": self.settings, "versions": self.versions, "seed": self.seed}
        container.write(path, self, {"result": "measurement"} | facts)

    def __repr__(self) -> str:
        heading = (
            f"{'Graded' if self._fit.parameters.tops else '2PL'} measurement model by MH-RM: "
            f"{count(len(self._items), 'item')} in "
            f"{count(self.n, 'row')}, deviance {self.deviance:,.1f}."
        )
        tables = [display.table(table) for table in (self.items(), self.parameters()) if len(table)]
        return blocks(paragraph(heading), *tables, bullets("Notes", self.notes))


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
    """Estimate the model of some 0/1 or graded items by MH-RM, with or without sites.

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
    given = {"items": items, "site": site, "missing_items": missing_items, "missing": missing}
    arguments = tidy(given)
    notes, names, seed = Notes(), arguments["items"], resolve_seed(seed)
    columns = open_columns(data, arguments, notes)
    columns.check_roles(item=names, site=as_names(site))
    kept, codes = np.arange(len(columns)), None
    if site is not None:
        sites = columns.sites(site)
        check_not_an_id(site, len(sites.labels), len(columns))
        kept = np.flatnonzero(complete_rows({site: sites.codes < 0}, notes))
        require_two_sites(sites, could_pool=True)
        codes = sites.codes[kept]
    responses = read_responses(columns, names, kept, missing_items, notes)
    structure = Structure(site_codes := 0 * kept if codes is None else codes, None)
    pilot = measurement_pilot(responses, codes)
    fit = fit_mhrm(responses, structure, pilot, seed, max_cycles, progress)
    check = mhrm_check(fit.convergence)
    notes.append(check.message)
    if check.verdict == "warn":
        warn(check.message, SamplerWarning)
    complete = responses[(responses >= 0).all(axis=1)]
    by_score = np.bincount(complete.sum(axis=1), minlength=len(fit.parameters.easiness) + 1)
    grids = Quadrature(responses, site_codes, fit.parameters)
    deviance = -2 * grids.at(fit.parameters).log_likelihood
    fit = replace(fit, states=[])  # no table needs these draws, and they would swell a saved file
    return Measurement(fit, names, len(kept), by_score, deviance, seed, tuple(notes), arguments)
