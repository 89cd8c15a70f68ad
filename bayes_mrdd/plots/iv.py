"""Site by site: what assignment does to take-up, and through it to the outcome."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mrdd.plots.fonts import any_script
from bayes_mrdd.plots.style import BLUE, GREY, ORANGE, canvas, literal, site_canvas
from bayes_mrdd.text import number


@any_script
def itt_plot(
    compliance: np.ndarray,
    compliance_se: np.ndarray,
    itt: np.ndarray,
    itt_se: np.ndarray,
    effect: pd.Series,
    level: float,
    takeup: str,
    outcome: str,
    net_of_others: bool,
    ax: Axes | None,
) -> Figure:
    figure, ax = canvas(ax)
    typical = np.nanmedian(itt_se) or 1.0
    area = 25 * np.clip(typical / np.maximum(itt_se, typical / 9), 0.3, 3) ** 2
    ax.scatter(compliance, itt, area, BLUE, alpha=0.6, linewidths=0, label="Site, ± 1 SE")
    # The points set the scale, and not a small site's long error bars.
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    faint = min(0.4, 15 / len(itt))
    ax.errorbar(
        compliance, itt, itt_se, compliance_se, "none", ecolor=GREY, lw=0.7, alpha=faint, zorder=0
    )

    x = np.array([ax.get_xlim()[0], 0, ax.get_xlim()[1]])
    slope = number(effect["estimate"], 10 * effect["se"])
    ax.plot(x, effect["estimate"] * x, color=ORANGE, label=f"Mean effect: slope {slope}")
    if np.isfinite(effect["upper"]):
        band = effect["lower"] * x, effect["upper"] * x
        label = f"{100 * level:g}% interval"
        ax.fill_between(x, *band, color=ORANGE, alpha=0.15, linewidth=0, label=label)
    for line in (ax.axhline, ax.axvline):
        line(0, color="black", linewidth=0.6, linestyle=":")
    net = "\nless what other take-up explains" if net_of_others else ""
    ax.set_xlabel(f"Compliance: the effect of assignment on {literal(takeup)}")
    ax.set_ylabel(f"ITT effect on {literal(outcome)}{net}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


@any_script
def takeup_by_arm_plot(
    control: np.ndarray, treated: np.ndarray, sites: pd.Index, takeup: str, ax: Axes | None
) -> Figure:
    order = np.argsort(treated - control, kind="stable")
    figure, ax, size = site_canvas(ax, sites[order], "compliance")
    y = np.arange(len(sites))
    ax.hlines(y, control[order], treated[order], color=GREY, linewidth=size / 5)
    ax.plot(control[order], y, "s", color=BLUE, markersize=size, label="Not assigned")
    ax.plot(treated[order], y, "o", color=ORANGE, markersize=size, label="Assigned")
    ax.set_xlabel(f"Mean {literal(takeup)}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure
