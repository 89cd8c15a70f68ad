"""Everyone who was assigned, with an outcome or without."""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.sites import Sites


@dataclass(frozen=True)
class Roster:
    """`outcome` is NaN in a row that lacks any value which the analysis needs.

    `x` is the score less the cutoff, or zero in a trial. A missing label has the code -1.
    """

    outcome: np.ndarray
    x: np.ndarray
    treated: np.ndarray
    blocks: Sites
    clusters: Sites | None

    @property
    def lost(self) -> np.ndarray:
        return np.isnan(self.outcome)

    def take(self, rows: np.ndarray) -> "Roster":
        blocks = Sites(self.blocks.codes[rows], self.blocks.labels)
        clusters = self.clusters and Sites(self.clusters.codes[rows], self.clusters.labels)
        return Roster(self.outcome[rows], self.x[rows], self.treated[rows], blocks, clusters)

    def outcome_sd(self) -> float:
        return float(sd_within_arms(self.outcome[~self.lost], self.treated[~self.lost]))


def sd_within_arms(values: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Of each column, pooled over the two arms."""
    squares = sum(values[arm].var(axis=0) * arm.sum() for arm in (treated, ~treated))
    return np.sqrt(squares / (len(values) - 2))
