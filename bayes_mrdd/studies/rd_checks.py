"""The checks of a sharp or a fuzzy RD's design."""

import math
from functools import partial

import numpy as np

from bayes_mrdd.checks import density, rd
from bayes_mrdd.checks.table import Check
from bayes_mrdd.data.rd_rows import RDRows
from bayes_mrdd.notes import Notes
from bayes_mrdd.studies.rd_design import RDDesign, RDTable

_BANDWIDTH_FACTORS = (0.5, 0.75, 1.5, 2)
# As shares of the narrower side of the window.
_DONUTS = (0.025, 0.05, 0.1)


def rd_checks(
    design: RDDesign, table: RDTable, rows: RDRows, widths: tuple[float, float]
) -> list[Check]:
    x, treated = table.scores.x, table.scores.assigned(design.rule.comparison)
    reach = np.array([-x.min(), x.max()])
    below, above = np.where(np.isinf(widths), reach, widths)
    one_takeup = f" per unit of {design.takeup[0]}" if len(design.takeup) == 1 else ""
    label = f"Local estimate of the effect on {design.outcome}{one_takeup}"

    def window(factor: float, donut: float) -> RDRows:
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
    return [
        density.density(x, treated, design.running),
        density.binomial(x, treated),
        rd.rd_balance(rows),
        rd.placebo_cutoffs(rows, design.outcome, design.running),
        rd.sensitivity("bandwidth", rows, unit, bandwidths, axis.rstrip(","), label),
        rd.sensitivity("donut", rows, design.donut, donuts, "donut", label),
        rd.distinct_scores(inside.take(~assigned).distinct(), inside.take(assigned).distinct()),
    ]
