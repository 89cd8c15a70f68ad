"""The fits and estimates of a latent RD."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.designs.latent import checks
from bayes_mrdd.designs.latent.abilities import describe_abilities
from bayes_mrdd.designs.latent.checks import item_checks
from bayes_mrdd.designs.latent.items import step_labels
from bayes_mrdd.designs.latent.parameters import Parameters, State, mean_state
from bayes_mrdd.designs.latent.plots import LatentPlots
from bayes_mrdd.designs.latent.reference.local_rd import fit_local_rd
from bayes_mrdd.designs.latent.rows import LatentRows, Outline
from bayes_mrdd.designs.latent.second_stage import SecondStage
from bayes_mrdd.reference.jumps import LocalRD
from bayes_mrdd.results.base import saved_result
from bayes_mrdd.results.by_score import EffectsByScore
from bayes_mrdd.results.checks import (
    ALPHA,
    Check,
    Checks,
    alpha,
    at_any_level,
    failures,
    labelled,
    skipped,
    testing_at,
)
from bayes_mrdd.results.display import COLUMNS
from bayes_mrdd.results.provenance import Archive
from bayes_mrdd.results.score_axis import ScoreAxis
from bayes_mrdd.results.support import Support
from bayes_mrdd.storage.records import Class, Parts, saved
from bayes_mrdd.study.extrapolation_checks import local_agreement
from bayes_mrdd.support.errors import DataError, NeedsRows, check_level, is_number, listening
from bayes_mrdd.support.text import listing

_ITEM_PARAMETERS = ["discrimination", "easiness"]
_BEYOND_THE_CUTOFF = (
    "effect_sd is over all scores, so it also counts the effect's slope in ability, which may be "
    "ill known."
)
_ASSUMED_IN_FORMAT_2 = (
    "All of this assumes that the untreated outcome is smooth in ability and in the score, and "
    "that the effect is a straight line in ability; see plot.extrapolation()."
)


def saved_latent(name: str, state: str = "") -> Callable[[Class], Class]:
    def upgrade(parts: Parts) -> Parts:
        """Formats 1 and 2 record a failed placebo only among their doubts."""
        start, doubts = "The flexible model finds an effect where", parts.get("_design_doubts", ())
        return {"_false_effect": any(doubt.startswith(start) for doubt in doubts)} | parts

    return saved_result(name, f"{state} _model_checks _score_check _false_effect", upgrade)


def _with_support(parts: Parts) -> Parts:
    """In format 2 the flexible model has a `widening`, and its outline must give the support."""
    if parts.get("widening") is None:
        return parts
    outline = parts["outline"]
    (low, high), cutoffs = outline.span, outline.assignment.cutoffs
    step = outline.scores[1] - outline.scores[0]
    below, above = (low, cutoffs[-1] + step), (cutoffs[0] - step, high)
    spans = (below, above) if outline.assignment.rule.startswith("<") else (above, below)
    return parts | {"support": Support(*spans)}


@saved("latent_context", upgrade=_with_support)
@dataclass(frozen=True)
class LatentContext:
    """What a latent result needs of its study, short of the rows.

    Only the flexible model has a `support`. `on_treated` are weights on the outline's scores.
    """

    outline: Outline
    local: LocalRD | None
    support: Support | None = None
    on_treated: np.ndarray | None = None

    @classmethod
    def of(cls, rows: LatentRows, stage: SecondStage | None = None) -> "LatentContext":
        if stage is None:
            return cls(rows.outline(), fit_local_rd(rows), None, rows.on_treated())
        outline = replace(replace(rows, score_effect=True).outline(), assignment=stage.assignment)
        return cls(outline, fit_local_rd(rows), Support.of(stage.scored), rows.on_treated())

    @property
    def flexible(self) -> bool:
        return self.support is not None


class LatentResult(EffectsByScore):
    """The methods that `LatentRD`'s fits and estimates share."""

    _PLOTS = LatentPlots
    _context: LatentContext
    _score_check: Check | None = None

    def effect_quantiles(
        self,
        score: float,
        probabilities: Iterable[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Quantiles of the effect among the people (in HRD, the sites) that have one score.

        They reflect differences in ability and between sites. Any further variation between
        people is not identified, and is left out.

        Parameters
        ----------
        score
            The score, or in HRD the site mean score.
        probabilities
            Which quantiles to give, one a row.
        level
            The probability of each quantile's interval.
        """
        check_level(level)
        assignment = self._context.outline.assignment
        wanted = np.ravel(np.array(probabilities, object))
        if not (len(wanted) and all(is_number(x) and 0.0001 <= x <= 0.9999 for x in wanted)):
            raise DataError(f"probabilities must lie between 0 and 1, not {listing(wanted)}.")
        if np.ndim(score):
            raise DataError("effect_quantiles takes one score at a time.")
        at, wanted = assignment.read_scores(score)[0], wanted.astype(float)
        table = self._describe(lambda p: assignment.quantiles(p, at, wanted), level)
        return table.set_axis(pd.Index(wanted, name="probability"))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters of ability and of the outcome, with intervals of probability `level`."""
        check_level(level)
        outline = self._context.outline
        names = [name for name in outline.parameter_names if name not in _ITEM_PARAMETERS]
        covariates = [f"covariate_slope[{name}]" for name in outline.covariates]
        labels = [x for n in names for x in (covariates if n == "covariate_slope" else [n])]
        table = self._describe(lambda p: np.hstack([getattr(p, name) for name in names]), level)
        return within_bounds(table.set_axis(pd.Index(labels, name="parameter")))

    def items(self, level: float = 0.95) -> pd.DataFrame:
        """Each item's `discrimination` and `easiness`: ``logit P(right) = a ability + d``.

        A graded item has a d for each point, which gives the logit of that score against one less.
        """
        check_level(level)
        table = self._describe(lambda p: np.append(p.discrimination, p.easiness), level)
        return table.set_axis(item_index(self._context.outline.items, self._context.outline.tops))

    def abilities(self, level: float = 0.95) -> pd.DataFrame:
        """Each person's ability given their answers and site, indexed as the data are.

        Ability has mean 0, and SD 1 within sites. The joint model uses the outcome too.
        """
        check_level(level)
        rows = self._source.kept.rows
        rows = replace(rows, outcome=rows.outcome * np.nan) if self._context.flexible else rows
        return pd.DataFrame(describe_abilities(rows, self._states(400), level), rows.index, COLUMNS)

    def site_abilities(self, level: float = 0.95) -> pd.DataFrame:
        """Each site's mean ability, on the scale of `abilities`."""
        check_level(level)
        self._facts.require_sites("A table of sites' abilities")
        return self._site_abilities(level).set_axis(self._facts.sites.index)

    def checks(self, level: float = ALPHA) -> Checks:
        """Checks of the computation, and of what the extrapolation rests on.

        For the joint model, the first call fits it again with ``score_effect=True``; the flexible
        model has `placebo_cutoffs` too. The other checks ran with the fit, and any that warn are
        among its `notes`.

        Parameters
        ----------
        level
            The significance level at which each test warns. Any but the default needs the rows.
        """
        with testing_at(level):
            found = [*self._first_checks(), *self._for_information()]
            try:
                found.append(self._score_check_at_level())
            except NeedsRows as cause:
                found.append(skipped("score_effect", str(cause)))
            if self._context.flexible and self._origin:
                found.append(self._origin.assignment.placebo)
        return labelled(found, self._facts.labels)

    def _score_check_at_level(self) -> Check:
        if alpha() != ALPHA:
            return self._check_score_effect()
        self._score_check = self._score_check or self._check_score_effect()
        return self._score_check

    @property
    def _tested_where(self) -> str:
        return "" if self._context.outline.hierarchical else " at the cutoff"

    @at_any_level
    def _model_checks(self) -> list[Check]:
        rows, states = self._source.kept.rows, self._states(400)
        mean = mean_state(states)
        return [
            *item_checks(rows, states[:: max(1, len(states) // 40)], mean.parameters),
            skipped("outcome_by_score", "The curve follows the outcome; see placebo_cutoffs.")
            if self._context.flexible
            else checks.outcome_by_score(rows, mean),
            local_agreement(self.summary().loc["effect"], self._context.local),
            *(self._source.assignment.extrapolation_checks if self._context.flexible else ()),
        ]

    def _failed_checks(self) -> list[str]:
        """Those of what the effects rest on. The flexible model does not need the items to fit."""
        failed = super()._failed_checks()
        failed += (
            ["score_effect"] if self._score_check and self._score_check.verdict == "warn" else []
        )
        if not self._context.flexible:
            return failed
        placebo = ["placebo_cutoffs"] if self._false_effect else []
        return [name for name in failed if name not in checks.ITEM_CHECKS] + placebo

    @cached_property
    def _false_effect(self) -> bool:
        """Whether the flexible model finds one at an invented cutoff."""
        return self._context.flexible and self._source.assignment.placebo.serious

    def _archive(self, rows: bool) -> Archive:
        archive = super()._archive(rows)
        archive.result._false_effect = self._false_effect
        return archive

    def _check_score_effect(self) -> Check:
        if self._context.outline.score_effect:
            return Check("score_effect", "skipped", "The model allows for it.", pd.DataFrame())
        with listening(alone=True):
            relaxed = self._again(replace(self._source.kept.rows, score_effect=True))
        slope = relaxed.parameters().loc["score_effect"]
        doubts = failures(relaxed._computation_checks())
        return checks.score_effect_shift(self.ate(), relaxed.ate(), slope, doubts)

    def _assumptions(self) -> list[str]:
        outline = self._context.outline
        beyond = [_BEYOND_THE_CUTOFF] if self._tested_where and self._facts.has_sites else []
        if not self._context.flexible:
            return [*beyond, _assumed_by_joint_model(outline)]
        return beyond + (
            super()._assumptions() if outline.assignment.curve else [_ASSUMED_IN_FORMAT_2]
        )

    @property
    def _name_in_figures(self) -> str:
        return "Flexible" if self._context.flexible else "Joint model"

    @property
    def _where_local_rd_is(self) -> float:
        assignment = self._context.outline.assignment
        return assignment.shares @ assignment.margins

    @property
    def _axis(self) -> ScoreAxis:
        outline, of_sites = self._context.outline, self._context.outline.hierarchical
        label, units = ("Site mean score", "sites") if of_sites else ("Score", "people")
        rule = outline.assignment.rule, outline.assignment.cutoffs
        return ScoreAxis(label, *rule, outline.scores, outline.counts, not of_sites, units)

    def _read_scores(self, scores: object) -> np.ndarray:
        return self._context.outline.assignment.read_scores(scores)

    def _is_observed(self, scores: np.ndarray) -> np.ndarray:
        return self._context.outline.is_observed(scores)

    def _on_switchers(self, cutoff: float, level: float) -> pd.DataFrame:
        assignment = self._context.outline.assignment
        switchers = assignment.switchers(cutoff)
        return self._describe(lambda p: assignment.mean_effect(p, *switchers), level)

    def _curve(self, scores: np.ndarray, level: float) -> pd.DataFrame:
        return self._describe(lambda p: self._context.outline.assignment.ate(p, scores), level)

    @abstractmethod
    def _describe(self, function: Callable[[Parameters], Any], level: float) -> pd.DataFrame:
        """Estimates and intervals for each entry of a function of the parameters."""

    @abstractmethod
    def _states(self, most: int) -> list[State]: ...

    @abstractmethod
    def _site_abilities(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def _again(self, rows: LatentRows) -> "LatentResult":
        """The same analysis of other rows."""


def _assumed_by_joint_model(outline: Outline) -> str:
    beyond = "the answers say nothing more about the outcome"
    beyond = "the score acts only along a straight line" if outline.score_effect else beyond
    return (
        "All of this assumes that the items measure one ability, that the outcome and the "
        f"effect are straight lines in it, and that given ability and assignment {beyond}. "
        "If the outcome is curved, as a raw test score is, the effects are false; the flexible "
        "model allows for that."
    )


def item_index(items: tuple[str, ...], tops: tuple[int, ...]) -> pd.MultiIndex:
    labels = zip(_ITEM_PARAMETERS, (items, step_labels(items, tops)), strict=True)
    pairs = [(parameter, label) for parameter, each in labels for label in each]
    return pd.MultiIndex.from_tuples(pairs, names=["parameter", "item"])


def within_bounds(table: pd.DataFrame) -> pd.DataFrame:
    """Cut normal intervals off where a parameter's range ends."""
    limits = table[["lower", "upper"]]
    is_sd, is_correlation = table.index.str.endswith("_sd"), table.index == "correlation"
    low = np.select([is_sd, is_correlation], [0, -1], -np.inf)
    return table.assign(**limits.clip(low, np.where(is_correlation, 1, np.inf), axis=0))
