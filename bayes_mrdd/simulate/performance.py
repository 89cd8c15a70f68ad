"""How estimators did. The Monte Carlo errors follow Morris, White and Crowther (2019)."""

import math
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.results import style
from bayes_mrdd.results.style import BLUE, GREEN, GREY, ORANGE, PINK, Axes, Figure, literal
from bayes_mrdd.simulate.outcome import Outcome
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.errors import check_choice
from bayes_mrdd.support.text import count, number

_INDEX = ["quantity", "scenario", "estimator"]
_MEASURES = ("bias", "rmse", "coverage", "width")
_COUNTS = ["fits", "failed", "warned", "no_interval"]
_LABELS = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "width": "Mean interval width"}


@saved("simulation", state="versions")
class Simulation(Outcome):
    """The outcome of `run`.

    Attributes
    ----------
    replicates : pandas.DataFrame
        A row for each scenario, estimator, `seed` and quantity: its `truth`, `estimate`, `se`,
        `lower` and `upper`, and any `warnings`. The generator remakes a data set from its seed.
    failures : pandas.DataFrame
        A row for each fit that failed, with its `error`.
    level : float
        The intervals' probability.
    """

    def __init__(
        self,
        replicates: pd.DataFrame,
        failures: pd.DataFrame,
        level: float,
        settings: dict[str, Any],
    ) -> None:
        super().__init__(settings)
        self.replicates, self.failures, self.level = replicates, failures, level
        self.notes = _failure_notes(failures)

    def summary(self) -> pd.DataFrame:
        """A row for each quantity, scenario and estimator.

        Returns
        -------
        pandas.DataFrame
            The mean `truth`; `bias`, `rmse`, `coverage` and mean `width`, each followed by its
            Monte Carlo standard error, as in `bias_mcse`; and the counts of `fits` behind them, of
            those that `failed`, that `warned`, and that gave `no_interval`. A missing or empty
            interval counts as not covering.
        """
        groups = dict(iter(self.replicates.groupby(_INDEX, sort=False)))
        failed = self.failures.groupby(["scenario", "estimator"]).size()
        # An estimator that always failed in a scenario still has its rows.
        for quantity, _, estimator in list(groups):
            for scenario, other in failed.index:
                if other == estimator:
                    groups.setdefault((quantity, scenario, other), self.replicates[:0])
        order = [
            {label: i for i, label in enumerate(dict.fromkeys(labels))}
            for labels in zip(*groups, strict=True)
        ]
        labels = sorted(groups, key=lambda at: [o[x] for o, x in zip(order, at, strict=True)])
        rows = [_performance(groups[at], failed.get(at[1:], 0)) for at in labels]
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(labels, names=_INDEX))

    def plot(
        self,
        measure: str = "rmse",
        quantity: str | None = None,
        *,
        estimators: Iterable[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """One measure by scenario and estimator, with 95% Monte Carlo intervals.

        Parameters
        ----------
        measure
            "bias", "rmse", "coverage" or "width".
        quantity
            By default `effect_sd`, or the first quantity if there is none of that name.
        estimators
            Those to show; by default all.
        ax
            Axes to draw on.
        """
        table = self.summary()
        known = list(table.index.unique("quantity"))
        quantity = quantity or ("effect_sd" if "effect_sd" in known else known[0])
        check_choice("measure", measure, _MEASURES)
        check_choice("quantity", quantity, known)
        table = table.xs(quantity)
        if estimators is not None:
            chosen = [estimators] if isinstance(estimators, str) else list(estimators)
            for name in chosen:
                check_choice("An estimator", name, list(table.index.unique("estimator")))
            table = table[table.index.isin(chosen, level="estimator")]
        return performance_plot(table, measure, quantity, self.level, ax)

    def _heading(self) -> str:
        return f"Simulated data, {100 * self.level:g}% intervals; Monte Carlo errors in brackets."

    def _cells(self) -> pd.DataFrame:
        table = self.summary()
        cells = table[["truth"]].map("{:.4g}".format)
        for name in _MEASURES:
            cells[name] = list(map(_with_error, table[name], table[f"{name}_mcse"]))
        return cells.assign(**{name: table[name] for name in _COUNTS if table[name].any()})


def _performance(rows: pd.DataFrame, failed: int) -> dict[str, float]:
    error, width = rows["estimate"] - rows["truth"], (rows["upper"] - rows["lower"]).dropna()
    covered = rows["truth"].between(rows["lower"], rows["upper"])
    mse, mse_error = _mean(error**2)
    measures = {
        "bias": _mean(error),
        "rmse": (math.sqrt(mse), mse_error / (2 * math.sqrt(mse)) if mse else 0.0),
        "coverage": _mean(covered if len(width) else width),
        "width": _mean(width),
    }
    values = {"truth": rows["truth"].mean()}
    for name, (value, mcse) in measures.items():
        values |= {name: value, f"{name}_mcse": mcse}
    counts = len(rows), failed, (rows["warnings"] != "").sum(), len(rows) - len(width)
    return values | dict(zip(_COUNTS, map(int, counts), strict=True))


def _mean(values: pd.Series) -> tuple[float, float]:
    """With its standard error, which an unbounded interval leaves undefined."""
    with np.errstate(invalid="ignore"):
        return float(values.astype(float).mean()), float(values.astype(float).sem())


def _with_error(value: float, error: float) -> str:
    if not math.isfinite(error):
        return number(value)
    return f"{number(value, 10 * error)} ({number(error, 10 * error)})"


def _failure_notes(failures: pd.DataFrame) -> tuple[str, ...]:
    if not len(failures):
        return ()
    overall = (
        f"{count(len(failures), 'fit')} failed; see `failures`. The measures leave them out, "
        "which flatters an estimator that fails on the hardest data."
    )
    by_estimator = failures.groupby("estimator", sort=False)["error"]
    return overall, *(
        f"{name!r} failed {count(len(errors), 'time')}, most often with {errors.mode()[0]}"
        for name, errors in by_estimator
    )


@style.any_script
def performance_plot(
    table: pd.DataFrame, measure: str, quantity: str, level: float, ax: Axes | None
) -> Figure:
    """`table` has a row for each scenario and estimator."""
    scenarios, estimators = table.index.unique("scenario"), table.index.unique("estimator")
    figure, ax = style.canvas(ax, 7.5, 1.3 + len(scenarios) * (0.14 + 0.08 * len(estimators)))
    looks = zip(cycle([BLUE, ORANGE, GREEN, PINK, "black", GREY]), cycle("os^DvPX"))
    handles = []
    for i, (name, (colour, marker)) in enumerate(zip(estimators, looks, strict=False)):
        rows = table.xs(name, level="estimator").reindex(scenarios).replace(np.inf, np.nan)
        y = np.arange(len(scenarios)) + 0.7 * ((i + 0.5) / len(estimators) - 0.5)
        margin = 1.96 * rows[f"{measure}_mcse"]
        handles.append(ax.errorbar(rows[measure], y, xerr=margin, fmt=marker, color=colour, ms=4))
    for row in range(0, len(scenarios), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.1, linewidth=0)
    ax.axvline(level if measure == "coverage" else 0, color="black", linewidth=0.6, linestyle=":")
    ax.set_yticks(range(len(scenarios)), [literal(name) for name in scenarios])
    ax.set_ylim(len(scenarios) - 0.5, -0.5)
    ax.set_xlabel(f"{_LABELS[measure]} for {literal(quantity)}, with 95% Monte Carlo intervals")
    labels = [literal(name) for name in estimators]
    ax.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
