"""Site effects that may be skewed or heavy-tailed, and go with precision.

`sinh_arcsinh.py` has the formula. `effect` and `effect_sd` remain the mean and the SD of all sites.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_mrdd.data.regression import Regression
from bayes_mrdd.multilevel import sinh_arcsinh
from bayes_mrdd.multilevel.sinh_arcsinh import HALF_LINE, HALF_WEIGHTS
from bayes_mrdd.sampling.draws import Draw, Draws, Values, side_by_side
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.priors import STANDARD, Prior

_PRIOR_SDS = {
    "effect_skew": 0.6,
    "effect_tail": 0.35,
    "mean_se_slope": 1.0,
    "spread_se_slope": 0.6,
}
SHAPE_PRIORS = {x: Prior("Normal", {"mu": 0.0, "sigma": sd}) for x, sd in _PRIOR_SDS.items()}
# These sites' mean log SE is not that of all sites like them. This is the standardised difference.
MEAN_SE = "mean_se_raw"
# Times the median SE, and its inverse. One all but empty site must not decide the SD of all.
_WIDEST = 4.0


@dataclass(frozen=True)
class FlexibleEffects:
    """`log_se` is as in `sinh_arcsinh.py`."""

    log_se: np.ndarray

    @classmethod
    def of(cls, se: np.ndarray, design: np.ndarray) -> "FlexibleEffects":
        """The mean depends only on what the moderators' `design` leaves of the log SE."""
        logs = np.log((se / np.median(se)).clip(1 / _WIDEST, _WIDEST))
        left = logs - design @ np.linalg.lstsq(design, logs)[0]
        of_mean = np.full(len(se), left.std() / np.sqrt(len(se)))
        return cls(np.array([left, logs - logs.mean(), of_mean]))

    @classmethod
    def of_rows(cls, regression: Regression) -> "FlexibleEffects":
        """With SEs from the design alone. A site with one arm counts as the least precise."""
        squares = regression.squares("effect")
        se = np.maximum(squares, squares[regression.two_sided].min()) ** -0.5
        return cls.of(se, regression.moderators.design)

    def add_to(self, form: Form, priors: Mapping[str, Prior]) -> None:
        for name, sd in _PRIOR_SDS.items():
            form.add(name, priors[name], unit=sd / 2)
        form.add(MEAN_SE, STANDARD, unit=1.0)
        del form.derived["share_negative"]

    def departures(self, values: Any, normals: Any) -> Any:
        """Of the study's sites, in cross-site SDs. `values` is a draw or a PyMC model."""
        shape = _Shape(values, self.log_se)
        error = values[MEAN_SE] * self.log_se[2]
        return shape.slope * (self.log_se[0] + error) + shape.spread * shape.standard(normals)

    def in_pymc(self, normals: Any) -> Any:
        """The `departures`, in the explicit model in context."""
        pm.Normal(MEAN_SE)
        return self.departures(pm.modelcontext(None), normals)

    def draw(
        self, draws: Values, seen: np.ndarray, precision: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(draws, sites): the departures' posterior, given each site's likelihood."""
        uniforms = rng.random((*seen.shape, 2))
        return sinh_arcsinh.draw(_shapes(draws), self.log_se, seen, precision, uniforms)

    def log_likelihood(self, draws: Values, seen: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """(draws, sites), with the departures summed out."""
        each = zip(_shapes(draws), seen, precision, strict=True)
        return np.array([sinh_arcsinh.sum_out(x, self.log_se, *own)[0][0] for x, *own in each])

    def variation(self, draws: Values, rng: np.random.Generator) -> Draws:
        """The summary's rows. A new site's precision is that of any of the study's sites."""
        shape, effect, sd = _Shape(draws, self.log_se), draws["effect"], draws["effect_sd"]
        centre, n = shape.slope * self.log_se[0], len(effect)
        like = np.arange(n), rng.integers(self.log_se.shape[1], size=n)
        own = shape.standard(rng.standard_normal((n, 1)))[:, 0]
        found = {
            "new_site_effect": effect + sd * (centre[like] + shape.spread[like] * own),
            "share_negative": self._share_negative(draws, shape),
        }
        if (spread := self.log_se[0].std()) > 1e-6:
            found["effect_se_correlation"] = shape.slope[:, 0] * spread
        return {name: ((), x) for name, x in found.items()}

    def with_share(self, draw: Draw) -> Draw:
        return {**draw, "share_negative": self._share_negative(draw, _Shape(draw, self.log_se))}

    def _share_negative(self, draws: Values, shape: "_Shape") -> np.ndarray:
        zero = -(draws["effect"] / draws["effect_sd"])[..., None]
        normals = shape.normal((zero - shape.slope * self.log_se[0]) / shape.spread)
        return special.ndtr(normals).mean(axis=-1)


class _Shape:
    """Of one draw, of many, or of PyMC's variables. Each attribute has a last axis, for sites."""

    def __init__(self, values: Any, log_se: np.ndarray) -> None:
        self._skew, tail, slope, growth = (values[name][..., None] for name in _PRIOR_SDS)
        self._power = np.exp(tail)
        first, second = (
            (np.cosh(k * self._power * HALF_LINE) * HALF_WEIGHTS).sum(axis=-1, keepdims=True)
            for k in (1, 2)
        )
        self._mean = np.sinh(self._power * self._skew) * first
        self._sd = np.sqrt((np.cosh(2 * self._power * self._skew) * second - 1) / 2 - self._mean**2)
        spread = np.exp(growth * log_se[1])
        norm = np.sqrt(((slope * log_se[0]) ** 2 + spread**2).mean(axis=-1, keepdims=True))
        self.slope, self.spread = slope / norm, spread / norm

    def standard(self, normals: Any) -> Any:
        """Skewed, with a mean of 0 and an SD of 1."""
        return (np.sinh((np.arcsinh(normals) + self._skew) * self._power) - self._mean) / self._sd

    def normal(self, standard: np.ndarray) -> np.ndarray:
        return np.sinh(np.arcsinh(self._mean + self._sd * standard) / self._power - self._skew)


def _shapes(draws: Values) -> np.ndarray:
    return side_by_side(draws, *_PRIOR_SDS, MEAN_SE)
