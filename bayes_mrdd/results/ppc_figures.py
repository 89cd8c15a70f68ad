"""Figures of posterior predictive checks: the data beside data sets that the fitted model makes."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mrdd.results import style
from bayes_mrdd.results.style import BLUE, GREEN, GREY, ORANGE, Axes, Figure, literal
from bayes_mrdd.support.lazy import plt, xr
from bayes_mrdd.support.quiet import without_warnings

_BINS_A_SIDE, _MOST_LABELS, _CURVES = 8, 60, 40


class Side(IntEnum):
    """Where a row stands in the assignment. A comparison group took no part in it."""

    CONTROL, TREATED, COMPARISON = range(3)


class Replicated(NamedTuple):
    """`values` is (1 + replicates, rows), with the real data first. `label` names them."""

    values: np.ndarray
    label: str

    def by_group(self, codes: np.ndarray, statistic: str) -> pd.DataFrame:
        """(groups, 1 + replicates)."""
        return pd.DataFrame(self.values.T).groupby(codes).agg(statistic)

    def centred_in(self, codes: np.ndarray) -> "Replicated":
        means = pd.DataFrame(self.values.T).groupby(codes).transform("mean")
        return self._replace(values=self.values - means.to_numpy().T)

    @property
    def two_valued(self) -> bool:
        return len(np.unique(self.values[0])) <= 2


@style.any_script
def distributions_plot(data: Replicated, groups: pd.Series) -> Figure:
    """By ArviZ, with a panel for each of the rows' `groups`."""
    import arviz_plots

    parts = {name: data.values[:, own] for name, own in groups.groupby(groups).indices.items()}
    observed = {f"y{k}": (f"row{k}", 1.0 * x[0]) for k, x in enumerate(parts.values())}
    made = {
        f"y{k}": (("chain", "draw", f"row{k}"), 1.0 * x[None, 1 : 1 + _CURVES])
        for k, x in enumerate(parts.values())
    }
    tree = {"observed_data": xr.Dataset(observed), "posterior_predictive": xr.Dataset(made)}
    size = {"figsize": (3 + 3.5 * min(len(parts), 3), 3.6 * -(-len(parts) // 3))}
    with without_warnings():
        drawn = arviz_plots.plot_ppc_dist(
            xr.DataTree.from_dict(tree),
            kind="ecdf",
            num_samples=min(_CURVES, len(data.values) - 1),
            backend="matplotlib",
            col_wrap=3,
            visuals={"predictive_dist": {"color": BLUE}, "observed_dist": {"color": "black"}},
            figure_kwargs=size | {"layout": "constrained"},
        )
    figure = drawn.viz["figure"].item()
    for ax, name in zip(figure.axes, parts, strict=False):
        style.canvas(ax)
        ax.set(title=literal(name), xlabel=literal(data.label))
    figure.axes[0].set_ylabel("Share of rows at or below")
    keys = [plt.Line2D([], [], color=colour) for colour in ("black", BLUE)]
    figure.axes[0].legend(keys, ["The data", "Replicated data"], frameon=False, loc="lower right")
    return figure


@style.any_script
def shares_plot(data: Replicated, groups: pd.Series, level: float) -> Figure:
    """An outcome with two values is described by its mean."""
    figure, ax = style.canvas(None, height=3.5)
    means = data.by_group(groups.to_numpy(), "mean")
    _against_replicates(ax, np.arange(len(means)), means, level)
    ax.set_xticks(range(len(means)), map(literal, means.index))
    ax.set(xlim=(-0.7, len(means) - 0.3), ylabel=f"Mean of {literal(data.label)}")
    return _legend(figure, level)


@style.any_script
def sites_plot(
    data: Replicated, site: np.ndarray, labels: pd.Index, side: np.ndarray | None, level: float
) -> Figure:
    """Each panel has the sites in order of the statistic that it shows."""
    panels = {f"Mean of {data.label}": data.by_group(site, "mean")}
    if not data.two_valued and len(site) > len(labels):
        # A large effect would hide differences in noise.
        within = data if side is None else data.centred_in(len(Side) * site + side)
        panels["SD" if side is None else "SD within arms"] = within.by_group(site, "std")
    if side is not None:
        treated, control = (
            Replicated(data.values[:, own], "").by_group(site[own], "mean")
            for own in (side == Side.TREATED, side == Side.CONTROL)
        )
        panels["Treated minus control"] = treated - control
    panels = {name: table.dropna() for name, table in panels.items() if table[0].notna().any()}

    def draw(ax: Axes, table: pd.DataFrame) -> None:
        table = table.sort_values(0)
        _against_replicates(ax, np.arange(len(table)), table, level)
        named = labels[table.index] if len(table) <= _MOST_LABELS else []
        ax.set_xticks(range(len(named)), map(literal, named), rotation=90, fontsize=7)

    return _legend(_stacked(panels, draw, "Sites, in order of the observed value"), level)


@style.any_script
def scores_plot(
    data: Replicated, score: np.ndarray, side: np.ndarray, score_label: str, level: float
) -> Figure:
    """In bins that hold about as many rows each, and one `Side`."""
    bins = np.zeros(len(score), int)
    for k in np.unique(side):
        own = side == k
        edges = np.quantile(score[own], np.arange(1, _BINS_A_SIDE) / _BINS_A_SIDE)
        bins[own] = k * _BINS_A_SIDE + np.searchsorted(edges, score[own])
    panels = {f"Mean of {data.label}": data.by_group(bins, "mean")}
    # On the scale of the means, a misfit is too small to see.
    (means,) = panels.values()
    panels["Mean minus the replicates' mean"] = means.sub(means.iloc[:, 1:].mean(axis=1), axis=0)
    panels |= {} if data.two_valued else {"SD": data.by_group(bins, "std").dropna()}
    centres = pd.Series(score).groupby(bins).mean()

    def draw(ax: Axes, table: pd.DataFrame) -> None:
        colours = np.where(table.index // _BINS_A_SIDE == Side.COMPARISON, GREEN, GREY)
        _against_replicates(ax, centres[table.index].to_numpy(), table, level, colours)
        ax.axvline(0, color="black", linewidth=0.8, linestyle=":")

    figure = _stacked(panels, draw, f"{literal(score_label)} minus the cutoff")
    return _legend(figure, level, with_comparison=Side.COMPARISON in side)


def _stacked(
    panels: dict[str, pd.DataFrame], draw: Callable[[Axes, Any], None], x_label: str
) -> Figure:
    size = 8, 1 + 2.3 * len(panels)
    figure, grid = plt.subplots(len(panels), figsize=size, layout="constrained", squeeze=False)
    for ax, (name, table) in zip(grid.flat, panels.items(), strict=True):
        draw(style.canvas(ax)[1], table)
        ax.set_title(literal(name), loc="left", size=10)
    ax.set_xlabel(x_label)
    return figure


def _against_replicates(
    ax: Axes, x: np.ndarray, table: pd.DataFrame, level: float, colours: Any = GREY
) -> None:
    observed, tails = table[0].to_numpy(), [(1 - level) / 2, (1 + level) / 2]
    low, high = np.quantile(table.iloc[:, 1:], tails, axis=1)
    outside, size = (observed < low) | (observed > high), 5 if len(x) <= _MOST_LABELS else 2.5
    ax.vlines(x, low, high, color=colours, alpha=0.45, linewidth=min(7, 300 / len(x)))
    ax.plot(x[~outside], observed[~outside], "o", color="black", markersize=0.7 * size)
    ax.plot(x[outside], observed[outside], "D", color=ORANGE, markersize=size)
    ax.set_title(f"{outside.sum()} of {len(x)} outside", loc="right", size=9)


def _legend(figure: Figure, level: float, with_comparison: bool = False) -> Figure:
    band = f"The range of {100 * level:g}% of replicates"
    keys: dict[str, dict[str, Any]] = {
        band: {"color": GREY, "alpha": 0.45, "linewidth": 7},
        "The data": {"color": "black", "marker": "o", "linewidth": 0, "markersize": 4},
        "The data, outside it": {"color": ORANGE, "marker": "D", "linewidth": 0, "markersize": 5},
    }
    if with_comparison:
        keys["Comparison group"] = keys[band] | {"color": GREEN}
    lines = [plt.Line2D([], [], **look) for look in keys.values()]
    figure.legend(lines, keys, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure
