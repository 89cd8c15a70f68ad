"""Impute abilities, and give the complete-data score and information of the latent model."""

import numpy as np
from scipy import linalg

from bayes_mrdd.designs.latent.abilities import Pilot
from bayes_mrdd.designs.latent.items import score_moments
from bayes_mrdd.designs.latent.parameters import Parameters, State
from bayes_mrdd.designs.latent.reference import imputation
from bayes_mrdd.designs.latent.reference.structure import Structure


class CompleteData:
    """A Markov chain over abilities.

    An expanded vector holds a, d and a structural vector. A reduced one lacks the structure's
    redundant mean and log SD.
    """

    def __init__(
        self, responses: np.ndarray, structure: Structure, pilot: Pilot, rng: np.random.Generator
    ) -> None:
        self.structure, self._responses, self._rng = structure, responses, rng
        self._items, self._tops = pilot.parameters, responses.max(axis=0).astype(np.int64)
        self._n_items, self._size = len(self._tops), len(self._tops) + self._tops.sum()
        self._redundant = [self._size, self._size + 1]
        self._anchor = np.stack([pilot.measure * pilot.precision, pilot.precision])
        rough, spread = pilot.parameters, (1 + pilot.precision) ** -0.5
        self.ability = rng.normal(pilot.reliability * pilot.measure, spread)
        self.sums = structure.sums(self.ability)
        start = np.concatenate([rough.discrimination, rough.easiness, structure.vector(rough)])
        self.start = np.delete(start, self._redundant)
        self.acceptance = 0.0

    def split(self, reduced: np.ndarray) -> tuple[Parameters, np.ndarray]:
        """The items, and the structural vector."""
        a, d, rest = np.split(reduced, [self._n_items, self._size])
        return Parameters(a, d, tops=self._items.tops), np.append([0.0, 0.0], rest)

    def parameters(self, reduced: np.ndarray) -> Parameters:
        return self.structure.parameters(*self.split(reduced))

    def tune(self, reduced: np.ndarray, at: np.ndarray) -> None:
        """Base each person's proposals on the normal approximation to their answers at `at`."""
        items, answered = self.split(reduced)[0], self._responses >= 0
        mean, variance = score_moments(a := items.discrimination, items.steps, at)
        precision = answered * variance @ a**2
        pull = answered * (self._responses - mean) @ a
        self._anchor = np.stack([precision * at + pull, precision])

    def impute(self, reduced: np.ndarray) -> tuple[np.ndarray, State]:
        """Take one step. Returns each block's expanded score, and the sites' values on the way."""
        structure, rng, n = self.structure, self._rng, len(self.ability)
        items, vector = self.split(reduced)
        sites = structure.site_values(vector, self.sums, rng.standard_normal((5, len(structure.n))))
        state = State(structure.parameters(items, vector), *sites)
        if structure.rows is None:
            prior = np.stack([state.site_ability[structure.block], np.ones(n)])
        else:
            prior = np.stack(structure.rows.ability_prior(state))
        precision = prior[1] + self._anchor[1]
        proposal = np.stack([(prior[0] * prior[1] + self._anchor[0]) / precision, precision])
        noise = np.stack([rng.standard_t(imputation.PROPOSAL_DF, n), rng.standard_exponential(n)])
        score = np.zeros((len(structure.n), self._size))
        self._item_information, accepted = imputation.sweep(
            self.ability,
            self._responses,
            reduced[: self._size],
            self._tops,
            prior,
            proposal,
            noise,
            structure.block,
            score,
        )
        self.acceptance = accepted / n
        self.sums = structure.sums(self.ability)
        return np.hstack([score, self._structural_score(vector)]), state

    def information(self, reduced: np.ndarray) -> np.ndarray:
        """Minus the expanded Hessian, at the last imputation."""
        _, vector = self.split(reduced)
        rows = [
            (self._structural_score(vector - h) - self._structural_score(vector + h)).sum(axis=0)
            for h in 1e-4 * np.eye(len(vector))
        ]
        items = self._item_information + np.triu(self._item_information, 1).T
        return linalg.block_diag(items, (np.array(rows) + np.transpose(rows)) / 4e-4)

    def reduction(self, reduced: np.ndarray) -> np.ndarray:
        """The Jacobian of the reduced vector in the expanded one."""
        a, vector = reduced[: self._n_items], self.split(reduced)[1]
        jacobian = np.eye(len(reduced) + 2)
        mean, log_sd = self._redundant
        jacobian[self._n_items : self._size, mean] = (of_point := np.repeat(a, self._tops))
        jacobian[:, log_sd] = np.concatenate([a, 0 * of_point, self.structure.rescaling(vector)])
        return np.delete(jacobian, self._redundant, axis=0)

    def _structural_score(self, vector: np.ndarray) -> np.ndarray:
        steps = 1e-5 * np.eye(len(vector))
        values = self.structure.log_likelihood(vector + np.vstack([steps, -steps]), self.sums)
        return (values[: len(vector)] - values[len(vector) :]).T / 2e-5
