"""Site effects that may be skewed or heavy-tailed, and go with precision.

`sinh_arcsinh.py` has the formula. `effect` and `effect_sd` remain the mean and the SD of all sites.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
    """`log_se` is as in `sinh_arcsinh.py`. With several arms, each has a shape."""

    log_se: np.ndarray
    dims: tuple[str, ...] = ()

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
        (effect,) = regression.terms.only("effect")
        return replace(cls.of(se, regression.moderators.design), dims=effect.dims)

    def add_to(self, form: Form, priors: Mapping[str, Prior]) -> None:
        for name, sd in _PRIOR_SDS.items():
            form.add(name, priors[name], unit=sd / 2, dims=self.dims)
        form.add(MEAN_SE, STANDARD, unit=1.0, dims=self.dims)
        form.derived.pop("share_negative", None)

    def departures(self, values: Any, normals: Any) -> Any:
        """Of the study's sites, in cross-site SDs. `values` are draws, or a PyMC model."""
        shape = _Shape(values, self.log_se)
        error = values[MEAN_SE][..., None] * self.log_se[2]
        return shape.slope * (self.log_se[0] + error) + shape.spread * shape.standard(normals)

    def in_pymc(self, normals: Any) -> Any:
        """The `departures`, in the explicit model in context."""
        pm.Normal(MEAN_SE, dims=self.dims or None)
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
        shape, effect, log_se = _Shape(draws, self.log_se), draws["effect"], self.log_se[0]
        like = rng.integers(len(log_se), size=(*effect.shape, 1))
        own = shape.standard(rng.standard_normal(like.shape))
        new = shape.slope * log_se[like] + np.take_along_axis(shape.spread, like, -1) * own
        found = {
            "new_site_effect": effect + draws["effect_sd"] * new[..., 0],
            "share_negative": self._share_negative(draws, shape),
        }
        if log_se.std() > 1e-6:
            found["effect_se_correlation"] = shape.slope[..., 0] * log_se.std()
        return {name: (self.dims, x) for name, x in found.items()}

    def correlations(self, draws: Values, factor: np.ndarray) -> np.ndarray:
        """Of each two arms' effects, from the Cholesky `factor` of their normals' (Mehler 1866)."""
        shape, (a, b) = _Shape(draws, self.log_se), np.tril_indices(factor.shape[-1], -1)
        z, orders = np.linspace(-8, 8, 161), np.arange(1, 13)
        hermite = special.eval_hermitenorm(orders, z[:, None]) / np.sqrt(special.factorial(orders))
        terms = shape.standard(z) * special.softmax(-(z**2) / 2) @ hermite
        normal = (factor @ factor.mT)[:, a, b, None]
        own = (terms[:, a] * terms[:, b] * normal**orders).sum(axis=-1)
        by_precision = (shape.slope[:, a] * shape.slope[:, b])[..., 0] * self.log_se[0].var()
        return by_precision + own * (shape.spread[:, a] * shape.spread[:, b]).mean(axis=-1)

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
