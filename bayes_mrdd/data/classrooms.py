"""Clusters for simulated studies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.support.errors import DataError, check_choice, check_count, check_range


@dataclass(frozen=True)
class Classrooms:
    """A generator's `clusters`, `cluster_sd` and `assign`. A `group` is a row's site or block."""

    number: int
    sd: float
    assign: str

    def __post_init__(self) -> None:
        check_count("clusters", self.number, 0)
        check_range("cluster_sd", self.sd, 0)
        check_choice("assign", self.assign, ["people", "tracked", "clusters"])
        if self.number < 2 and (self.number or self.sd or self.assign != "people"):
            raise DataError("To simulate clusters, clusters= must be 2 or more.")

    def scores(self, score: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Where clusters are assigned, each takes the score of its first member."""
        if self.assign != "clusters":
            return score
        return score[np.searchsorted(group, group) + _rank(group) % self.number]

    def labels(self, group: np.ndarray, assigned: np.ndarray, by_score: bool) -> np.ndarray:
        """Clusters take the rows of a group, or of one of its arms, in turn."""
        if self.assign == "people" or (self.assign == "clusters" and by_score):
            return group * self.number + _rank(group) % max(self.number, 1)
        treated = min(max(round(assigned.mean() * self.number), 1), self.number - 1)
        turn = _rank(2 * group + assigned)
        own = np.where(assigned, turn % treated, treated + turn % (self.number - treated))
        return group * self.number + own

    def normals(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray | float:
        """One standard normal for each cluster, by row."""
        return rng.normal(size=labels.max(initial=0) + 1)[labels] if self.number else 0.0

    def column(self, labels: np.ndarray) -> dict[str, np.ndarray]:
        return {"cluster": labels} if self.number else {}


def _rank(group: np.ndarray) -> np.ndarray:
    return pd.Series(group).groupby(group).cumcount().to_numpy()
