"""The checks of a sharp or a fuzzy RD's design."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.window import FEW_SCORES
from bayes_mrdd.reference.curve import afresh, on_scale
from bayes_mrdd.reference.jumps import jump, local_effect, plain_jump, usual_vcov
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.reference.spline import TRIED, Smoother
from bayes_mrdd.results.checks import Check, alpha, no_clear_evidence, skipped, verdict
from bayes_mrdd.results.style import local_label
from bayes_mrdd.study import density
from bayes_mrdd.study.checks import balance, jump_table
from bayes_mrdd.study.rd_design import RDDesign, RDTable
from bayes_mrdd.study.shared_scores import one_row_a_group
from bayes_mrdd.support.errors import DataError, Notes
from bayes_mrdd.support.text import number, p_value, with_se

_BANDWIDTH_FACTORS = (0.5, 0.75, 1.5, 2)
# As shares of the narrower side of the window.
_DONUTS = (0.025, 0.05, 0.1)
# A false jump or a change is serious if it is over this share of the true cutoff's.
_SLIGHT = 0.25
_USE_A_CURVE = "Make the study with no bandwidth= or order=, which fits a smooth curve."
_ROUGH = "It may be rougher than the smooth curve allows, or have steps of its own."


def rd_checks(
    design: RDDesign,
    table: RDTable,
    rows: Rows,
    widths: tuple[float, float],
    grouped: bool,
    quick: bool,
) -> list[Check]:
    """If scores may be `grouped`, the tests of sorting count each group once.

    `quick` leaves out the test whose package takes a second to import, and the estimates that are
    only shown.
    """
    x, treated = table.scores.x, table.scores.assigned(design.rule.operator)
    reach = np.array([-x.min(), x.max()])
    below, above = np.where(np.isinf(widths), reach, widths)
    label = local_label(design.outcome, design.takeup)

    share = rows.trend.cluster_share

    def window(factor: float, donut: float) -> Rows:
        scaled = widths if factor == 1 else (factor * below, factor * above)
        return design.window(table, scaled, donut, Notes(quiet=True), like=rows.trend)

    equal = math.isclose(below, above)
    unit, axis = (below, "bandwidth") if equal else (1, "bandwidth, as a multiple of the study's,")
    factors = [f for f in _BANDWIDTH_FACTORS if f < 1 or not quick]
    bandwidths = {unit * f: partial(window, f, design.donut) for f in factors}
    sizes = [design.donut + part * (min(below, above) or max(below, above)) for part in _DONUTS]
    donuts = {size: partial(window, 1, size) for size in sizes}
    in_window = table.scores.within(*widths) & table.scores.outside_donut(design.donut)
    inside = table.scores.take(in_window)
    assigned = inside.assigned(design.rule.operator)
    units = np.arange(len(x))
    if grouped:
        cluster = table.clusters.codes[table.rows] if table.clusters else None
        units = one_row_a_group(x, table.sites.codes[table.rows], cluster)
    sorting = [] if quick else [density.density(x[units], treated[units], design.running)]
    sorting.append(density.binomial(x[units], treated[units]))
    if len(units) < len(x):
        counted = " Rows that share a group's score count as one."
        sorting = [replace(check, message=check.message + counted) for check in sorting]
    if rows.weights is not None:
        counted = " This counts rows, and not their weights."
        sorting = [replace(check, message=check.message + counted) for check in sorting]
    if design.smooth:
        smoother = Smoother(rows, share=share)
        curves = {times: partial(smoother.rows, times) for times in TRIED if times > 1 or not quick}
        shape = sensitivity("smoothness", rows, 1, curves, "multiple of the roughness", label)
    else:
        shape = sensitivity("bandwidth", rows, unit, bandwidths, axis.rstrip(","), label)
    return [
        *sorting,
        rd_balance(rows),
        placebo_cutoffs(rows, design.outcome, design.running),
        shape,
        *([scale_check(rows, label)] if design.smooth else []),
        sensitivity("donut", rows, design.donut, donuts, "donut", label),
        distinct_scores(inside.take(~assigned).distinct(), inside.take(assigned).distinct()),
    ]


def rd_balance(rows: Rows) -> Check:
    plain = replace(rows, covariates=rows.covariates.none(), people=None)
    return balance(rows, lambda y: jump(afresh(replace(plain, outcome=y))).solution)


def distinct_scores(control: int, treated: int) -> Check:
    few = min(control, treated) < FEW_SCORES
    message = f"The window has {treated:,} distinct treated scores and {control:,} control ones"
    message += ", so the effect rests heavily on the assumed shape." if few else "."
    sides = pd.Index(["control", "treated"], name="side")
    numbers = pd.DataFrame({"scores": [control, treated]}, sides)
    return Check("distinct_scores", verdict(few), message, numbers)


def placebo_cutoffs(rows: Rows, outcome: str, score_name: str) -> Check:
    """At the median score of each side, using that side alone (Imbens and Lemieux 2008)."""
    found: dict[object, Solution] = {}
    for arm in (rows.treated, ~rows.treated):
        side, at = rows.take(arm), float(np.median(rows.x[arm]))
        try:
            if (side.x > at).any():
                moved = replace(side, x=side.x - at, treated=side.x > at)
                found[at] = jump(afresh(moved, rows.trend.cluster_share)).solution
        except DataError:
            continue
    if not found:
        return skipped(
            "placebo_cutoffs", "Neither side has the rows and scores for a cutoff of its own."
        )
    numbers = jump_table(found, f"false cutoff, in {score_name} minus the true one").sort_index()
    p = min(numbers["p"].min() * len(numbers), 1)
    at = numbers["p"].idxmin()
    real = plain_jump(rows)
    size, se = numbers.loc[at, ["estimate", "se"]]
    sizes = (
        f"by {with_se(size, se)} at {at:.3g} from the cutoff, "
        f"against {number(real, 10 * se)} at the cutoff itself"
    )
    message = no_clear_evidence(
        f"the outcome jumps at false cutoffs ({p_value(p)}). Its clearest jump is {sizes}."
    )
    if p < alpha():
        message = f"The outcome jumps where nothing should happen ({p_value(p)}): {sizes}. "
        message += (
            _ROUGH
            if rows.trend.spline
            else f"A local linear regression may not fit. {_USE_A_CURVE}"
        )
    label, serious = f"Jump in {outcome}", bool(p < alpha() and abs(size) > _SLIGHT * abs(real))
    return Check("placebo_cutoffs", verdict(p < alpha()), message, numbers, label, serious=serious)


def curvature_check(rows: Rows, label: str) -> Check:
    """Compare the lines or quadratics with a smooth curve through the same rows."""
    try:
        plain = local_effect(rows, vcov := usual_vcov(rows))
        curved = Smoother(replace(rows, trend=replace(rows.trend, order=1))).rows()
        smooth = local_effect(curved, vcov)
    except DataError as error:
        return skipped("bend", str(error))
    shape, p = "lines" if rows.trend.order == 1 else "quadratics", plain.p_of_change(smooth)
    numbers = jump_table({shape: plain.solution, "smooth curve": smooth.solution}, "shape")
    before, after = (with_se(x.estimate, x.solution.effect.se) for x in (plain, smooth))
    found = f"The local estimate is {before} with {shape}, and {after} with a smooth curve"
    bent = bool(p < alpha() and abs(smooth.estimate - plain.estimate) > plain.solution.effect.se)
    message = f"Curvature in the window does not clearly matter ({p_value(p)}). {found}."
    if bent:
        message = (
            f"The outcome is curved within the window, and the {shape} take that for part of the "
            f"effect ({p_value(p)}). {found}. {_USE_A_CURVE}"
        )
    return Check("bend", verdict(bent), message, numbers.drop(columns="p"), label, serious=bent)


def scale_check(rows: Rows, label: str) -> Check:
    """The effect on each scale for the score that fits about as well as the chosen one."""
    rows, trend = replace(rows, trend=replace(rows.trend, site_spline=None)), rows.trend
    if not trend.rivals:
        message = "No other scale for the score fits nearly as well."
        return Check("scale", "pass", message, pd.DataFrame())
    try:
        main = local_effect(rows, vcov := usual_vcov(rows))
        curves = (Smoother(on_scale(rows, x), share=trend.cluster_share) for x in trend.rivals)
        others = [local_effect(curve.rows(), vcov) for curve in curves]
    except DataError as error:
        return skipped("scale", str(error))
    found = {f"{trend.scale.name} (chosen)": main} | {
        scale.name: other for scale, other in zip(trend.rivals, others, strict=True)
    }
    numbers = jump_table({name: x.solution for name, x in found.items()}, "scale").drop(columns="p")
    chances = [main.p_of_change(other) for other in others]
    worst, p = others[int(np.argmin(chances))], min(min(chances) * len(chances), 1)
    before, after = (with_se(x.estimate, x.solution.effect.se) for x in (main, worst))
    moves = f"moves from {before} to {after} on a scale for the score that fits about as well"
    matters = bool(p < alpha() and abs(worst.estimate - main.estimate) > main.solution.effect.se)
    message = f"The local estimate {moves} ({p_value(p)})."
    if matters:
        message += (
            " The data cannot tell sharp curvature at the cutoff from a jump, so report both."
        )
    return Check("scale", verdict(matters), message, numbers, label, serious=matters)


def sensitivity(
    name: str,
    rows: Rows,
    own: float,
    variants: Mapping[float, Callable[[], Rows]],
    axis: str,
    label: str,
) -> Check:
    """The effect in other windows, or with other curves; `own` is the study's.

    Those that assume less, with fewer rows or a rougher curve, are tested.
    """
    try:
        main = local_effect(rows, vcov := usual_vcov(rows))
    except DataError as error:
        return skipped(name, str(error))
    found: dict[object, Solution] = {own: main.solution}
    chances, seen = {}, {_assumed(rows)}
    for value, select in variants.items():
        try:
            other = local_effect(variant := select(), vcov)
        except DataError:
            continue
        if _assumed(variant) not in seen:
            seen.add(_assumed(variant))
            found[value] = other.solution
            if _assumed(variant) < _assumed(rows):
                chances[value] = main.p_of_change(other)
    numbers = jump_table(found, axis).drop(columns="p").sort_index()
    if not chances:
        reason = "No smaller window has the rows for an estimate."
        return Check(name, "skipped", reason, numbers, label)
    numbers["p_change"] = pd.Series(chances)
    worst, p = numbers["p_change"].idxmin(), min(min(chances.values()) * len(chances), 1)
    first, moved = numbers.loc[[own, worst], "estimate"]
    before, after = (number(x, 10 * numbers.loc[own, "se"]) for x in (first, moved))
    moves = f"moves from {before} to {after} when the {axis} is {worst:.3g}"
    message = no_clear_evidence(
        f"the local estimate depends on the {name} ({p_value(p)}). It {moves}."
    )
    if p < alpha():
        shape = "curve" if rows.trend.spline else "lines"
        message = (
            f"The local estimate {moves} ({p_value(p)}). Report both: the {shape} may not fit, or "
            "rows near the cutoff may have been sorted."
        )
    serious = bool(p < alpha() and abs(moved - first) > _SLIGHT * abs(first))
    return Check(name, verdict(p < alpha()), message, numbers, label, serious=serious)


def _assumed(rows: Rows) -> tuple[int, float]:
    """Larger, the more an estimate from these rows rests on the shape."""
    return len(rows.x), -rows.trend.spline.roughness if rows.trend.spline else 0
