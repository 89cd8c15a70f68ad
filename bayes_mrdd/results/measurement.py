"""The 2PL measurement model, estimated alone."""

import math

import numpy as np
import pandas as pd
from scipy import special

from bayes_mrdd.checks.convergence import mhrm_check
from bayes_mrdd.errors import check_level, warn
from bayes_mrdd.kernels.abilities import item_log_likelihood, moments
from bayes_mrdd.kernels.scores import normal_grid, score_given_ability
from bayes_mrdd.reference.mhrm import MarginalFit
from bayes_mrdd.results import display
from bayes_mrdd.results.base import COLUMNS
from bayes_mrdd.results.estimate import t_rows
from bayes_mrdd.results.latent import item_index, within_bounds
from bayes_mrdd.text import blocks, bullets, count, paragraph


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
        responses: np.ndarray,
        items: tuple[str, ...],
        site: np.ndarray | None,
        seed: int,
        notes: tuple[str, ...],
    ) -> None:
        self._fit, self._responses, self._items, self._site = fit, responses, items, site
        self.n, self.convergence, self.seed = len(responses), fit.convergence, seed
        self.deviance = -2 * self._log_likelihood()
        self.aic = self.deviance + 2 * len(fit.nudged)
        check = mhrm_check(fit.convergence)
        self.notes = (*notes, check.message)
        if check.verdict == "warn":
            warn(check.message)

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
        return within_bounds(table)[: int(self._site is not None)]

    def scores(self) -> pd.DataFrame:
        """For each sum score: ability's mean and SD, and the people expected and observed.

        The counts are of people who answered every item.
        """
        p = self._fit.parameters
        grid, prior = normal_grid(p.discrimination, math.hypot(1, p.site_ability_sd))
        joint = score_given_ability(p.discrimination, p.easiness, grid) * prior
        mean, variance = moments(joint / joint.sum(axis=1, keepdims=True), grid)
        score = self._responses[(self._responses >= 0).all(axis=1)].sum(axis=1)
        columns = {
            "ability_mean": mean,
            "ability_sd": np.sqrt(variance),
            "expected": len(score) * joint.sum(axis=1),
            "observed": np.bincount(score, minlength=len(joint)),
        }
        return pd.DataFrame(columns).rename_axis("score")

    def __repr__(self) -> str:
        heading = (
            f"2PL measurement model by MH-RM: {count(len(self._items), 'item')} in "
            f"{count(self.n, 'row')}, deviance {self.deviance:,.1f}."
        )
        tables = [display.table(table) for table in (self.items(), self.parameters()) if len(table)]
        return blocks(paragraph(heading), *tables, bullets("Notes", self.notes))

    def _log_likelihood(self) -> float:
        p = self._fit.parameters
        site = np.zeros(self.n, int) if self._site is None else self._site
        theta, log_prior = np.zeros(1), np.zeros(1)
        if self._site is not None:
            sd = max(p.site_ability_sd, 1e-6)
            theta, prior = normal_grid(np.ones(4 * np.bincount(site).max()), sd)
            log_prior = np.log(prior)
        grid, _ = normal_grid(p.discrimination, 1 + theta.max() / 7.5)
        by_ability = item_log_likelihood(self._responses, p.discrimination, p.easiness, grid)
        top = by_ability.max(axis=1, keepdims=True)
        given_site = special.softmax(-0.5 * (grid[:, None] - theta) ** 2, axis=0)
        by_site = np.zeros((site.max() + 1, len(theta)))
        np.add.at(by_site, site, top + np.log(np.exp(by_ability - top) @ given_site))
        return float(special.logsumexp(by_site + log_prior, axis=1).sum())
