"""What a latent RD's estimands need of the data. It holds no person's answers or outcome."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.latent.estimands import Assignment
from bayes_mrdd.storage.registry import stored


@stored("latent_outline")
@dataclass(frozen=True)
class Outline:
    """The design, and how the scores are spread.

    Attributes
    ----------
    scores, counts
        Where the effect's curve is drawn, and how many people (in HRD, sites) are nearest each.
    span
        The lowest and the highest score.
    """

    items: tuple[str, ...]
    covariates: tuple[str, ...]
    parameter_names: list[str]
    assignment: Assignment
    scores: np.ndarray
    counts: np.ndarray
    span: tuple[float, float]

    @property
    def hierarchical(self) -> bool:
        return self.assignment.site_sizes is not None

    @property
    def score_effect(self) -> bool:
        return "score_effect" in self.parameter_names

    def is_observed(self, scores: np.ndarray) -> np.ndarray:
        if self.hierarchical:
            return (scores >= self.span[0]) & (scores <= self.span[1])
        return np.isin(scores, self.scores[self.counts > 0])
