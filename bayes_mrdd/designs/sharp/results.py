"""The fit and the estimate of a sharp RD's effects away from the cutoff."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.designs.sharp.outline import Outline
from bayes_mrdd.reference.intervals import Interval
from bayes_mrdd.reference.solution import Solution, row_variances
from bayes_mrdd.results.base import saved_result
from bayes_mrdd.results.by_score import EffectsByScore
from bayes_mrdd.results.checks import ALPHA, Check, Checks, at_any_level, labelled, testing_at
from bayes_mrdd.results.display import COLUMNS, t_rows
from bayes_mrdd.results.estimate import MixedEstimate
from bayes_mrdd.results.fit import FIT_STATE, Fit
from bayes_mrdd.results.posterior import describe_draws
from bayes_mrdd.results.provenance import Origin, StudyFacts
from bayes_mrdd.results.score_axis import ScoreAxis
from bayes_mrdd.study.extrapolation_checks import local_agreement
from bayes_mrdd.support.errors import DataError, is_number
from bayes_mrdd.support.lazy import xr
from bayes_mrdd.support.text import listing

COEFFICIENTS = ("effect", "slope", "bend")


class _Extrapolated(EffectsByScore):
    _context: Outline

    @at_any_level
    def _model_checks(self) -> list[Check]:
        at_cutoff = self._combined(np.eye(1, len(self._context.on_treated)), 0.95).iloc[0]
        local = local_agreement(at_cutoff, self._context.local)
        return [local, *self._source.assignment.extrapolation_checks]

    @property
    def _axis(self) -> ScoreAxis:
        return self._context.axis

    @property
    def _where_local_rd_is(self) -> float:
        return self._context.curve.spline.centre

    @property
    def _tested_where(self) -> str:
        return " at the cutoff"

    def _read_scores(self, scores: object) -> np.ndarray:
        axis, (low, high) = self._axis, self._context.span
        given: Any = scores.to_numpy(object) if isinstance(scores, pd.Index | pd.Series) else scores
        given = list(np.ravel(given if isinstance(given, np.ndarray) else np.array(given, object)))
        values, slack = [axis.read(x) for x in given], 1e-9 * (high - low)
        usable = [is_number(x) and low - slack <= x <= high + slack for x in values]
        if not (usable and all(usable)):
            wrong = listing(x for x, ok in zip(given, usable, strict=True) if not ok)
            raise DataError(
                f"Each score must be {axis.kind} within the data's range, from {axis.show(low)} to "
                f"{axis.show(high)}, not {wrong or 'an empty list'}. Give the running variable's "
                "own values, and not distances from the cutoff."
            )
        return np.array(values, float)

    def _is_observed(self, scores: np.ndarray) -> np.ndarray:
        if not self._axis.whole:
            return np.ones(len(scores), bool)
        return np.isclose(scores[:, None], self._axis.scores, 1e-6, 0).any(axis=1)

    def _curve(self, scores: np.ndarray, level: float) -> pd.DataFrame:
        return self._combined(self._context.loadings(scores), level)

    def _on_switchers(self, cutoff: float, level: float) -> pd.DataFrame:
        return self._combined(self._context.on_switchers(cutoff)[None], level)

    @abstractmethod
    def _combined(self, loadings: np.ndarray, level: float) -> pd.DataFrame:
        """A row for each combination of the effect's coefficients."""


@saved_result("extrapolation_fit", f"{FIT_STATE} _model_checks")
class ExtrapolationFit(_Extrapolated, Fit):
    """A `Fit` with effects by score. `idata` holds them as `ate_curve`, with dimension `score`."""

    def checks(self, level: float = ALPHA) -> Checks:
        """Those of any `Fit`, and the checks of what the extrapolation rests on.

        Parameters
        ----------
        level
            The significance level at which each test warns. Any but the default needs the rows.
        """
        with testing_at(level):
            found = [*super().checks(level).values(), *self._for_information()]
        return labelled(found, self._facts.labels)

    @staticmethod
    def _add_estimands(idata: "xr.DataTree", context: Outline) -> None:
        draws, scores = _coefficients(idata), context.axis.scores
        posterior = idata["posterior"].to_dataset().assign_coords(score=context.axis.index(scores))
        idata["posterior"] = posterior.assign(
            att=(("chain", "draw"), draws @ context.on_treated),
            ate_curve=(("chain", "draw", "score"), draws @ context.loadings(scores).T),
        )

    def _combined(self, loadings: np.ndarray, level: float) -> pd.DataFrame:
        return describe_draws(_coefficients(self.idata) @ loadings.T, level)


def _coefficients(idata: "xr.DataTree") -> np.ndarray:
    effect, slope, bend = (idata["posterior"][name].values for name in COEFFICIENTS)
    return np.concatenate([effect[..., None], slope[..., 1:], bend], axis=-1)


@saved_result("extrapolation_estimate", "_model_checks")
class ExtrapolationEstimate(_Extrapolated, MixedEstimate):
    """An `Estimate` with effects by score, by REML."""

    def __init__(
        self,
        name: str,
        estimator: str,
        facts: StudyFacts,
        solution: Solution,
        interval: Interval | None,
        context: Outline,
        coefficients: np.ndarray,
        covariance: np.ndarray,
        origin: Origin | None = None,
    ) -> None:
        super().__init__(name, estimator, facts, solution, interval, origin)
        self._context, self._coefficients, self._covariance = context, coefficients, covariance

    def checks(self, level: float = ALPHA) -> Checks:
        """Checks of what the extrapolation rests on.

        Parameters
        ----------
        level
            The significance level at which each test warns. Any but the default needs the rows.
        """
        with testing_at(level):
            return labelled(self._model_checks, self._facts.labels)

    def _summary(self, level: float) -> pd.DataFrame:
        table, att = super()._summary(level), self._combined(self._context.on_treated[None], level)
        return pd.concat([table.iloc[:1], att.set_axis(["att"]), table.iloc[1:]])

    def _combined(self, loadings: np.ndarray, level: float) -> pd.DataFrame:
        se = np.sqrt(row_variances(loadings, self._covariance))
        return pd.DataFrame(
            t_rows(loadings @ self._coefficients, se, self.df, level), None, COLUMNS
        )
