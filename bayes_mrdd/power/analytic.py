"""Minimum detectable effects, power and required schools, by formula."""

import math
from bisect import bisect_left
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.power.plan import Plan, read_plan
from bayes_mrdd.results import style
from bayes_mrdd.results.style import BLUE, GREEN, GREY, ORANGE, PINK, Axes, Figure, literal
from bayes_mrdd.support.combinations import evaluate, varying
from bayes_mrdd.support.errors import DataError, check_choice, check_count, check_range, check_share

_MOST_SCHOOLS = 10**12
_LABELS = {"effect": "Effect, in SDs of the outcome", "schools": "Schools"}


def mde(*, schools: Any, power: Any = 0.8, **plan: Any) -> Any:
    """The minimum detectable effect, in SDs of the outcome.

    Parameters
    ----------
    schools
        How many there are.
    power
        The chance of detecting that effect.
    design
        What is assigned, and what is random: "I" students and "II" classrooms, in these schools;
        "IV" students and "V" classrooms, in a sample of schools; "III" schools; and "VI" schools,
        with a variance for classrooms too.
    assignment
        "rd" by a cutoff, or "ra" at random.
    students, classrooms, response_rate
        Students in a classroom, classrooms in a school (1), and the share with an outcome (1).
    treated_share
        Of the units assigned (0.5).
    icc_school, icc_classroom, impact_variance
        The variance between schools, between classrooms and of schools' effects, as shares of
        the outcome's. A design needs those that it has, and ignores the others.
    r2, r2_school, r2_classroom, r2_student, r2_impact
        The share of each variance that the score and covariates explain; `r2` (0) is for all.
    covariates
        How many, beside the score, use up degrees of freedom (0).
    scores, design_effect
        For an RD, "normal" (the default) or "uniform"; or a number from `design_effect`.
    no_show_rate, crossover_rate
        The shares of the treated who do not take part, and of the controls who do (0). With
        either, effects are those of taking part.
    alpha, tails
        The test's level (0.05), and 1 or 2 (the default) tails.

    Returns
    -------
    float or pandas.DataFrame
        A table if any input is a list.

    Raises
    ------
    DataError
        If the plan is impossible; the message names the input.
    """
    return evaluate(_mde, "mde", schools=schools, power=power, **_scalar_scores(plan))


def power(*, effect: Any, schools: Any, **plan: Any) -> Any:
    """The chance of detecting an `effect` of this size, in its own direction.

    The other inputs, and what is returned, are as in `mde`.
    """
    return evaluate(_power, "power", effect=effect, schools=schools, **_scalar_scores(plan))


def required_schools(*, mde: Any, power: Any = 0.8, rule: Any = "safe", **plan: Any) -> Any:
    """The number of schools that detects an effect of size `mde`.

    Parameters
    ----------
    rule
        "safe" is the least number that has the power, on its own degrees of freedom. "paper"
        follows Schochet's tables, and can fall short: normal quantiles to three decimals, the
        design effect to two, and the nearest whole number. "unrounded" omits that last step.

    The other inputs, and what is returned, are as in `mde`.
    """
    return evaluate(_schools, "schools", mde=mde, power=power, rule=rule, **_scalar_scores(plan))


def multiplier(df: Any = math.inf, *, power: Any = 0.8, alpha: Any = 0.05, tails: Any = 2) -> Any:
    """The minimum detectable effect in standard errors, on `df` degrees of freedom."""
    return evaluate(_multiplier, "multiplier", df=df, power=power, alpha=alpha, tails=tails)


def curve(*, schools: Any, effect: Any = None, ax: Axes | None = None, **plan: Any) -> Figure:
    """Plot power against the effect or the number of schools, whichever has more values.

    Without `effect`, it runs from zero to where power is nearly full. Any other input that is a
    list gives a line for each value. The inputs are those of `power`.
    """
    inputs = {"schools": schools, **plan}
    inputs |= varying(inputs)
    if effect is None:
        found = mde(power=0.99, **inputs)
        effect = np.linspace(0, found if isinstance(found, float) else found["mde"].max(), 60)
    inputs = {"effect": effect, **inputs} | varying({"effect": effect})
    lists = {name: x for name, x in varying(inputs).items() if name in ("effect", "schools")}
    if not lists:
        raise DataError("A curve needs a list of effects or of schools.")
    return power_plot(power(**inputs), max(lists, key=lambda name: len(lists[name])), ax)


def _scalar_scores(plan: dict[str, Any]) -> dict[str, Any]:
    """A list of numbers here is the user's scores, and not a list of plans."""
    listed = varying({"scores": plan.get("scores")}).get("scores", [])
    if not all(isinstance(name, str) for name in listed):
        raise DataError("For your own scores, pass design_effect=design_effect(scores, cutoff).")
    return plan | ({"scores": listed} if listed else {})


def _critical(df: float, alpha: float, tails: int) -> float:
    check_share("alpha", alpha)
    if isinstance(tails, bool) or tails not in (1, 2):
        raise DataError(f"tails must be 1 or 2, not {tails!r}.")
    return float(stats.t.isf(alpha / tails, df))


def _multiplier(df: float, power: float, alpha: float, tails: int) -> float:
    if df != math.inf:
        check_range("df", df, 1)
    check_share("power", power)
    factor = _critical(df, alpha, tails) + float(stats.t.ppf(power, df))
    if factor <= 0:
        raise DataError(f"power ({power:g}) must be above the test's level, alpha ({alpha:g}).")
    return factor


def _se(plan: Plan, schools: int) -> float:
    check_count("schools", schools, 1)
    if plan.df(schools) < 1:
        raise DataError(
            f"schools={schools} leaves no degrees of freedom in Design {plan.design}; "
            f"it needs at least {_least(lambda n: plan.df(n) >= 1)}."
        )
    return math.sqrt(plan.unit_variance() / schools)


def _mde(schools: int, power: float, **inputs: Any) -> float:
    plan = read_plan(inputs)
    return _se(plan, schools) * _multiplier(plan.df(schools), power, plan.alpha, plan.tails)


def _power(effect: float, schools: int, **inputs: Any) -> float:
    check_range("effect", effect, -math.inf)
    plan = read_plan(inputs)
    signal, df = abs(effect) / _se(plan, schools), plan.df(schools)
    return float(stats.t.cdf(signal - _critical(df, plan.alpha, plan.tails), df))


def _schools(mde: float, power: float, rule: str, **inputs: Any) -> float:
    check_choice("rule", rule, ["safe", "paper", "unrounded"])
    check_range("mde", mde, 0)
    plan = read_plan(inputs)
    factor = _multiplier(math.inf, power, plan.alpha, plan.tails)
    variance = plan.unit_variance(None if rule == "safe" else 2)
    if factor**2 * variance > mde**2 * _MOST_SCHOOLS / 2:
        raise DataError(f"mde={mde:g} is too small for any number of schools to detect.")
    if rule != "safe":
        schools = round(factor, 3) ** 2 * variance / mde**2
        return schools if rule == "unrounded" else max(1, math.floor(schools + 0.5))

    def is_enough(n: int) -> bool:
        df = plan.df(n)
        return (
            df >= 1 and _multiplier(df, power, plan.alpha, plan.tails) ** 2 * variance <= n * mde**2
        )

    return _least(is_enough)


def _least(is_enough: Any) -> int:
    return 1 + bisect_left(range(1, _MOST_SCHOOLS), True, key=is_enough)


@style.any_script
def power_plot(table: pd.DataFrame, x: str, ax: Axes | None) -> Figure:
    """A line for each combination of the table's other inputs."""
    figure, ax = style.canvas(ax)
    others = [name for name in table if name not in (x, "power")]
    groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
    colours, dashes = cycle([BLUE, ORANGE, GREEN, PINK, "black"]), cycle(["-", "--", "-.", ":"])
    for (values, rows), colour, dash in zip(groups, colours, dashes, strict=False):
        label = ", ".join(f"{name} = {value}" for name, value in zip(others, values, strict=True))
        rows = rows.sort_values(x)
        ax.plot(rows[x], rows["power"], color=colour, linestyle=dash, label=literal(label))
    ax.axhline(0.8, color=GREY, linewidth=0.6)
    ax.set(xlabel=_LABELS[x], ylabel="Power", ylim=(0, 1.01))
    if others:
        ax.legend(frameon=False)
    return figure
