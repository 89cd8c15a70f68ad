"""Checks of what effects away from the cutoff rest on."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.scored_rows import ScoredRows
from bayes_mrdd.reference.extrapolation import Extrapolator
from bayes_mrdd.reference.jumps import LocalRD
from bayes_mrdd.results.by_score import FOR_INFORMATION
from bayes_mrdd.results.checks import (
    Check,
    alpha,
    at_any_level,
    no_clear_evidence,
    skipped,
    verdict,
)
from bayes_mrdd.results.display import COLUMNS, t_rows
from bayes_mrdd.support.text import number, p_value, with_se

# On each side of a false cutoff: rows, distinct scores, and the sites or clusters that hold them.
_FEW_ROWS, _FEW_SCORES, _FEW_GROUPS = 30, 2, 6
# A difference in slopes that matters, in residual SDs for one SD of the score.
_STEEPER = 0.2
_GROUPS = {
    "comparison": "in the comparison group, where both groups are untreated",
    "cutoff": "where the cutoff is one SD higher",
}
_BACK_TESTED = (0.1, 0.3, 0.5, 0.7, 0.9)


class Extrapolating:
    """A part of an assignment that has an `extrapolator`."""

    extrapolator: Extrapolator

    @at_any_level
    def back_test(self) -> Check:
        return back_test(self.extrapolator)

    @at_any_level
    def extrapolation_checks(self) -> list[Check]:
        model, rows = self.extrapolator, self.extrapolator.scored
        checks = [self.back_test]
        checks += [parallel_curves(model)] if rows.comparison.any() or rows.cutoffs_differ else []
        return checks + ([conditional_independence(model)] if rows.covariates.names else [])


def back_test(model: Extrapolator) -> Check:
    """Move the cutoff to the controls' median, and predict those whom it would now treat."""
    rows, name = model.scored, "back_test"
    shift = _false_shift(rows)
    if shift is None:
        return skipped(name, "The untreated side has too few rows or scores for a false cutoff.")
    false = model.with_false_cutoff(shift)
    held_out = false.scored.score[false.scored.treated]
    scores = np.unique(np.quantile(held_out, _BACK_TESTED, method="nearest"))
    numbers = _tested(*false.effects(scores), _df(rows)).set_axis(pd.Index(scores, name="score"))
    numbers["false_cutoff"] = rows.mean_cutoff + shift
    p, worst = min(numbers["p"].min() * len(numbers), 1), numbers.iloc[numbers["p"].argmin()]
    size = with_se(worst["estimate"], worst["se"])
    message = no_clear_evidence(
        f"the model mispredicts untreated people whom a false cutoff hides from it ({p_value(p)}). "
        f"Its clearest error is {size}."
    )
    if p < alpha():
        message = (
            "With the cutoff moved into the untreated side, the model mispredicts the untreated "
            f"people beyond it by {size} ({p_value(p)}). The outcome is rougher in the score than "
            "the model allows, so its effects away from the cutoff are in doubt."
        )
    return Check(name, verdict(p < alpha()), message, numbers, "Observed minus extrapolated")


def _false_shift(rows: ScoredRows) -> float | None:
    """Halfway between two distances from the cutoff, so that no tie depends on the rule."""
    distance = (rows.direction * (rows.score - rows.cutoff))[rows.control]
    values, counts = np.unique(
        distance.round(9 - int(np.log10(np.ptp(rows.score)))), return_counts=True
    )
    if len(values) < 2 * _FEW_SCORES:
        return None
    below = np.abs(np.cumsum(counts) - len(distance) / 2).argmin() + 1
    below = np.clip(below, _FEW_SCORES, len(values) - _FEW_SCORES)
    shift = values[below - 1 : below + 1].mean()
    near, group = distance < shift, rows.group[rows.control]
    shared = np.intersect1d(group[near], group[~near])
    # Where whole sites are assigned, it is they that must be many.
    fewest = min(len(np.unique(group[side])) for side in (near, ~near))
    if min(near.sum(), (~near).sum()) < _FEW_ROWS or not (len(shared) or fewest >= _FEW_GROUPS):
        return None
    return float(rows.direction * shift)


def parallel_curves(model: Extrapolator) -> Check:
    """Of the comparison group, and of those with higher cutoffs, against the rest."""
    found, name = [*_comparison_differences(model), *_cutoff_differences(model)], "parallel_curves"
    numbers = pd.concat(found).dropna() if found else pd.DataFrame()
    if numbers.empty:
        return skipped(name, "Too few of the groups' untreated rows have scores in common.")
    # The model allows for slopes that differ, but a far steeper curve seldom has the same shape.
    is_slope = numbers.index.get_level_values("difference") == "slope"
    tested = numbers["p"][~is_slope | (numbers["estimate"].abs() > _STEEPER * model.sigma)]
    p = min(tested.min() * len(numbers), 1) if len(tested) else 1.0
    message = no_clear_evidence(f"the groups' curves are far from parallel ({p_value(p)}).")
    if p < alpha():
        group, what = tested.idxmin()
        size = with_se(*numbers.loc[(group, what), ["estimate", "se"]])
        message = (
            f"The groups' curves are not parallel: {_GROUPS[group]}, the {what} differs by {size} "
            f"({p_value(p)}). One group may not show what would have become of another, so the "
            "effects away from the cutoff are in doubt."
        )
    return Check(
        name, verdict(p < alpha()), message, numbers, "Difference, for one SD of the score"
    )


def _comparison_differences(model: Extrapolator) -> Iterator[pd.DataFrame]:
    """At the scores where both groups are untreated."""
    rows, u = model.scored, model.spline.standardised(model.scored.score)
    if (beyond := rows.comparison & (rows.direction * u > 0)).sum() >= _FEW_ROWS:
        own = rows.comparison * (u - u[beyond].mean())
        columns, without = (
            {"slope": own, "curvature": own**2},
            {"comparison_line", "comparison_curve"},
        )
        yield _probe(model, "comparison", rows.control | beyond, columns, without)


def _cutoff_differences(model: Extrapolator) -> Iterator[pd.DataFrame]:
    rows, u = model.scored, model.spline.standardised(model.scored.score)
    if rows.cutoffs_differ:
        offset = model.spline.standardised(rows.cutoff)
        columns = {"level": offset, "slope": offset * u, "curvature": offset * u**2}
        columns |= {"effect": offset * rows.treated, "effect's slope": offset * u * rows.treated}
        everybody, without = np.ones(len(u), bool), {"cutoff_line", "cutoff_effect"}
        yield _probe(model, "cutoff", everybody, columns, without).iloc[1:]


def conditional_independence(model: Extrapolator) -> Check:
    """Angrist and Rokkanen's (2015) test: given the covariates, does the score still matter?"""
    rows, slope = model.scored, {"slope": model.spline.standardised(model.scored.score)}
    without = model.names - {"covariate_slope", "intercept"}
    sides = {"untreated": rows.control, "treated": rows.treated}
    found = [_probe(model, side, kept, slope, without) for side, kept in sides.items()]
    numbers = pd.concat(found).droplevel(1).rename_axis("side").dropna()
    if numbers.empty:
        return skipped(FOR_INFORMATION, "The covariates leave the score no variation.")
    p = min(numbers["p"].min() * len(numbers), 1)
    slopes = " and ".join(
        f"{with_se(x['estimate'], x['se'])} among the {side}" for side, x in numbers.iterrows()
    )
    message = no_clear_evidence(
        f"the score predicts the outcome given the covariates ({p_value(p)}). Its slope for one SD "
        f"is {slopes}."
    )
    if p < alpha():
        message = (
            f"Given the covariates, the score still predicts the outcome ({p_value(p)}): its slope "
            f"for one SD is {slopes}. Matching on the covariates alone, as Angrist and Rokkanen "
            "do, would be biased. This model keeps the score, so its effects are not affected."
        )
    return Check(FOR_INFORMATION, verdict(p < alpha()), message, numbers, "Slope in the score")


def local_agreement(effect: pd.Series, local: LocalRD | None) -> Check:
    """Hausman's (1978) test, which takes the more precise of the two to be efficient."""
    if local is None:
        return skipped(
            "local_rd", "There are too few scores or sites near the cutoff for a local RD."
        )
    both = [(effect["estimate"], effect["se"]), (local.estimate, local.se)]
    numbers = pd.DataFrame(both, ["model", "local"], ["estimate", "se"])
    # A difference of two estimated variances is noisy, and can come out far too small.
    smaller, larger = np.sort([local.se, np.nan_to_num(effect["se"])]) ** 2
    variance = max(larger - smaller, larger / 2)
    chance = 2 * stats.t.sf(abs(effect["estimate"] - local.estimate) / variance**0.5, local.df)
    ours, theirs, se = (number(x, 10 * local.se) for x in (effect["estimate"], *local[:2]))
    fault = (
        f"the model's effect at the cutoff ({ours}) disagrees with an ordinary local RD "
        f"({theirs}, SE {se}), which assumes less."
    )
    message = f"T{fault[1:]}" if chance < alpha() else no_clear_evidence(fault)
    return Check("local_rd", verdict(chance < alpha()), message, numbers)


def _probe(
    model: Extrapolator,
    group: str,
    kept: np.ndarray,
    columns: dict[str, np.ndarray],
    without: set[str],
) -> pd.DataFrame:
    found = model.probe(kept, np.column_stack(list(columns.values())), without)
    index = pd.MultiIndex.from_product([[group], list(columns)], names=["group", "difference"])
    return _tested(*found.of(np.eye(len(columns))), _df(model.scored)).set_axis(index)


def _tested(estimate: np.ndarray, se: np.ndarray, df: float) -> pd.DataFrame:
    """What the data cannot estimate has no standard error, and becomes a row of gaps."""
    se = np.where(se > 0, se, np.nan)
    table = pd.DataFrame(t_rows(estimate, se, df, 0.95), columns=COLUMNS)
    return table.assign(p=2 * stats.t.sf(np.abs(estimate / se), df))


def _df(rows: ScoredRows) -> float:
    units = rows.n_sites if rows.n_sites > 1 or rows.cluster is None else rows.cluster.max() + 1
    return max(units - 2, 1) if units > 1 else math.inf
