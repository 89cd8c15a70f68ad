"""The checks of a sharp or a fuzzy RD's design."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.reference.least_squares import fit_llr
from bayes_mrdd.reference.sandwich import Errors, robust_choices
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.checks import ALPHA, Check, no_clear_evidence, skipped, verdict
from bayes_mrdd.study import density
from bayes_mrdd.study.checks import balance, jump_table
from bayes_mrdd.study.rd_design import FEW_SCORES, RDDesign, RDTable
from bayes_mrdd.study.shared_scores import one_row_a_group
from bayes_mrdd.support.errors import DataError, Notes
from bayes_mrdd.support.text import number, p_value, with_se

_BANDWIDTH_FACTORS = (0.5, 0.75, 1.5, 2)
# As shares of the narrower side of the window.
_DONUTS = (0.025, 0.05, 0.1)
# A false jump or a change is serious if it is over this share of the true cutoff's.
_SLIGHT = 0.25


def rd_checks(
    design: RDDesign,
    table: RDTable,
    rows: Rows,
    widths: tuple[float, float],
    grouped: bool,
    quick: bool,
) -> list[Check]:
    """If scores may be `grouped`, the tests of sorting count each group once.

    `quick` leaves out the test whose package takes a second to import.
    """
    x, treated = table.scores.x, table.scores.assigned(design.rule.comparison)
    reach = np.array([-x.min(), x.max()])
    below, above = np.where(np.isinf(widths), reach, widths)
    one_takeup = f" per unit of {design.takeup[0]}" if len(design.takeup) == 1 else ""
    label = f"Local estimate of the effect on {design.outcome}{one_takeup}"

    def window(factor: float, donut: float) -> Rows:
        scaled = widths if factor == 1 else (factor * below, factor * above)
        return design.window(table, scaled, donut, Notes(quiet=True))

    equal = math.isclose(below, above)
    unit, axis = (below, "bandwidth") if equal else (1, "bandwidth, as a multiple of the study's,")
    bandwidths = {unit * f: partial(window, f, design.donut) for f in _BANDWIDTH_FACTORS}
    sizes = [design.donut + share * (min(below, above) or max(below, above)) for share in _DONUTS]
    donuts = {size: partial(window, 1, size) for size in sizes}
    inside = table.scores.take(
        table.scores.within(*widths) & table.scores.outside_donut(design.donut)
    )
    assigned = inside.assigned(design.rule.comparison)
    units = np.arange(len(x))
    if grouped:
        cluster = table.clusters.codes[table.rows] if table.clusters else None
        units = one_row_a_group(x, table.sites.codes[table.rows], cluster)
    sorting = [] if quick else [density.density(x[units], treated[units], design.running)]
    sorting.append(density.binomial(x[units], treated[units]))
    if len(units) < len(x):
        counted = " Rows that share a group's score count as one."
        sorting = [replace(check, message=check.message + counted) for check in sorting]
    return [
        *sorting,
        rd_balance(rows),
        placebo_cutoffs(rows, design.outcome, design.running),
        sensitivity("bandwidth", rows, unit, bandwidths, axis.rstrip(","), label),
        sensitivity("donut", rows, design.donut, donuts, "donut", label),
        distinct_scores(inside.take(~assigned).distinct(), inside.take(assigned).distinct()),
    ]


class _Jump(NamedTuple):
    """Local linear regression, and the share of its error from each unit that is sampled."""

    solution: Solution
    influence: pd.Series


def _usual_vcov(rows: Rows) -> str:
    arms = np.bincount(rows.sites.codes, rows.treated) / np.bincount(rows.sites.codes)
    return robust_choices(rows, int(((arms > 0) & (arms < 1)).sum()))[0]


def _jump(rows: Rows, vcov: str | None = None) -> _Jump:
    regression = replace(rows, clusters=None).regression(moderated=False, by_arm=False)
    gram, df = regression.products.gram, regression.products.within_df - regression.n_coefficients
    if (
        df < 1
        or regression.two_sided.sum() < min(len(gram), 2)
        or first_dependent(gram.sum(0)[:-1, :-1]) is not None
    ):
        raise DataError("There are too few rows or scores to estimate a jump.")
    errors = Errors(vcov or _usual_vcov(rows), rows, partial(rows.matrix, moderated=False))
    with np.errstate(invalid="ignore"):
        (coefficients, _), solution = regression.least_squares(), fit_llr(regression, errors)
    weights = np.append(invert(gram.sum(axis=0)[:-1, :-1])[0], 0), np.append(-coefficients, 1)
    if errors.kind == "cr2":
        return _Jump(solution, pd.Series(gram @ weights[0] @ weights[1], rows.sites.labels))
    shares = errors.by_row(np.transpose(weights)).prod(axis=1)
    if rows.clusters is None:
        return _Jump(solution, pd.Series(shares, rows.places))
    # A cluster's label has its site's in it only in windows where labels recur.
    totals, site = (
        np.bincount(rows.clusters.codes, shares),
        np.empty(len(rows.clusters.labels), object),
    )
    site[rows.clusters.codes] = rows.sites.labels.astype(str)[rows.sites.codes]
    names = [
        f"{a}/{str(b).removeprefix(f'{a}/')}"
        for a, b in zip(site, rows.clusters.labels, strict=True)
    ]
    return _Jump(solution, pd.Series(totals, names))


def _effect(rows: Rows, vcov: str) -> _Jump:
    """Of take-up if there is one kind of it, and otherwise of assignment."""
    if len(rows.takeup.names) != 1:
        return _jump(rows, vcov)
    takeup = rows.takeup.values[:, 0]
    itt, compliance = (
        _jump(replace(rows, outcome=y), vcov).solution.coefficients[0]
        for y in (rows.outcome, takeup)
    )
    if compliance == 0:
        raise DataError("There is no first stage in this window.")
    net, influence = _jump(
        replace(rows, outcome=(rows.outcome - itt / compliance * takeup) / compliance), vcov
    )
    return _Jump(replace(net, coefficients=np.array([itt / compliance])), influence)


def rd_balance(rows: Rows) -> Check:
    plain = replace(rows, covariates=rows.covariates.none())
    return balance(rows.covariates, lambda y: _jump(replace(plain, outcome=y)).solution)


def distinct_scores(control: int, treated: int) -> Check:
    few = min(control, treated) < FEW_SCORES
    message = f"The window has {treated:,} distinct treated scores and {control:,} control ones"
    message += ", so the effect rests heavily on the shape of the fitted lines." if few else "."
    numbers = pd.DataFrame(
        {"scores": [control, treated]}, pd.Index(["control", "treated"], name="side")
    )
    return Check("distinct_scores", verdict(few), message, numbers)


def placebo_cutoffs(rows: Rows, outcome: str, score_name: str) -> Check:
    """At the median score of each side, using that side alone (Imbens and Lemieux 2008)."""
    found: dict[object, Solution] = {}
    for arm in (rows.treated, ~rows.treated):
        side, at = rows.take(arm), float(np.median(rows.x[arm]))
        try:
            found[at] = _jump(replace(side, x=side.x - at, treated=side.x > at)).solution
        except DataError:
            continue
    if not found:
        return skipped(
            "placebo_cutoffs", "Neither side has the rows and scores for a cutoff of its own."
        )
    numbers = jump_table(found, f"false cutoff, in {score_name} minus the true one").sort_index()
    p = min(numbers["p"].min() * len(numbers), 1)
    at = numbers["p"].idxmin()
    real = replace(rows, clusters=None).regression(False, False).least_squares()[0][0]
    jump, se = numbers.loc[at, ["estimate", "se"]]
    sizes = (
        f"by {with_se(jump, se)} at {at:.3g} from the cutoff, "
        f"against {number(real, 10 * se)} at the cutoff itself"
    )
    message = no_clear_evidence(
        f"the outcome jumps at false cutoffs ({p_value(p)}). Its clearest jump is {sizes}."
    )
    if p < ALPHA:
        message = (
            f"The outcome jumps where nothing should happen ({p_value(p)}): {sizes}. The lines "
            "may not fit, so try a narrower bandwidth or order=2."
        )
    label, serious = f"Jump in {outcome}", bool(p < ALPHA and abs(jump) > _SLIGHT * abs(real))
    return Check("placebo_cutoffs", verdict(p < ALPHA), message, numbers, label, serious=serious)


def sensitivity(
    name: str,
    rows: Rows,
    own: float,
    windows: Mapping[float, Callable[[], Rows]],
    axis: str,
    label: str,
) -> Check:
    """The effect in other windows; `own` is the study's. Those with fewer rows are tested.

    The estimates share most of their rows, so a change is judged by its own standard error.
    """
    try:
        main = _effect(rows, vcov := _usual_vcov(rows))
    except DataError as error:
        return skipped(name, str(error))
    found: dict[object, Solution] = {own: main.solution}
    chances, sizes = {}, {len(rows.x)}
    for value, select in windows.items():
        try:
            other = _effect(window := select(), vcov)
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
    message = no_clear_evidence(
        f"the local estimate depends on the {name} ({p_value(p)}). It moves from {before} to "
        f"{after} when the {axis} is {worst:.3g}."
    )
    if p < ALPHA:
        message = (
            f"The local estimate moves from {before} to {after} when the {axis} is {worst:.3g} "
            f"({p_value(p)}). Report both: the lines may not fit, or rows near the cutoff may "
            "have been sorted."
        )
    first, moved = numbers.loc[[own, worst], "estimate"]
    serious = bool(p < ALPHA and abs(moved - first) > _SLIGHT * abs(first))
    return Check(name, verdict(p < ALPHA), message, numbers, label, serious=serious)
