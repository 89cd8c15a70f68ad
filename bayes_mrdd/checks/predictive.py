"""Posterior predictive checks: do data that the model makes look like the data?

Each draw gives residuals for the real data and for a replicate. A check reduces both to a profile,
which is plotted, and that to a discrepancy. Its p is the share of draws in which the replicate's
is as large (Gelman, Meng and Stern 1996). Such a p is seldom small under a right model.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_mrdd.checks import discrepancies as d
from bayes_mrdd.checks.table import ALPHA, Check, skipped, verdict
from bayes_mrdd.predictive.laws import DataModel, Draw


@dataclass
class _Tally:
    """One check of one response, with the profile and discrepancy of each draw."""

    name: str
    response: str
    test: d.Discrepancy
    real: list[tuple[np.ndarray, float]] = field(default_factory=list)
    made: list[tuple[np.ndarray, float]] = field(default_factory=list)

    def check(self) -> Check:
        (real, ours), (made, theirs) = (
            map(np.array, zip(*x, strict=True)) for x in (self.real, self.made)
        )
        above, below = ((1 + x.sum()) / (1 + len(ours)) for x in (theirs >= ours, theirs <= ours))
        p = min(2 * above, 2 * below, 1) if self.test.two_sided else above
        limits = np.quantile(made, [0.025, 0.975], axis=0)
        columns = {"observed": real.mean(axis=0), "expected": made.mean(axis=0)}
        numbers = pd.DataFrame(columns | {"lower": limits[0], "upper": limits[1]}, self.test.index)
        numbers.attrs["p"] = p
        finding, advice = self.test.failed if p < ALPHA else (self.test.passed, "")
        message = f"{finding.format(repr(self.response))} (predictive p = {p:.3f}). {advice}"
        label = self.test.label.format(self.response)
        return Check(self.name, verdict(p < ALPHA), message.strip(), numbers, label)


def predictive_checks(
    model: DataModel, draws: Iterable[Draw], score_name: str, rng: np.random.Generator
) -> list[Check]:
    tallies, left_out = _choose(model, score_name)
    for draw in draws:
        laws, jumps = model.laws(draw, rng), model.jumps(draw)
        new_jumps = model.jumps(model.new_sites(draw, rng))
        replicate = {name: law.sample(rng) for name, law in laws.items()}
        for tally in tallies:
            name = tally.response
            tally.real.append(tally.test(model.observed[name], laws[name], jumps[name]))
            tally.made.append(tally.test(replicate[name], laws[name], new_jumps[name]))
    return [tally.check() for tally in tallies] + left_out


def _choose(model: DataModel, score_name: str) -> tuple[list[_Tally], list[Check]]:
    *takeup, outcome = model.observed
    layout, two_valued = model.layout, len(np.unique(model.observed[outcome])) == 2
    spread = d.SiteSpread(layout, len(model.sites))
    tests: dict[str, tuple[str, d.Discrepancy]] = {"site_spread": (outcome, spread)}
    if layout is not None:
        if layout.score is not None:
            tests["outcome_by_score"] = outcome, d.ByScore(layout, score_name)
            tests["site_slopes"] = outcome, d.SiteSlopes(layout)
        tests["spread_by_site"] = outcome, d.SpreadBySite(layout)
        tests["spread_by_arm"] = outcome, d.SpreadByArm(layout)
        tests["tails"] = outcome, d.Tails()
        for name in takeup:
            suffix = f"[{name}]" if len(takeup) > 1 else ""
            tests[f"takeup_rates{suffix}"] = name, d.ComplianceShape(layout)
            if layout.score is not None:
                tests[f"takeup_by_score{suffix}"] = name, d.ByScore(layout, score_name)

    tallies, left_out = [], []
    for name, (response, test) in tests.items():
        if two_valued and test.needs_continuous:
            left_out.append(skipped(name, "The outcome has two values, so its mean fixes this."))
        elif len(test.index) < test.least:
            left_out.append(skipped(name, "Too few sites have the rows for this."))
        elif response in model.exact:
            left_out.append(skipped(name, f"{response!r} follows exactly from assignment."))
        else:
            tallies.append(_Tally(name, response, test))
    return tallies, left_out
