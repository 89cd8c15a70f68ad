"""What every model of the data offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_mrdd.data.rows import Rows

# The dimensions of variables that belong to one part of the data.
LOCAL = {"site", "block", "cluster"}
# One draw of each of a model's variables.
Draw = Mapping[str, np.ndarray]
# Many draws of each, along the first axis.
Values = Mapping[str, np.ndarray]
# Each variable's dims and its draws, with chains and draws along the first axis.
Draws = dict[str, tuple[tuple[str, ...], np.ndarray]]


@dataclass(frozen=True)
class Law:
    """Independent rows: Student's t on `nu` degrees of freedom, or `binary` with this mean."""

    mean: np.ndarray
    scale: np.ndarray | float
    nu: float = math.inf
    binary: bool = False

    @classmethod
    def from_logits(cls, logits: np.ndarray) -> "Law":
        p = special.expit(np.clip(logits, -30, 30))
        return cls(p, np.sqrt(p * (1 - p)), binary=True)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        n = len(self.mean)
        if self.binary:
            return (rng.uniform(size=n) < self.mean).astype(int)
        noise = rng.standard_normal(n) if self.nu == math.inf else rng.standard_t(self.nu, n)
        return self.mean + self.scale * noise

    def log_density(self, values: np.ndarray) -> np.ndarray:
        if self.binary:
            return np.log(np.where(values == 1, self.mean, 1 - self.mean))
        if self.nu == math.inf:
            return stats.norm.logpdf(values, self.mean, self.scale)
        return stats.t.logpdf(values, self.nu, self.mean, self.scale)


@dataclass(frozen=True)
class Layout:
    """Where each row stands in the design. A trial has no `score`, which is less the cutoff."""

    site: np.ndarray
    block: np.ndarray
    treated: np.ndarray
    score: np.ndarray | None

    @classmethod
    def of(cls, rows: Rows) -> "Layout":
        score = rows.x if rows.terms.order else None
        return cls(rows.sites.codes, rows.blocks.codes, rows.treated, score)


class DataModel(ABC):
    """A model's likelihood, unit by unit.

    Attributes
    ----------
    observed
        The responses by name, the outcome last. Each has a unit along its first axis.
    unit
        "row", or "site" where the data are one estimate a site.
    layout
        Of the rows, if they have a fixed assignment.
    contrasts
        Whether intercepts are flat, so that a whole site is predicted only up to its level.
    exact
        The responses that have no noise.
    has_zeros
        Whether a zero outcome has a probability, beside the density of the others.
    given
        Any responses that it takes as given, and does not score.
    """

    observed: dict[str, np.ndarray]
    sites: pd.Index
    unit = "row"
    layout: Layout | None = None
    contrasts = False
    has_zeros = False
    given = ""
    exact: tuple[str, ...] = ()

    @abstractmethod
    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        """The draw, with the sites' variables drawn afresh from their population."""

    @abstractmethod
    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        """Each response's law, given the observed responses before it."""

    def simulate(self, draw: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: law.sample(rng) for name, law in self.laws(draw, rng).items()}

    def columns(self, draw: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Simulated responses as a study would read them."""
        return self.simulate(draw, rng)

    def with_estimands(self, draw: Draw) -> Draw:
        """The draw, with any quantities of the summary that follow from its parameters."""
        return draw

    def log_likelihood(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        laws = self.laws(draw, rng)
        return np.sum([law.log_density(self.observed[name]) for name, law in laws.items()], axis=0)

    def jumps(self, draw: Draw) -> dict[str, np.ndarray]:
        """Each site's effect of assignment on each response, in that response's units."""
        effects = draw["site_effect" if len(self.sites) > 1 else "effect"]
        return {next(reversed(self.observed)): np.atleast_1d(effects)}

    def lacks(self, check: str) -> str:
        """Why a predictive check cannot be run, or nothing if it can."""
        return ""


def partials(draw: Draw, name: str = "correlation") -> np.ndarray:
    """The partial correlations behind a matrix; none if the model has no such matrix."""
    return np.atleast_1d(2 * draw.get(f"{name}_raw", np.empty(0)) - 1)


def vector(draw: Draw, *names: str) -> np.ndarray:
    """The variables that the model has, end to end."""
    return np.concatenate([np.empty(0), *(np.ravel(draw[name]) for name in names if name in draw)])


def values_of(draws: Draws) -> Values:
    return {name: values for name, (_, values) in draws.items()}
