"""Maximum marginal likelihood by the Metropolis-Hastings Robbins-Monro algorithm (Cai 2010)."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayes_mrdd.designs.latent.abilities import Pilot
from bayes_mrdd.designs.latent.parameters import Parameters, State
from bayes_mrdd.designs.latent.reference.complete_data import CompleteData
from bayes_mrdd.designs.latent.reference.structure import Structure
from bayes_mrdd.sampling.settings import random_stream
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.errors import check_count
from bayes_mrdd.support.progress import Progress

MAX_CYCLES = 600
# The Monte Carlo error at which to stop, in standard errors.
MAX_ERROR = 0.04
_BURN_IN, _AVERAGING = 150, 100
# The last stage: imputations in a cycle, and the fewest cycles.
_BATCH, _MIN_CYCLES = 50, 20
# The least share of the complete-data information that can be told from none.
_MIN_OBSERVED = 0.002
# The delta method's step, in standard errors.
NUDGE = 0.02


@saved("convergence")
class Convergence(NamedTuple):
    """How an MH-RM run ended.

    `monte_carlo_error` is the largest among the parameters, as a share of the standard error.
    `identified` is False if the observed information is singular, so that there are no SEs.
    """

    converged: bool
    identified: bool
    imputations: int
    monte_carlo_error: float
    acceptance_rate: float


@saved("marginal_fit")
@dataclass(frozen=True)
class MarginalFit:
    """The estimate, and draws of the sites' values given it.

    Attributes
    ----------
    nudged
        The estimate moved each way along each axis of its sampling covariance.
    site_effect_se
        Allows for the error in the parameters too.
    """

    parameters: Parameters
    nudged: list[tuple[Parameters, Parameters]]
    states: list[State]
    site_effect: np.ndarray
    site_effect_se: np.ndarray
    convergence: Convergence

    def delta_method(self, function: Callable[[Parameters], Any]) -> tuple[np.ndarray, np.ndarray]:
        """A function's estimate and standard error."""
        value = np.atleast_1d(function(self.parameters)).astype(float)
        if not self.convergence.identified:
            return value, np.full(len(value), np.nan)
        slopes = [np.atleast_1d(function(up)) - function(down) for up, down in self.nudged]
        return value, np.linalg.norm(slopes, axis=0) / (2 * NUDGE)


def fit_mhrm(
    responses: np.ndarray,
    structure: Structure,
    pilot: Pilot,
    seed: int,
    max_cycles: int,
    progress: bool,
    max_error: float = MAX_ERROR,
) -> MarginalFit:
    check_count("seed", seed, 0)
    check_count("max_cycles", max_cycles, 2)
    report = Progress(progress)
    data = CompleteData(responses, structure, pilot, random_stream(seed))
    report("MH-RM: burning in.")
    estimate = _unit_gain_stages(data)
    louis, scores = _Louis(data), []
    steps: deque[float] = deque(maxlen=3)
    for cycle in range(1, max_cycles + 1):
        scores.append(louis.impute(estimate))
        basis, root, observed = louis.solve(estimate)
        newton = root @ root.T @ basis.T
        se = np.linalg.norm(root, axis=1)
        # The averaging stage counts for two cycles. No step leaves the quadratic's reach.
        step = newton @ scores[-1] / (cycle + 2)
        steps.append(np.abs(step / se).max())
        estimate = estimate + step / max(1, 2 * steps[-1])

        moves = np.array(scores) @ newton.T / se
        error = float(moves.std(axis=0).max() / np.sqrt(max(cycle - 1, 1)))
        drift = np.abs(moves[cycle // 2 :].mean(axis=0)).max()
        report(f"MH-RM: cycle {cycle}, Monte Carlo error {error:.3f} SE; it stops at {max_error}.")
        converged = max(error, *steps, drift / 3) < max_error
        if converged and cycle >= _MIN_CYCLES:
            break

    imputations = _BURN_IN + _AVERAGING + louis.count
    identified = observed > _MIN_OBSERVED
    ending = Convergence(bool(converged), identified, imputations, error, data.acceptance)
    site_effect, site_effect_se = louis.site_effects(estimate, (basis @ root).T)
    axes = NUDGE * root.T
    return MarginalFit(
        parameters=data.parameters(estimate),
        nudged=[(data.parameters(estimate + h), data.parameters(estimate - h)) for h in axes],
        states=list(louis.states),
        site_effect=site_effect,
        site_effect_se=site_effect_se if ending.identified else np.nan * site_effect_se,
        convergence=ending,
    )


def _unit_gain_stages(data: CompleteData) -> np.ndarray:
    """Burn in while tuning the proposals, and then average the iterates."""
    estimate, path, usual = data.start, [], data.ability.copy()
    for cycle in range(_BURN_IN + _AVERAGING):
        score = data.impute(estimate)[0].sum(axis=0)
        usual += 0.1 * (data.ability - usual)
        if cycle % 25 == 0 or cycle in (3, 6, 12):
            inverse = np.linalg.inv(_positive(data.information(estimate)))
            if 0 < cycle < _BURN_IN:
                data.tune(estimate, usual)
        step = data.reduction(estimate) @ inverse @ score
        limits = np.full(len(step), 0.3)
        limits[len(step) + 2 - data.structure.size :] = 0.05
        estimate = estimate + step / max(1, np.abs(step / limits).max())
        path.append(estimate)
    return np.mean(path[_BURN_IN:], axis=0)


def _positive(information: np.ndarray) -> np.ndarray:
    """Away from the maximum, the likelihood of a variance need not be concave."""
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.maximum(np.abs(values), 0.5)) @ vectors.T


class _Louis:
    """Running sums for Louis's (1982) identity: observed = complete information - Var(score).

    The blocks are independent, so the variance is summed block by block, with far less noise.
    """

    def __init__(self, data: CompleteData) -> None:
        self._data, self.count = data, 0
        self.states: deque[State] = deque(maxlen=200)
        size, n_blocks = len(data.start) + 2, len(data.structure.n)
        self._complete, self._squares = np.zeros((size, size)), np.zeros((size, size))
        self._scores, self._effects = np.zeros((n_blocks, size)), np.zeros((2, n_blocks))
        self._ability = np.zeros(len(data.ability))

    def impute(self, estimate: np.ndarray) -> np.ndarray:
        """Add a batch of imputations, and return its mean score."""
        before = self._scores.sum(axis=0)
        for i in range(_BATCH):
            score, state = self._data.impute(estimate)
            self._scores += score
            self._squares += score.T @ score
            self._effects += [state.site_effect, state.site_effect**2]
            self._ability += self._data.ability
            if i % 5 == 0:
                self.states.append(state)
        self._complete += _BATCH * self._data.information(estimate)
        self.count += _BATCH
        return (self._scores.sum(axis=0) - before) / _BATCH

    def solve(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The reduced vector's expanded basis, a root of its covariance, and the least share of
        information that is observed."""
        complete, reduction = self._complete / self.count, self._data.reduction(estimate)
        lifted = np.linalg.solve(_positive(complete), reduction.T)
        metric = np.linalg.inv(reduction @ lifted)
        basis = lifted @ metric
        missing = (self._squares - self._scores.T @ self._scores / self.count) / (self.count - 1)
        shares, axes = linalg.eigh(basis.T @ (complete - missing) @ basis, metric)
        noise = np.sqrt(3 / (self.count * len(self._scores)))
        floored = np.maximum(np.abs(shares), max(noise, _MIN_OBSERVED))
        return basis, axes / np.sqrt(floored), float(shares[0])

    def site_effects(self, estimate: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        structure, (_, vector) = self._data.structure, self._data.split(estimate)
        sums, no_noise = structure.sums(self._ability / self.count), np.zeros((5, len(structure.n)))
        slopes = [
            structure.site_values(vector + h, sums, no_noise)[2]
            - structure.site_values(vector - h, sums, no_noise)[2]
            for h in NUDGE * axes[:, -len(vector) :]
        ]
        mean, square = self._effects / self.count
        return mean, np.sqrt(square - mean**2 + np.square(slopes).sum(axis=0) / (2 * NUDGE) ** 2)
