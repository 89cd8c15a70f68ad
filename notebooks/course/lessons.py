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

plt.rcParams.update({"figure.figsize": (7, 3.6), "figure.dpi": 150})
plt.rcParams.update({"figure.constrained_layout.use": True})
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
    """A PyMC model's variables, with arrows from those that they depend on.

    A frame, called a plate, holds the variables that are repeated, as for each site.
    """
    variables = [*model.free_RVs, *model.deterministics, *model.observed_RVs]
    parents = {x.name: _parents(x, variables) for x in variables}
    observed = [x.name for x in model.observed_RVs]
    nodes, sizes = _layout(model, parents, observed)
    _, ax = plt.subplots(figsize=(8, max(1.3 + 0.75 * nodes["y"].max(), 0.35 * len(nodes))))
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.55, nodes["y"].max() + 0.4))
    ax.axis("off")
    for plate, own in nodes[nodes["plate"] != ""].groupby("plate"):
        corner, height = (0, own["y"].min() - 0.45), np.ptp(own["y"]) + 0.8
        frame = {"fill": False, "color": BLUE}
        ax.add_patch(plt.Rectangle(corner, own["width"].max(), height, **frame))
        ax.text(0.01, corner[1] + 0.06, f"each {plate} ({sizes[plate]:,})", color=BLUE, size=8)
    boxes = {}
    for name, x, y in nodes[["x", "y"]].itertuples():
        box = {"boxstyle": "round,pad=0.4", "facecolor": "#D9D9D9" if name in observed else "white"}
        boxes[name] = ax.text(x, y, name, ha="center", va="center", size=8, bbox=box)
    ax.figure.draw_without_rendering()  # gives the boxes their sizes
    for name, box in boxes.items():
        for parent in parents[name]:
            ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": box.get_bbox_patch()}
            arrow = {"arrowstyle": "->", "color": GREY, "shrinkB": 12, **ends}
            arrow["connectionstyle"] = f"arc3,rad={_detour(ax, boxes, parent, name)}"
            ax.annotate(
                "", box.get_position(), boxes[parent].get_position(), arrowprops=arrow, zorder=1
            )


def _detour(ax, boxes, parent, child):
    """The least arc that passes behind no other variable, which would look like its parent."""
    start, end = (ax.transData.transform(boxes[x].get_position()) for x in (parent, child))
    others = [
        x.get_window_extent().padded(12) for k, x in boxes.items() if k not in (parent, child)
    ]
    t, (dx, dy) = np.linspace(0, 1, 100)[:, None], end - start

    def collisions(arc):
        path = start + t * (end - start) + 2 * t * (1 - t) * arc * np.array([dy, -dx])
        return sum(box.count_contains(path) for box in others)

    return min(sorted(np.arange(-8, 9) / 25, key=abs), key=collisions)


def _layout(model, parents, observed):
    """Plates are stacked, with the data lowest. What only the data depend on stands aside."""
    children = {name: [x for x in parents if name in parents[x]] for name in parents}

    def height(name):
        return max((1 + height(x) for x in children[name]), default=0)

    def plate(name):
        dims = set(model.named_vars_to_dims.get(name, ())) & {"site", "classroom", "item", "person"}
        return "row" if name in observed else min(dims, default="")

    nodes = pd.DataFrame([(plate(x), height(x)) for x in parents], parents, ["plate", "height"])
    sizes = {name: len(values) for name, values in model.coords.items()}
    sizes["row"] = len(model.rvs_to_values[model.observed_RVs[-1]].data)
    order = ["row", "classroom", "person", "item", "site", ""]
    only_data = np.array([set(children[x]) <= set(observed) for x in parents])
    aside = only_data & (nodes["plate"] == "") & (nodes["plate"].nunique() > 2)
    level = 100 * nodes["plate"].map(order.index) + nodes["height"] * (nodes["plate"] != "")
    nodes["y"] = level[~aside].rank(method="dense") - 1
    nodes["width"], nodes["x"] = 0.76 if aside.any() else 1.0, 0.89
    nodes.loc[aside, "y"] = np.linspace(nodes["y"].max(), 0, aside.sum(), endpoint=False)
    for _, own in nodes[~aside].groupby("y"):
        over_children = {name: nodes["x"][children[name]].mean() for name in own.index}
        names = sorted(own.index, key=over_children.get)
        widths = np.array([len(name) + 4 for name in names])
        nodes.loc[names, "x"] = own["width"].max() * (widths.cumsum() - widths / 2) / widths.sum()
    return nodes, sizes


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
    """The real outcomes (black) against some data sets that the priors predict."""
    real = tree["observed_data"][outcome].values
    made = tree["prior_predictive"][outcome].values.reshape(-1, len(real))[:sets]
    shares = np.linspace(0.005, 0.995, 199)
    lines = plt.plot(np.nanquantile(made, shares, axis=1), shares, color=BLUE, alpha=0.25, lw=1)
    lines[0].set_label("Predicted by the priors")
    plt.plot(np.nanquantile(real, shares), shares, color="black", label="The data")
    plt.gca().set(xlabel=outcome, ylabel="Share of rows below")
    plt.legend()


def trace(fit, *names):
    """Each chain's draws, in a colour of its own, as a density and in order."""
    size = {"figsize": (7.5, 1.7 * len(names))}
    arviz_plots.plot_trace_dist(fit.idata, var_names=list(names), compact=False, figure_kwargs=size)


def concerns(checks):
    """Print the checks that warn, and name those that pass."""
    table = checks.table
    for name, message in table.query("verdict == 'warn'")["message"].items():
        print(f"{name} warns: {message}\n")
    print("Passed:", ", ".join(table.query("verdict == 'pass'").index))
