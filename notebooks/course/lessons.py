"""The few pictures that every lesson draws. Keep this file beside the notebooks."""

import sys
import warnings

import arviz_plots
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8A8A8A"
# A seed makes a fit repeatable. Progress bars would only clutter a stored notebook.
SEED = {"seed": 1, "progress": False}

plt.rcParams.update({"figure.figsize": (6.5, 3.4), "figure.constrained_layout.use": True})
plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
# Warnings stay on. They are shown without the line of code that raised them.
warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
warnings.filterwarnings("ignore", "PyTensor could not link")  # a matter of speed alone


def binned(data, x, y, cutoff, bins=12, ax=None):
    """The mean of y in equal-sized groups of rows, on each side of the cutoff."""
    ax = ax or plt.gca()
    for _, side in data.dropna(subset=[x, y]).groupby(data[x] > cutoff):
        means = side.groupby(pd.qcut(side[x], bins, labels=False))[[x, y]].mean()
        ax.plot(means[x], means[y], "o", color=BLUE, markersize=4)
    ax.axvline(cutoff, color=GREY, linestyle=":")
    ax.set(xlabel=x, ylabel=f"Mean of {y}")


def graph(model):
    """A PyMC model's variables, each with arrows from those that it depends on."""
    variables = [*model.free_RVs, *model.deterministics, *model.observed_RVs]
    parents = {x.name: _parents(x, variables) for x in variables}

    def height(name):
        return max((1 + height(x) for x in parents if name in parents[x]), default=0)

    rows = pd.Series(list(parents)).groupby(list(map(height, parents)))
    _, ax = plt.subplots(figsize=(7.5, len(rows)))
    observed, boxes = [x.name for x in model.observed_RVs], {}

    def over_children(name):
        below = [box.get_position()[0] for x, box in boxes.items() if name in parents[x]]
        return np.mean(below) if below else 0

    for y, names in rows:
        names = sorted(names, key=over_children)
        widths = np.array([len(name) + 4 for name in names])
        for name, x in zip(names, (widths.cumsum() - widths / 2) / widths.sum(), strict=True):
            colour = "#D9D9D9" if name in observed else "white"
            box = {"boxstyle": "round,pad=0.4", "facecolor": colour}
            boxes[name] = ax.text(x, y, name, ha="center", va="center", size=9, bbox=box)
    for name, box in boxes.items():
        for parent in parents[name]:
            ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": box.get_bbox_patch()}
            arrow = {"arrowstyle": "->", "color": GREY, "shrinkB": 14, **ends}
            ax.annotate(
                "", box.get_position(), boxes[parent].get_position(), arrowprops=arrow, zorder=1
            )
    ax.set(xlim=(0, 1), ylim=(-0.4, len(rows) - 0.6))
    ax.axis("off")


def _parents(variable, named):
    found, seen, pending = set(), set(), list(variable.owner.inputs)
    while pending:
        x = pending.pop()
        if x in named:
            found.add(x.name)
        elif x.owner and x not in seen:
            seen.add(x)
            pending += x.owner.inputs
    return sorted(found)


def spread_of(tree, outcome, sets=40):
    """The real outcomes (black) against some data sets that a prior or a posterior predicts."""
    group = next(name for name in tree.children if name.endswith("_predictive"))
    real = tree["observed_data"][outcome].values
    made = tree[group][outcome].values.reshape(-1, len(real))[:sets]
    shares = np.linspace(0.005, 0.995, 199)
    lines = plt.plot(np.nanquantile(made, shares, axis=1), shares, color=BLUE, alpha=0.25, lw=1)
    lines[0].set_label(f"Predicted by the {group.removesuffix('_predictive')}")
    plt.plot(np.nanquantile(real, shares), shares, color="black", label="The data")
    plt.gca().set(xlabel=outcome, ylabel="Share of rows below")
    plt.legend()


def trace(fit, *names):
    """Each chain's draws, as a density and in order."""
    size = {"figsize": (7.5, 1.7 * len(names))}
    arviz_plots.plot_trace_dist(fit.idata, var_names=list(names), figure_kwargs=size)


def concerns(checks):
    """Print the checks that warn, and name those that pass."""
    table = checks.table
    for name, message in table.query("verdict == 'warn'")["message"].items():
        print(f"{name} warns: {message}\n")
    print("Passed:", ", ".join(table.query("verdict == 'pass'").index))
