"""A regression with a Bernoulli or Student-t outcome, and a rough normal approximation to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_mrdd.data.nested import Noise
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import listing

_PILOT_DF = 5
_PILOT_STEPS = 20


@dataclass(frozen=True)
class Approximation:
    """The likelihood is near that of a normal `response` with these precision `weights`."""

    coefficients: np.ndarray
    intercepts: np.ndarray
    scale: float
    response: np.ndarray
    residual: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class FamilyRegression:
    """Intercepts are random, as a fixed one has no estimate where a block's outcomes all agree.

    Attributes
    ----------
    n_random
        How many leading columns have a coefficient that varies between sites.
    like_fixed
        Whether the intercepts stand in for fixed ones.
    """

    rows: Rows
    regression: SiteRegression
    family: str
    n_random: int
    like_fixed: bool

    @property
    def binary(self) -> bool:
        return self.family == "bernoulli"

    @property
    def origin(self) -> float:
        """What the intercepts are measured from."""
        return 0.0 if self.binary else float(np.median(self.rows.outcome))

    @cached_property
    def predictors(self) -> Predictors:
        """What a random intercept may depend on, standardised, with one row a block.

        With `like_fixed` these include the block's treated share and mean score, which keeps
        the effect a comparison within blocks (Mundlak 1978).
        """
        rows, moderators = self.rows, self.rows.moderators
        named = dict(zip(moderators.names, moderators.values[rows.block_site].T, strict=True))
        if self.like_fixed:
            means = rows.block_means(rows.columns[:, : 1 + bool(rows.terms.order)])
            own = zip(("share treated", "mean score"), means.T, strict=False)
            named |= {f"{name} (block)": x for name, x in own if np.ptp(x) > 1e-9}
        values = np.reshape(list(named.values()), (len(named), len(rows.block_sizes))).T
        return Predictors((values - values.mean(axis=0)) / values.std(axis=0), tuple(named))

    @property
    def block_design(self) -> np.ndarray:
        values = self.predictors.values
        return np.column_stack([np.ones(len(values)), values])

    @cached_property
    def approximation(self) -> Approximation:
        """Scoring steps in turn for the coefficients, the intercepts and the sites' effects."""
        rows, y = self.rows, self.rows.outcome - self.origin
        block, x = rows.blocks.codes, rows.columns
        within = x - rows.block_means(x)[block]
        scale = 1.0 if self.binary else self.regression.least_squares()[1]
        ridge = np.diag(within.var(axis=0)) / scale**2
        coefficients, effects = np.zeros(x.shape[1]), np.zeros(len(rows.sites.labels))
        centre = special.logit(y.mean()) if self.binary else 0.0
        levels = np.full(len(rows.block_sizes), centre)
        if not self.binary:
            levels = rows.block_means(y[:, None])[:, 0]

        def working() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            eta = within @ coefficients + levels[block] + within[:, 0] * effects[rows.sites.codes]
            if self.binary:
                p = special.expit(eta)
                return eta, y - p, np.maximum(p * (1 - p), 1e-3)
            weights = (_PILOT_DF + 1) / (_PILOT_DF * scale**2 + (y - eta) ** 2)
            return eta, weights * (y - eta), weights

        for _ in range(_PILOT_STEPS):
            eta, score, weights = working()
            information = (within.T * weights) @ within + ridge
            coefficients += np.linalg.solve(information, within.T @ score - ridge @ coefficients)
            _, score, weights = working()
            pull = np.bincount(block, score) - self.binary * (levels - levels.mean())
            levels += pull / (np.bincount(block, weights) + self.binary)
            _, score, weights = working()
            pull = np.bincount(rows.sites.codes, score * within[:, 0]) - 4 * effects / scale**2
            effects += pull / (
                np.bincount(rows.sites.codes, weights * within[:, 0] ** 2) + 4 / scale**2
            )
            if not self.binary:
                # The floor keeps an outcome that is mostly one value from a scale of zero.
                scale *= max(np.sqrt(np.mean(weights * (y - eta) ** 2)), 0.8)
        eta, score, weights = working()
        if not self.binary:
            weights = np.full(len(y), (_PILOT_DF + 1) / (_PILOT_DF + 3) / scale**2)
        intercepts = levels - rows.block_means(x) @ coefficients
        residual = score / weights
        return Approximation(coefficients, intercepts, scale, eta + residual, residual, weights)

    @cached_property
    def cluster_sd(self) -> float:
        """A rough one, from how far the clusters' mean residuals exceed their noise."""
        rows, rough = self.rows, self.approximation
        if not rows.shocks:
            return 0.0
        weight, total = (
            np.bincount(rows.shocks.codes, rough.weights * x) for x in (1, rough.residual)
        )
        excess = (total**2 / weight).sum() / rows.spare_clusters - 1
        return float(np.sqrt(max(excess / weight.mean(), (rough.scale / 10) ** 2)))

    def arrange(self) -> dict[str, np.ndarray]:
        """The data arguments of the kernel."""
        rows, rough, noise = self.rows, self.approximation, Noise(share=self.cluster_sd**2)
        cells = rows.reduce(np.column_stack([rows.columns, rough.response]), weights=rough.weights)
        (weight, means), cluster = cells.levels(noise), (rows.shocks or rows.blocks).codes
        places = rows.treated, rows.blocks.codes, cluster, rough.weights / cells.counts[0, cluster]
        clusters = np.column_stack([cells.counts[0], cells.means[0, :, -1]])
        arrays = {
            "columns": rows.columns,
            "rows": np.column_stack([rows.outcome - self.origin, *places]),
            "site_products": cells.gram(noise)[:, : self.n_random],
            "block_means": means,
            "blocks": np.column_stack([weight, rows.block_site])[: None if len(weight) > 1 else 0],
            "block_design": self.block_design,
            "clusters": clusters[: None if rows.shocks else 0],
        }
        return {name: np.ascontiguousarray(array, float) for name, array in arrays.items()}


def check_outcome(outcome: np.ndarray, name: str, family: str) -> None:
    values = np.unique(outcome)
    if family == "bernoulli" and not set(values) <= {0, 1}:
        others = [f"{value:g}" for value in values[(values != 0) & (values != 1)][:3]]
        raise DataError(
            f"family='bernoulli' needs an outcome of 0 and 1, but {name!r} has values such as "
            f"{listing(others)}. Recode it, or use another family."
        )
    if family == "student_t" and np.unique(outcome, return_counts=True)[1].max() > len(outcome) / 3:
        raise DataError(
            f"Over a third of {name!r} is one value, which Student's t would fit with a scale of "
            "zero, taking the rest for outliers. Use family='gaussian' or 'bernoulli'."
        )
