"""Does a local RD estimate hold up, and does it vanish where there is no cutoff?"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.checks.design import FEW_SITES, balance, jump_table
from bayes_mrdd.checks.table import ALPHA, Check, skipped, verdict
from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.data.rd_rows import RDRows
from bayes_mrdd.errors import DataError
from bayes_mrdd.reference.llr import fit_llr
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.text import number, p_value

FEW_SCORES = 5


class _Jump(NamedTuple):
    """Local linear regression, and each site's share of its error."""

    solution: Solution
    influence: pd.Series


def _jump(rows: RDRows, few_sites_classical: bool = False) -> _Jump:
    regression = replace(rows, moderators=rows.moderators.none()).regression()
    gram, df = regression.products.gram, regression.products.within_df - regression.n_coefficients
    if (
        df < 1
        or regression.two_sided.sum() < 2
        or first_dependent(gram.sum(0)[:-1, :-1]) is not None
    ):
        raise DataError("There are too few rows or scores to estimate a jump.")
    with np.errstate(invalid="ignore"):
        (coefficients, sigma), solution = regression.least_squares(), fit_llr(regression, "cr2")
    bread = invert(gram.sum(axis=0)[:-1, :-1])
    if few_sites_classical and regression.two_sided.sum() < FEW_SITES:
        # A jump that is zero in every site needs no clustering, which has no power with few.
        solution = replace(solution, covariance=np.nan_to_num(sigma) ** 2 * bread[:1, :1], df=df)
    influence = gram[:, :-1] @ np.append(-coefficients, 1) @ bread[0]
    return _Jump(solution, pd.Series(influence, rows.sites.labels))


def _effect(rows: RDRows) -> _Jump:
    """Of take-up if there is one kind of it, and otherwise of assignment."""
    if len(rows.takeup.names) != 1:
        return _jump(rows)
    takeup = rows.takeup.values[:, 0]
    itt, compliance = (
        _jump(replace(rows, outcome=y)).solution.coefficients[0] for y in (rows.outcome, takeup)
    )
    if compliance == 0:
        raise DataError("There is no first stage in this window.")
    net, influence = _jump(
        replace(rows, outcome=(rows.outcome - itt / compliance * takeup) / compliance)
    )
    return _Jump(replace(net, coefficients=np.array([itt / compliance])), influence)


def rd_balance(rows: RDRows) -> Check:
    plain = replace(rows, covariates=rows.covariates.none())
    return balance(rows.covariates, lambda y: _jump(replace(plain, outcome=y), True).solution)


def distinct_scores(control: int, treated: int) -> Check:
    few = min(control, treated) < FEW_SCORES
    message = f"The window has {treated:,} distinct treated scores and {control:,} control ones"
    message += ", so the effect rests heavily on the shape of the fitted lines." if few else "."
    numbers = pd.DataFrame(
        {"scores": [control, treated]}, pd.Index(["control", "treated"], name="side")
    )
    return Check("distinct_scores", verdict(few), message, numbers)


def placebo_cutoffs(rows: RDRows, outcome: str, score_name: str) -> Check:
    """At the median score of each side, using that side alone (Imbens and Lemieux 2008)."""
    found: dict[object, Solution] = {}
    for arm in (rows.treated, ~rows.treated):
        side, at = rows.take(arm), float(np.median(rows.x[arm]))
        try:
            found[at] = _jump(replace(side, x=side.x - at, treated=side.x > at), True).solution
        except DataError:
            continue
    if not found:
        return skipped(
            "placebo_cutoffs", "Neither side has the rows and scores for a cutoff of its own."
        )
    numbers = jump_table(found, f"false cutoff, in {score_name} minus the true one").sort_index()
    p = min(numbers["p"].min() * len(numbers), 1)
    message = f"The outcome does not jump at false cutoffs ({p_value(p)})."
    if p < ALPHA:
        message = (
            f"The outcome jumps {numbers['p'].idxmin():.3g} from the cutoff, where nothing should "
            f"happen ({p_value(p)}). The jump at the true cutoff may be as spurious."
        )
    return Check("placebo_cutoffs", verdict(p < ALPHA), message, numbers, f"Jump in {outcome}")


def sensitivity(
    name: str,
    rows: RDRows,
    own: float,
    windows: Mapping[float, Callable[[], RDRows]],
    axis: str,
    label: str,
) -> Check:
    """The effect in other windows; `own` is the study's. Those with fewer rows are tested.

    The estimates share most of their rows, so a change is judged by its own standard error.
    """
    try:
        main = _effect(rows)
    except DataError as error:
        return skipped(name, str(error))
    found: dict[object, Solution] = {own: main.solution}
    chances, sizes = {}, {len(rows.x)}
    for value, select in windows.items():
        try:
            other = _effect(window := select())
        except DataError:
            continue
        if len(window.x) in sizes:
            continue
        sizes.add(len(window.x))
        found[value], change = (
            other.solution,
            other.solution.coefficients[0] - main.solution.coefficients[0],
        )
        if len(window.x) < len(rows.x):
            errors, df = (
                other.influence.sub(main.influence, fill_value=0),
                np.ravel(other.solution.df)[0],
            )
            chances[value] = 2 * stats.t.sf(
                abs(change) / np.sqrt((errors**2).sum() * (df + 1) / df), df
            )
    numbers = jump_table(found, axis).drop(columns="p").sort_index()
    if not chances:
        return Check(
            name, "skipped", "No smaller window has the rows for an estimate.", numbers, label
        )
    numbers["p_change"] = pd.Series(chances)
    worst, p = numbers["p_change"].idxmin(), min(min(chances.values()) * len(chances), 1)
    before, after = (
        number(numbers.loc[x, "estimate"], 10 * numbers.loc[own, "se"]) for x in (own, worst)
    )
    message = f"The local estimate moves no more than by chance with the {name} ({p_value(p)})."
    if p < ALPHA:
        message = (
            f"The local estimate moves from {before} to {after} when the {axis} is {worst:.3g} "
            f"({p_value(p)}). Report both: the lines may not fit, or rows near the cutoff may "
            "have been sorted."
        )
    return Check(name, verdict(p < ALPHA), message, numbers, label)
