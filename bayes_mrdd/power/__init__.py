"""Plan a study: minimum detectable effects, power and sample sizes, for RD and for trials.

The formulas are those of Schochet (2008), NCEE 2008-4026. Effects are in SDs of the outcome in
the whole population. A list in place of a number gives a table, with a row for each combination.
"""

from bayes_mrdd.power.analytic import curve, mde, multiplier, power, required_schools
from bayes_mrdd.power.scores import design_effect
from bayes_mrdd.power.simulation import by_simulation

__all__ = [
    "by_simulation",
    "curve",
    "design_effect",
    "mde",
    "multiplier",
    "power",
    "required_schools",
]
