"""The flexible model's second stage: a linear mixed model on expectations given the answers."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_mrdd.data.nested import NestedProducts
from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import invert_what_varies
from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.terms import INTERCEPT, OUTCOME, Term, Terms, covariate_term, spline_term
from bayes_mrdd.designs.latent.first_stage import Measured, spline_basis
from bayes_mrdd.designs.latent.parameters import Parameters
from bayes_mrdd.designs.latent.rows import LatentRows
from bayes_mrdd.reference.mixed import MixedFit, MixedLikelihood, fit_mixed
from bayes_mrdd.reference.roughness import ROUGHNESS, SHARES, cautious, log_posterior, reduced_basis
from bayes_mrdd.reference.sandwich import totals

_LINES = (
    Term("ate", "effect", ("assignment",), random=("effect",), sd="residual_effect_sd"),
    INTERCEPT,
    Term("within_slope", "trend", ("ability",), random=("within_slope",)),
    Term("between_slope", "trend", ("site's ability",)),
    Term("effect_between_slope", "moderator", ("site's ability",), level="site"),
    Term("effect_within_slope", "moderator", ("ability",)),
    Term("score_effect", "trend", ("score",)),
)
# The random coefficients' variances while the roughness is found, relative to the residual's.
_ROUGH_VARIANCES = {"effect": 0.1, "within_slope": 0.02}
_RATIOS = 10.0 ** np.linspace(-1, 1, 5)
# How far a row's variance may lie from the mean, as a factor.
_MOST_UNEVEN = 4.0


class _Net(NamedTuple):
    """Of the basis and the outcome, net of sites and lines. `fitted` has the lines' slopes."""

    gram: np.ndarray
    fitted: np.ndarray
    log_det: float


class SecondStage:
    """The regression for the people who have an outcome, with a curve `times` as rough as chosen.

    Attributes
    ----------
    lines, terms
        Those of the first `columns`; and of them all, with the spline and the outcome.
    origin, outcome
        The mean outcome, and the outcome less that.
    weights
        Each row's precision, as a multiple of 1 / sigma^2.
    sigma
        Roughly; it is the spline's prior SD.
    """

    def __init__(self, rows: LatentRows, measured: Measured) -> None:
        self.rows, self.measured, used = rows, measured, rows.has_outcome
        self.site, self.origin = rows.sites.codes[used], float(rows.outcome[used].mean())
        self.outcome, self.lines = rows.outcome[used] - self.origin, self._line_terms()
        values = self._line_values()
        self._lines = np.column_stack([values[name] for name in self.lines.names])[used]
        running = (rows.running - rows.running.min()) / np.ptp(rows.running)
        self._curves = np.hstack([measured.curves, spline_basis(running)])[used]
        self.weights = np.ones(len(self.outcome))
        self._choose_roughness()
        self._weigh()
        self._choose_roughness()
        self.columns = self._columns(1.0)

    def with_roughness(self, times: float) -> "SecondStage":
        """With none, it has lines in ability alone, as the joint model does."""
        other = copy(self)
        for cached in ("terms", "regression", "reml"):
            vars(other).pop(cached, None)
        other.columns = self._columns(times)
        if not times and not self.rows.score_effect:
            other.columns[:, self.lines.at("score_effect")] = 0
        return other

    @cached_property
    def terms(self) -> Terms:
        size = self.columns.shape[1] - len(self.lines.labels)
        return Terms.of(*self.lines, spline_term(size, 1.0), OUTCOME)

    @cached_property
    def regression(self) -> Regression:
        """Each site's weighted cross-products, with the intercept among the columns."""
        n_sites, table = len(self.rows.sizes), np.column_stack([self.columns, self.outcome])
        gram = np.stack([self._by_site(table, x) for x in table.T], axis=1)[None]
        counts, each = np.bincount(self.site, minlength=n_sites)[None], np.arange(n_sites)
        # A site with no outcomes has a weight just above zero, to keep its means defined.
        weights, means = counts + 1e-9, np.zeros(gram.shape[:3])
        cells = NestedProducts(gram, counts, weights, means, each, each, flat=False)
        sites = self.rows.sites.labels
        cells = cells.penalised(self.terms.penalty)
        return Regression(self.terms, cells, sites, Predictors.empty(n_sites))

    @cached_property
    def reml(self) -> tuple[MixedLikelihood, MixedFit]:
        gram = self.regression.cells.gram()
        # A trace of a prior lets a column that is left out, or says nothing new, stay in its place.
        sizes = np.einsum("jaa->a", gram)[self.terms.at("predictors")]
        gram[0][np.diag_indices(len(sizes))] += np.where(sizes, 1e-10 * sizes, 1)
        likelihood = MixedLikelihood(gram, len(self.lines.random), self._df)
        return likelihood, fit_mixed(likelihood)

    def estimate(self, effects: Callable[[Parameters], Any]) -> tuple[np.ndarray, np.ndarray]:
        """By REML, with standard errors. `effects` are linear in the effect's coefficients."""
        loadings, fit = self.loadings(effects), self.reml[1]
        return loadings @ fit.coefficients, np.sqrt(np.vecdot(loadings @ fit.covariance, loadings))

    def loadings(self, effects: Callable[[Parameters], Any]) -> np.ndarray:
        """(effects, columns)."""
        names, p = self.lines.only("effect", "moderator").names, self.measured.parameters
        found = np.transpose([np.atleast_1d(effects(replace(p, **{x: 1.0}))) for x in names])  # type: ignore[arg-type]
        loadings = np.zeros((len(found), self.columns.shape[1]))
        loadings[:, self.lines.columns("effect", "moderator")] = found
        return loadings

    def widening(self, scores: np.ndarray) -> np.ndarray:
        """At each score, the effect's SE with three times the roughness, over that with a third."""
        effects = partial(self.rows.assignment.ate, scores=scores)
        more, less = (self.with_roughness(times).estimate(effects)[1] for times in (3, 1 / 3))
        return more / less

    def _line_terms(self) -> Terms:
        rows, covariates = self.rows, covariate_term(self.rows.covariates.names)
        terms = Terms.of(*_LINES, covariates)
        terms = Terms.of(*(x for x in terms if x.name in (*rows.parameter_names, "score_effect")))
        random = ("intercept",) if rows.hierarchical else terms.random if rows.has_sites else ()
        return Terms.of(*sorted(terms.with_random(*random), key=lambda term: not term.random))

    def _line_values(self) -> dict[str, np.ndarray]:
        rows, treated = self.rows, 1.0 * self.rows.treated
        between = self.measured.site_ability[rows.sites.codes]
        within = self.measured.ability - between
        return {
            "ate": treated,
            "intercept": np.ones(len(treated)),
            "within_slope": within,
            "between_slope": between,
            "effect_between_slope": treated * between,
            "effect_within_slope": treated * within,
            "score_effect": rows.running - rows.running.mean(),
            "covariate_slope": rows.covariates.values,
        }

    @property
    def _df(self) -> int:
        return max(len(self.outcome) - self._lines.shape[1], 1)

    def _by_site(self, table: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        found = np.zeros((len(self.rows.sizes), table.shape[1]))
        found[: self.site.max() + 1] = totals(self.site, table, self.weights * times)
        return found

    def _nets(self, basis: np.ndarray, shares: np.ndarray) -> list[_Net]:
        """For each variance of the sites' intercepts."""
        table = np.column_stack([self._lines, basis, self.outcome])
        n, q = len(self.lines.labels), len(self.lines.random)
        gram, found = (table.T * self.weights) @ table, []
        own = np.zeros((len(self.rows.sizes), q, len(gram)))
        for a in range(q):
            own[:, a] = self._by_site(table, table[:, a])
        for share in shares:
            variances = np.array([_ROUGH_VARIANCES.get(x, share) for x in self.lines.random])
            information = own[..., :q] + np.diag(1 / variances)
            solved = np.linalg.solve(information, own) if q else own
            net = gram - np.concatenate(own).T @ np.concatenate(solved)
            fitted = invert_what_varies(net[:n, :n], np.diag(gram)[:n]) @ net[:n, n:]
            log_det = np.linalg.slogdet(information * variances)[1].sum()
            log_det += np.linalg.slogdet(net[:n, :n] + 1e-9 * np.diag(np.diag(gram)[:n] + 1e-99))[1]
            found.append(_Net(net[n:, n:] - net[n:, :n] @ fitted, fitted, log_det))
        return found

    def _choose_roughness(self) -> None:
        """The curve in the score has one, and that in ability some ratio of it."""
        nets = self._nets(self._curves, shares := SHARES[: None if self.lines.random else 1])
        n = self.measured.curves.shape[1]
        tapers = np.where(np.arange(self._curves.shape[1]) < n, _RATIOS[:, None], 1)
        logs = [[log_posterior(x.gram, taper, self._df)[0] for taper in tapers] for x in nets]
        log_dets = np.reshape([x.log_det for x in nets], (-1, 1, 1))
        posterior = special.softmax(logs - log_dets / 2)
        best, posterior = int(posterior.sum(axis=(1, 2)).argmax()), posterior.sum(axis=0)
        each = (cautious(posterior, np.outer(taper, ROUGHNESS)) for taper in tapers[:, [0, -1]].T)
        self._share, self._roughness = shares[best], np.where(np.arange(tapers.shape[1]) < n, *each)
        gram, fitted, _ = nets[best]
        terms = Terms.of(spline_term(len(self._roughness), 1.0), OUTCOME)
        fit = terms.regress(gram + np.diag(np.append(self._roughness**-2, 0)))
        y = terms.column("outcome")
        self._fitted = self._lines @ (fitted @ fit.contrast) + self._curves @ fit.coefficients
        left = max(fit.rss, 1e-12 * gram[y, y])
        self.sigma = float(np.sqrt(left / self._df))

    def _weigh(self) -> None:
        """Each arm's variance is a parabola in ability, as for 0/1 or a score with a ceiling."""
        residual, used = self.outcome - self._fitted, self.rows.has_outcome
        if self.lines.random:
            total, weight = self._by_site(np.column_stack([residual, self.weights]), 1.0).T
            residual -= (total / (weight + 1 / self._share))[self.site]
        parabola = np.vander(self.measured.ability[used], 3)
        terms = np.hstack([parabola, parabola * self.rows.treated[used, None]])
        variance = terms @ np.linalg.lstsq(terms, residual**2 / np.mean(residual**2))[0]
        variance = variance.clip(1 / _MOST_UNEVEN, _MOST_UNEVEN)
        self.weights = variance.mean() / variance

    def _columns(self, times: float) -> np.ndarray:
        """The lines and the spline, which also carries what the items' errors do to the outcome."""
        used = self.rows.has_outcome
        slope = np.polyfit(self.measured.ability[used], self.outcome, 1)[0]
        basis = np.hstack([self._curves, self.measured.errors[used]])
        scale = np.full(basis.shape[1], abs(slope) / self.sigma)
        scale[: self._curves.shape[1]] = times * self._roughness
        ((gram, fitted, _),) = self._nets(basis, np.array([self._share]))
        of_effect, at = self.lines.columns("effect", "moderator"), slice(len(scale))
        loadings = reduced_basis(gram[at, at], fitted[of_effect, at], scale)
        # The spline gives up its linear part, so that the slopes keep their meaning.
        tilts = fitted[:, at] @ loadings
        tilts[of_effect] = 0
        return np.hstack([self._lines, basis @ loadings - self._lines @ tilts])
