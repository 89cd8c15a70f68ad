"""The regression behind effects away from the cutoff, for an RD with items or without.

    y = the design's lines + f(s) + C g(s) + T tau(s) + the sites' random coefficients + e

s is the score, T assignment, and C marks a comparison group. f, g and tau are penalised splines.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_mrdd.data.nested import NestedProducts, Noise
from bayes_mrdd.data.products import invert, invert_what_varies
from bayes_mrdd.data.score_spline import EffectCurve, ScoreSpline
from bayes_mrdd.data.scored_rows import ScoredRows
from bayes_mrdd.data.terms import Terms
from bayes_mrdd.reference.mixed import MixedLikelihood, Variances
from bayes_mrdd.reference.noise_profile import parabola_precision
from bayes_mrdd.reference.roughness import RoughnessPrior, reduced_basis, roughness_of_each
from bayes_mrdd.reference.solution import row_variances
from bayes_mrdd.support.errors import listening

# A roughness is the SD of the change in a curve's slope over one SD of the score.
OUTCOME_ROUGHNESS = RoughnessPrior(0.3, 0.8)
_EFFECT_ROUGHNESS = RoughnessPrior(0.1, 0.7)
_COMPARISON_ROUGHNESS = RoughnessPrior(0.3, 0.7, of="outcome_curve")
# For a straight line that the data should decide.
_VAGUE = RoughnessPrior(3.0)
# For a difference between the groups that is usually slight, unless the data show it.
_SELDOM_LARGE = RoughnessPrior(0.08, 1.0)
_MOST_COLUMNS = 40
_ROUGH_SITE_SD = 0.25
# The lines and the curves, and then the outcome.
_X, _Y = slice(-1), -1


class Curve(NamedTuple):
    """Penalised columns, whose coefficients share one normal prior."""

    columns: np.ndarray
    prior: RoughnessPrior


class Coefficients(NamedTuple):
    estimate: np.ndarray
    covariance: np.ndarray

    def of(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and standard errors of some combinations."""
        return loadings @ self.estimate, np.sqrt(row_variances(loadings, self.covariance).clip(0))


class Extrapolator(ABC):
    """Chooses the weights and the roughnesses, and reduces all the curves to the term `bend`.

    Parameters
    ----------
    lines, values
        The unpenalised terms, the random ones first, and their columns. Those whose role is
        "effect" or "moderator" are the effect's.
    overlap : (the effect's lines, the spline's columns `with_line`)
        What is taken from the effect's curve, so that the lines keep their meaning.
    own_curves
        Any that the design adds to the untreated outcome, or puts in the place of a shared one.
    noise_by
        What the residual variance is a parabola in.
    like
        Another fit, whose variance components are kept.

    Attributes
    ----------
    precision
        Of each row's residual, as a multiple of 1 / sigma^2.
    """

    def __init__(
        self,
        scored: ScoredRows,
        spline: ScoreSpline,
        lines: Terms,
        values: np.ndarray,
        overlap: np.ndarray,
        own_curves: Mapping[str, Curve],
        noise_by: np.ndarray,
        like: "Extrapolator | None",
    ) -> None:
        self.scored, self.spline, self.lines, self._overlap = scored, spline, lines, overlap
        self._n, self._of_effect = len(lines.labels), lines.columns("effect", "moderator")
        curves = self._shared_curves(values) | dict(own_curves)
        self._priors = {name: curve.prior for name, curve in curves.items()}
        self._curve = np.repeat(list(curves), [x.columns.shape[1] for x in curves.values()])
        outcome = scored.outcome - scored.outcome.mean()
        self._table = np.column_stack([values, *(x.columns for x in curves.values()), outcome])
        del curves
        rows = len(outcome) if scored.counts is None else scored.counts.sum()
        self._df = max(rows - (0 if scored.block is None else scored.block.max() + 1) - self._n, 1)
        self.precision = parabola_precision(self._rough_residuals(), noise_by, scored.treated)
        cells = scored.reduce(self._table, self.precision)
        self.variances: Variances = like.variances if like else self._variance_components(cells)
        self._settle(cells)

    @abstractmethod
    def line_loadings(self, scores: np.ndarray) -> np.ndarray:
        """(scores, the effect's lines): what each coefficient adds to the mean effect there."""

    @abstractmethod
    def with_false_cutoff(self, shift: float) -> Self:
        """The model of the untreated rows alone, with every cutoff moved by `shift`."""

    def effects(
        self, scores: np.ndarray, times: float = 1.0, shares: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """With standard errors, if the curves were `times` as rough. With 0 they are lines.

        Given the scores' `shares`, it is their mean.
        """
        lines = self.line_loadings(scores)
        loadings = np.zeros((len(scores), len(self._gram) - 1))
        loadings[:, self._of_effect] = lines
        if times:
            loadings[:, self._in_effect] = self.spline.with_line(scores) - lines @ self._overlap
        loadings = loadings if shares is None else shares[None] @ loadings
        if times:
            is_curve = np.array([self._priors[name].log_sd > 0 for name in self._curve])
            return self._solve(self._gram, self._roughness * times**is_curve).of(loadings)
        curves = {name for name, prior in self._priors.items() if prior.log_sd}
        gram = self._without(self._gram, curves | self._not_in_lines)
        return self._solve(gram, self._roughness).of(loadings)

    @cached_property
    def sigma(self) -> float:
        gram, fit = self._gram, self._solve(self._gram, self._roughness)
        return float(np.sqrt(self._rss(gram, fit.estimate) / self._df))

    @cached_property
    def bend(self) -> np.ndarray:
        """The columns whose coefficients are N(0, sigma^2), in place of all the curves."""
        loadings, tilts = self._reduction
        return self._table[:, :-1] @ np.vstack([-tilts, loadings])

    @cached_property
    def effect_curve(self) -> EffectCurve:
        own = self._reduction[0][self._in_effect - self._n]
        return EffectCurve(self.spline, own, self._overlap @ own)

    def partial_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's fitted value and residual in an average site, with average covariates."""
        scored, table = self.scored, self._table[:, :-1]
        slopes = self._solve(self._gram, self._roughness).estimate
        fitted = table @ slopes
        residual = scored.within_groups((self._table[:, -1] - fitted)[:, None], self.precision)
        at = self.lines.at("covariate_slope")
        fitted -= table[:, at] @ slopes[at]
        return fitted - fitted.mean() + scored.outcome.mean(), residual.ravel()

    def probe(self, kept: np.ndarray, columns: np.ndarray, without: set[str]) -> Coefficients:
        """The coefficients of further `columns` in some rows, `without` some terms and curves."""
        table = np.column_stack([self._table[kept, :-1], columns[kept], self._table[kept, -1]])
        cells = self.scored.take(kept).reduce(table, self.precision[kept])
        gram, n = self._without(net_of_sites(cells, self.variances), without), len(self._gram) - 1
        penalty = np.pad(self._roughness**-2, (self._n, columns.shape[1]))
        sizes = np.diag(gram)[:-1] + penalty
        unscaled = invert_what_varies(gram[_X, _X] + np.diag(penalty), sizes)
        estimate = unscaled @ gram[_X, _Y]
        variance = self._rss(gram, estimate) / max(cells.within_df - len(columns.T) - 1, 1)
        return Coefficients(estimate[n:], variance * unscaled[n:, n:])

    @property
    def names(self) -> set[str]:
        """Of the terms and the curves."""
        return {*self.lines.names, *self._priors}

    def _shared_curves(self, values: np.ndarray) -> dict[str, Curve]:
        scored, shape = self.scored, self.spline.with_line(self.scored.score)
        line, basis = shape[:, :1], shape[:, 1:]
        effect = shape * scored.treated[:, None] - values[:, self._of_effect] @ self._overlap
        curves = {
            "effect_line": Curve(effect[:, :1], _VAGUE),
            "effect_curve": Curve(effect[:, 1:], _EFFECT_ROUGHNESS),
            "outcome_curve": Curve(basis, OUTCOME_ROUGHNESS),
        }
        if scored.comparison.any():
            own = shape * scored.comparison[:, None]
            curves["comparison_line"] = Curve(own[:, :1], _VAGUE)
            curves["comparison_curve"] = Curve(own[:, 1:], _COMPARISON_ROUGHNESS)
        if scored.cutoffs_differ:
            # Those who face a higher cutoff may have another line, and perhaps another effect.
            offset = self.spline.standardised(scored.cutoff)[:, None]
            own = np.hstack([offset, offset * line])
            curves["cutoff_line"] = Curve(own, _VAGUE)
            curves["cutoff_effect"] = Curve(own * scored.treated[:, None], _SELDOM_LARGE)
        return curves

    @cached_property
    def _in_effect(self) -> np.ndarray:
        return self._n + np.flatnonzero(np.isin(self._curve, ["effect_line", "effect_curve"]))

    @property
    def _not_in_lines(self) -> set[str]:
        """The terms that a model of straight lines lacks, beside the curves."""
        return {"effect_line"}

    def _without(self, gram: np.ndarray, names: set[str]) -> np.ndarray:
        """With zeros for these terms and curves."""
        each = np.append([x.name for x in self.lines for _ in x.labels], self._curve)
        kept = np.pad(~np.isin(each, list(names)), (0, len(gram) - len(each)), constant_values=True)
        return gram * np.outer(kept, kept)

    def _rough_residuals(self) -> np.ndarray:
        """With an intercept for each group, and NaN for a row that is alone in one."""
        within = self.scored.within_groups(self._table)
        slopes = self._solve(within.T @ within, np.ones(len(self._curve))).estimate
        sizes = np.bincount(self.scored.group)[self.scored.group]
        return within @ np.append(-slopes, 1) / np.sqrt(np.where(sizes > 1, 1 - 1 / sizes, np.nan))

    def _variance_components(self, cells: NestedProducts) -> Variances:
        """By REML, with the curves of a rough fit taken from the outcome."""
        n, q = self._n, len(self.lines.random)
        self.variances = Variances(_ROUGH_SITE_SD * np.eye(q), Noise(share=0.1 * cells.clustered))
        if not (q or cells.clustered):
            return self.variances
        self._settle(cells)
        change = np.eye(len(self._gram))[:, [*range(n), -1]]
        change[n:-1, -1] = -self._solve(self._gram, self._roughness).estimate[n:]
        # A trace of a prior lets a column that says nothing new stay in its place.
        trace = np.append(1e-8 * np.diag(self._gram)[:n] + 1e-12, 0)
        lines = cells.combine(change).penalised(np.diag(trace))
        with listening(alone=True):
            return MixedLikelihood(lines, q, self._df).maximise()

    def _settle(self, cells: NestedProducts) -> None:
        """The cross-products and the roughnesses, at the current variances."""
        self._gram = net_of_sites(cells, self.variances)
        # The priors are in SDs of all the noise within a site, the clusters' included.
        scale = np.sqrt(1 + self.variances.noise.share)
        priors = {
            name: x if x.of else x._replace(median=scale * x.median)
            for name, x in self._priors.items()
        }
        self._roughness = roughness_of_each(self._net()[0], self._curve, priors, self._df)

    def _net(self) -> tuple[np.ndarray, np.ndarray]:
        """The other columns' cross-products net of the lines, and their slopes on the lines."""
        gram, n = self._gram, self._n
        slopes = invert_what_varies(gram[:n, :n], np.diag(gram)[:n]) @ gram[:n, n:]
        return gram[n:, n:] - gram[n:, :n] @ slopes, slopes

    def _solve(self, gram: np.ndarray, roughness: np.ndarray) -> Coefficients:
        penalty = np.append(1e-10 * np.diag(gram)[: self._n] + 1e-12, roughness**-2)
        unscaled = invert(gram[_X, _X] + np.diag(penalty))
        estimate = unscaled @ gram[_X, _Y]
        return Coefficients(estimate, unscaled * self._rss(gram, estimate) / self._df)

    @staticmethod
    def _rss(gram: np.ndarray, estimate: np.ndarray) -> float:
        return max(gram[_Y, _Y] - estimate @ gram[_X, _Y], 1e-12 * gram[_Y, _Y])

    @cached_property
    def _reduction(self) -> tuple[np.ndarray, np.ndarray]:
        """The `bend` columns' loadings on the curves, and what they give up to the lines."""
        net, slopes = (x[:, :-1] for x in self._net())
        of_curve = np.eye(len(self._curve))[self._in_effect - self._n]
        wanted = np.vstack([slopes[self._of_effect], of_curve])
        loadings = reduced_basis(net[:-1], wanted, self._roughness, _MOST_COLUMNS)
        # Signs that rounding cannot decide, as a saved fit's draws need the same columns again.
        loadings *= np.sign(np.cos(np.arange(len(loadings))) @ loadings)
        tilts = slopes @ loadings
        tilts[self._of_effect] = 0
        return loadings, tilts


def net_of_sites(cells: NestedProducts, at: Variances) -> np.ndarray:
    """Cross-products under generalised least squares. The first columns are the random ones."""
    gram, q = cells.gram(at.noise), len(at.factor)
    own = at.factor.T @ gram[:, :q]
    solved = np.linalg.solve(np.eye(q) + own[..., :q] @ at.factor, own) if q else own
    return gram.sum(axis=0) - np.concatenate(own).T @ np.concatenate(solved)
