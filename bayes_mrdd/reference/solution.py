"""What every frequentist estimator returns, and sandwich estimates of its covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bayes_mrdd.data.products import invert

VCOVS = {"classical": "classical", "cr1": "CR1, clustered by site", "cr2": "CR2, clustered by site"}


class Likelihood(Protocol):
    def profile(self, effect_sd: float) -> float:
        """The least deviance with the cross-site SD held at this value."""


@dataclass(frozen=True)
class Solution:
    """Point estimates and their sampling covariance.

    Attributes
    ----------
    coefficients, covariance
        The mean effect, then each moderator's.
    df
        Degrees of freedom of the t intervals.
    site_effect, site_se
        Each site's predicted effect. The SE treats the variance components as known.
    others
        Further rows for the summary, which have no interval.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    df: np.ndarray | float
    site_effect: np.ndarray
    site_se: np.ndarray
    effect_sd: float | None = None
    boundary: bool = False
    deviance: float | None = None
    aic: float | None = None
    likelihood: Likelihood | None = None
    others: Mapping[str, float] = field(default_factory=dict)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def constant_effect(
    coefficients: np.ndarray,
    covariance: np.ndarray,
    df: np.ndarray | float,
    design: np.ndarray,
) -> Solution:
    """Where sites differ only by their moderators. `design` holds a constant and those."""
    site_se = np.sqrt(row_variances(design, covariance))
    return Solution(coefficients, covariance, df, design @ coefficients, site_se)


def row_variances(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The diagonal of ``rows @ covariance @ rows.T``."""
    return np.einsum("ja,ab,jb->j", rows, covariance, rows)


def clustered(
    grams: np.ndarray, scores: np.ndarray, reported: list[int], vcov: str, n: int, residual_df: int
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the `reported` coefficients by "cr1" or "cr2", and their t's df."""
    bread, sites = invert(grams.sum(axis=0)), len(grams)
    if vcov == "cr2":
        return cr2(grams, scores, bread, reported)
    influence = scores @ bread[:, reported]
    correction = sites / (sites - 1) * (n - 1) / residual_df
    return correction * influence.T @ influence, np.full(len(reported), sites - 1)


def cr2(
    grams: np.ndarray, scores: np.ndarray, bread: np.ndarray, reported: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """CR2 and its Satterthwaite degrees of freedom (Pustejovsky and Tipton 2018).

    With ``bread = R R'`` and ``S = R' X'X R`` for one site's X, the rows-by-rows adjustment
    ``(I - X bread X')^(-1/2) X R`` equals ``X R (I - S)^(-1/2)``, which needs no rows.
    """
    root = np.linalg.cholesky(bread)
    leverage = root.T @ grams @ root
    values, vectors = np.linalg.eigh(leverage)
    # A direction that one site alone determines has no residual: use the pseudo-inverse.
    inflation = np.where(values < 1 - 1e-10, np.maximum(1 - values, 1e-10) ** -0.5, 0)
    adjusted = (vectors * inflation[:, None, :]) @ vectors.transpose(0, 2, 1) @ root[reported].T
    influence = np.einsum("ja,jak->jk", scores @ root, adjusted)

    projected = leverage @ adjusted
    own = np.einsum("jak,jak->jk", adjusted, projected)
    shared = np.einsum("jak,jak->jk", projected, projected)
    cross = np.einsum("jak,jbk->kab", projected, projected)
    squares = (own**2 - 2 * own * shared).sum(axis=0) + (cross**2).sum(axis=(1, 2))
    return influence.T @ influence, (own - shared).sum(axis=0) ** 2 / squares
