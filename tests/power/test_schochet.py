"""Every cell of the tables in Schochet (2008), as recomputed from his formulas."""

from pathlib import Path

import pandas as pd
import pytest

from bayes_mrdd import power

SIX_DECIMALS = {"abs": 6e-7}


def cells(table):
    return pd.read_csv(Path(__file__).parents[1] / "known" / f"schochet_table_{table}.csv")


@pytest.mark.parametrize("table", ["4_2", "4_3"])
def test_design_effects(table):
    assert len(cells(table)) == 48
    for cell in cells(table).itertuples():
        shape = {
            "truncated_normal": {"limits": (cell.k1, cell.k2)},
            "bimodal": {"separation": cell.l, "lower_weight": cell.w},
        }.get(cell.distribution, {})
        name = cell.distribution.removesuffix("_normal")
        found = power.design_effect(name, treated_share=cell.p, eligible_share=cell.q, **shape)
        assert found == pytest.approx(cell.recomputed, **SIX_DECIMALS), cell


@pytest.mark.parametrize("table", ["7_1", "7_2", "7_3"])
def test_required_schools(table):
    assert len(cells(table)) == 72
    for cell in cells(table).itertuples():
        plan = {
            "design": cell.design,
            "assignment": cell.assignment.lower(),
            "treated_share": cell.p,
            "classrooms": cell.classrooms_per_school,
            "students": cell.students_per_classroom,
            "response_rate": cell.response_rate,
            "icc_school": cell.icc_school,
            "icc_classroom": cell.icc_classroom,
            "impact_variance": cell.icc_impact,
            "r2": cell.r2,
            # Table 7.2 has a treated share of 1/3, but the design effect of 0.33.
            "design_effect": cell.design_effect if table == "7_2" else None,
        }
        found = power.required_schools(mde=cell.mde, rule=["unrounded", "paper", "safe"], **plan)
        unrounded, paper, safe = found["schools"]
        assert unrounded == pytest.approx(cell.recomputed, **SIX_DECIMALS), cell
        assert (paper == cell.printed) == cell.exact
        assert 0 <= safe - cell.printed <= 4


def test_multipliers():
    assert len(cells("a_1")) == 96
    for cell in cells("a_1").itertuples():
        found = power.multiplier(cell.df, power=cell.power, alpha=cell.alpha, tails=cell.tails)
        assert found == pytest.approx(cell.recomputed, **SIX_DECIMALS), cell
