"""One jump for all sites, by least squares, and whether two such estimates differ."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.reference.least_squares import fit_llr
from bayes_mrdd.reference.sandwich import Errors, robust_choices
from bayes_mrdd.reference.solution import Solution, constant_effect
from bayes_mrdd.support.errors import DataError

# With more clusters that count, CR2's adjustment is under 1% and takes most of a check's time.
_MANY_CLUSTERS = 500


class Jump(NamedTuple):
    """`influence` is each sampled unit's error, and `of_curve` a curve's share of the variance."""

    solution: Solution
    influence: pd.Series
    of_curve: float

    @property
    def estimate(self) -> float:
        return self.solution.coefficients[0]

    def p_of_change(self, other: "Jump") -> float:
        """The two share most of their rows, so the change has a standard error of its own."""
        errors = other.influence.sub(self.influence, fill_value=0)
        df = np.ravel(other.solution.df)[0]
        variance = (errors**2).sum() * (df + 1) / df
        # Under one prior, what two curves leave in their estimates is partly the same.
        variance += abs(other.of_curve - self.of_curve) if self.of_curve else 0
        change = abs(other.estimate - self.estimate)
        return 2 * stats.t.sf(change / np.sqrt(variance), df) if variance > 0 else 1.0


def usual_vcov(rows: Rows) -> str:
    arms = np.bincount(rows.sites.codes, rows.treated) / np.bincount(rows.sites.codes)
    return robust_choices(rows, int(((arms > 0) & (arms < 1)).sum()))[0]


def pooled_regression(rows: Rows, vcov: str | None = None) -> tuple[SiteRegression, Errors]:
    """With no moderators, and all rows alike."""
    alike = replace(rows, clusters=None)
    regression = alike.regression(moderated=False, by_arm=False)
    gram, df = regression.products.gram, regression.products.within_df - regression.n_coefficients
    if (
        df < 1
        or regression.two_sided.sum() < min(len(gram), 2)
        or first_dependent(gram.sum(0)[:-1, :-1]) is not None
    ):
        raise DataError("There are too few rows or scores to estimate a jump.")
    return regression, Errors(
        vcov or usual_vcov(rows), rows, partial(alike.matrix, moderated=False)
    )


def jump(rows: Rows, vcov: str | None = None) -> Jump:
    regression, errors = pooled_regression(rows, vcov)
    gram, predictors = regression.products.gram, np.eye(regression.n_coefficients + 1)[:, :-1]
    coefficients = regression.least_squares()[0]
    bread, residual = invert(gram.sum(axis=0)[:-1, :-1])[:, :1], np.append(-coefficients, 1)
    of_curve = np.sum(errors.of_curve(regression.products, predictors, residual[:, None], bread))
    weights, df = np.append(bread, 0), 0.0
    if errors.kind == "cr2":
        influence = pd.Series(gram @ weights @ residual, rows.sites.labels)
    else:
        by_row = errors.by_row(np.column_stack([weights, residual]))
        influence = _by_unit(by_row.prod(axis=1), rows)
        if errors.kind == "cluster" and rows.clusters:
            sizes = np.bincount(rows.clusters.codes, by_row[:, 0] ** 2)
            df = sizes.sum() ** 2 / (sizes @ sizes)
    if df > _MANY_CLUSTERS:
        variance = np.array([[influence @ influence * df / (df - 1) + of_curve]])
        solution = constant_effect(coefficients[:1], variance, df, np.ones((len(gram), 1)))
        return Jump(solution, influence, of_curve)
    with np.errstate(invalid="ignore"):
        return Jump(fit_llr(regression, errors), influence, of_curve)


def local_effect(rows: Rows, vcov: str | None = None) -> Jump:
    """Of take-up if there is one kind of it, and otherwise of assignment."""
    if len(rows.takeup.names) != 1:
        return jump(rows, vcov)
    takeup = rows.takeup.values[:, 0]
    itt, compliance = (
        pooled_regression(replace(rows, outcome=y))[0].least_squares()[0][0]
        for y in (rows.outcome, takeup)
    )
    if compliance == 0:
        raise DataError("There is no first stage in this window.")
    net = jump(replace(rows, outcome=(rows.outcome - itt / compliance * takeup) / compliance), vcov)
    return net._replace(solution=replace(net.solution, coefficients=np.array([itt / compliance])))


def _by_unit(shares: np.ndarray, rows: Rows) -> pd.Series:
    if rows.clusters is None:
        return pd.Series(shares, rows.places)
    # A cluster's label has its site's in it only in windows where labels recur.
    site = np.empty(len(rows.clusters.labels), dtype=int)
    site[rows.clusters.codes] = rows.sites.codes
    pairs = zip(rows.sites.labels[site].tolist(), rows.clusters.labels.tolist(), strict=True)
    names = [f"{a}/{str(b).removeprefix(f'{a}/')}" for a, b in pairs]
    return pd.Series(np.bincount(rows.clusters.codes, shares), names)
