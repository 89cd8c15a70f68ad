"""The look that the figures share."""

from typing import cast

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which people with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#8A8A8A"


def canvas(ax: Axes | None, width: float = 7, height: float = 4.5) -> tuple[Figure, Axes]:
    if ax is None:
        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return cast(Figure, ax.figure.figure), ax


def literal(text: object) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def effect_label(outcome: str | None) -> str:
    return f"effect on {literal(outcome)}" if outcome else "effect"
