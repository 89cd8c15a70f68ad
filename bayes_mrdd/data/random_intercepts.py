"""A trial's regression with random intercepts in place of fixed ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mrdd.data.arms import ArmProducts, without_intercepts
from bayes_mrdd.data.regression import SiteRegression

COEFFICIENT_DIMS: dict[str, tuple[str, ...]] = {
    "effect": (),
    "intercept": (),
    "covariate_slope": ("covariate",),
    "moderator_effect": ("moderator",),
    "moderator_slope": ("moderator",),
}


@dataclass(frozen=True)
class RandomIntercepts:
    """Each block has a random intercept and, with `random_effect`, a random effect.

    The intercept is that of the control arm, measured from the outcome's mean. Moderators get a
    slope of their own in it, so that their `moderator_effect` is not confounded with that.
    """

    regression: SiteRegression
    arms: ArmProducts
    random_effect: bool

    @property
    def n_random(self) -> int:
        return 1 + self.random_effect

    @cached_property
    def products(self) -> ArmProducts:
        by_block = self.regression.moderators.values[self.arms.group]
        return without_intercepts(self.arms, int(self.random_effect), by_block)

    @property
    def positions(self) -> dict[str, slice]:
        """Each coefficient's place among the columns of `products`, the random ones first."""
        n_moderators = len(self.regression.moderators.names)
        names = ["effect", "intercept"] if self.random_effect else ["intercept", "effect"]
        sizes = dict.fromkeys(names, 1) | {
            "covariate_slope": len(self.regression.covariates),
            "moderator_effect": n_moderators,
            "moderator_slope": n_moderators,
        }
        ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))
        return {name: slice(ends[name] - n, ends[name]) for name, n in sizes.items() if n}

    @property
    def effect_columns(self) -> list[int]:
        """Where the mean effect and the moderators' effects stand among the coefficients."""
        places = [at for name, at in self.positions.items() if name.endswith("effect")]
        return [column for at in places for column in range(at.start, at.stop)]

    def effect_design(self) -> np.ndarray:
        """(sites, coefficients): times the coefficients, each site's expected effect."""
        regression = self.regression
        design = np.zeros((len(regression.sites), self.products.within.shape[2] - 1))
        design[:, self.effect_columns] = regression.effect_design()[:, regression.effect_columns]
        return design

    def intercept_spread(self) -> float:
        """The SD of the blocks' mean outcomes under control."""
        return float(self.arms.means[0, :, -1].std())
