"""What a smooth RD says of the curve that it chose."""

import numpy as np

from bayes_mrdd.data.noise_profile import QUIETEST
from bayes_mrdd.data.trend import Trend
from bayes_mrdd.reference.roughness import ROUGHNESS
from bayes_mrdd.support.errors import Notes


def note_curve(trend: Trend, running: str, notes: Notes) -> None:
    assert trend.spline
    if trend.scale.is_logarithmic:
        notes.append(f"The curve is fitted on a logarithmic scale of {running!r}, which fits best.")
    if trend.scale.magnifies_cutoff:
        notes.append(
            "Curvature is greatest near the cutoff, so the spline is fitted on a scale that "
            "magnifies the scores there. The data can seldom rule out still sharper curvature, "
            "which would pass for an effect; see the check 'scale'."
        )
    if trend.spline.roughness > ROUGHNESS[-2]:
        notes.warn(
            "The outcome is as rough as the smooth curve allows, so the curve may not fit and the "
            "interval may be too narrow. Give order='smooth' with a bandwidth, to fit fewer scores."
        )
    if trend.spline.heap_sd:
        notes.append(
            "Rows that share a score depart from the curve together, by about "
            f"{trend.spline.heap_sd:.2g} residual SDs. The interval for the effect allows for that."
        )
    if trend.noise:
        sds = np.concatenate(trend.noise.sds).clip(QUIETEST)
        notes.append(
            f"The outcome's noise changes with the score, from {sds.min():.2g} to {sds.max():.2g} "
            "times that at the cutoff. Gaussian and Student-t models and the references weight "
            "the rows for that, and their sigma is the residual SD at the cutoff."
        )


def note_window(widths: tuple[float, float], reason: str, notes: Notes) -> None:
    sides = zip(widths, ("below", "above"), strict=True)
    stops = " and ".join(f"{width:.4g} {side}" for width, side in sides if width < np.inf)
    if stops:
        stops = f"{widths[0]:.4g} from" if widths[0] == widths[1] else stops
        notes.append(
            f"The curve stops {stops} the cutoff, and leaves out the rows beyond, {reason}. To "
            "keep them all, give order='smooth' and bandwidth=math.inf."
        )
