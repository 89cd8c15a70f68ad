"""The 2PL measurement model, estimated alone."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.errors import check_level
from bayes_mrdd.files import PathLike
from bayes_mrdd.kernels.abilities import moments
from bayes_mrdd.kernels.scores import normal_grid, score_given_ability
from bayes_mrdd.reference.mhrm import MarginalFit
from bayes_mrdd.results import display
from bayes_mrdd.results.archive import installed_versions
from bayes_mrdd.results.base import COLUMNS
from bayes_mrdd.results.estimate import t_rows
from bayes_mrdd.results.latent import item_index, within_bounds
from bayes_mrdd.storage import container
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import blocks, bullets, count, paragraph


@stored("measurement")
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

    _STATE = ("versions",)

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
        return pd.DataFrame(t_rows(*found, math.inf, level), item_index(self._items), COLUMNS)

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
        grid, prior = normal_grid(p.discrimination, math.hypot(1, p.site_ability_sd))
        joint = score_given_ability(p.discrimination, p.easiness, grid) * prior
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
            f"2PL measurement model by MH-RM: {count(len(self._items), 'item')} in "
            f"{count(self.n, 'row')}, deviance {self.deviance:,.1f}."
        )
        tables = [display.table(table) for table in (self.items(), self.parameters()) if len(table)]
        return blocks(paragraph(heading), *tables, bullets("Notes", self.notes))
