"""The Metropolis step of MH-RM, and the sums that its Newton step needs."""

import math

import numpy as np

from bayes_mrdd.support.compiling import compiled

# Proposals are Student-t, so that their tails are heavier than the target's.
PROPOSAL_DF = 8


@compiled
def _answers(responses: np.ndarray, a: np.ndarray, d: np.ndarray, t: float, p: np.ndarray) -> float:
    """One person's log likelihood at ability t. Their P(right) goes to `p`."""
    total, product = 0.0, 1.0
    for k in range(len(a)):
        logit = a[k] * t + d[k]
        odds = math.exp(-abs(logit))
        p[k] = (1.0 if logit > 0 else odds) / (1.0 + odds)
        if responses[k] >= 0:
            total += responses[k] * logit - max(logit, 0.0)
            product *= 1.0 + odds
    return total - math.log(product)


@compiled
def sweep(
    ability: np.ndarray,
    responses: np.ndarray,
    items: np.ndarray,
    prior: np.ndarray,
    proposal: np.ndarray,
    noise: np.ndarray,
    block: np.ndarray,
    score: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Update every `ability` in place by an independence Metropolis step.

    `items` holds a and d; `prior` and `proposal` a mean and a precision for each person; `noise` a
    Student-t and a standard exponential variate. The complete-data score in a and d is added to
    the person's `block` of `score`, which is (blocks, 2, items).

    Returns the information (items, 2, 2) and the number of proposals accepted.
    """
    a, d = items[0], items[1]
    information, accepted = np.zeros((len(a), 2, 2)), 0
    old_p, new_p = np.empty(len(a)), np.empty(len(a))
    for i in range(len(ability)):
        old, new = ability[i], proposal[0, i] + noise[0, i] / math.sqrt(proposal[1, i])
        gain = _answers(responses[i], a, d, new, new_p) - _answers(responses[i], a, d, old, old_p)
        gain -= 0.5 * prior[1, i] * ((new - prior[0, i]) ** 2 - (old - prior[0, i]) ** 2)
        old_square = proposal[1, i] * (old - proposal[0, i]) ** 2
        ratio = (PROPOSAL_DF + noise[0, i] ** 2) / (PROPOSAL_DF + old_square)
        moved = gain + (PROPOSAL_DF + 1) / 2 * math.log(ratio) > -noise[1, i]
        t = ability[i] = new if moved else old
        accepted += moved
        for k in range(len(a)):
            if responses[i, k] >= 0:
                p = new_p[k] if moved else old_p[k]
                score[block[i], 0, k] += (responses[i, k] - p) * t
                score[block[i], 1, k] += responses[i, k] - p
                information[k, 0, 0] += p * (1 - p) * t * t
                information[k, 0, 1] += p * (1 - p) * t
                information[k, 1, 1] += p * (1 - p)
    for k in range(len(a)):
        information[k, 1, 0] = information[k, 0, 1]
    return information, accepted


@compiled
def site_grams(columns: np.ndarray, site: np.ndarray, n_sites: int) -> np.ndarray:
    """(sites, columns, columns): uncentred cross-products of a (rows, columns) matrix."""
    grams = np.zeros((n_sites, columns.shape[1], columns.shape[1]))
    for i in range(len(columns)):
        for a in range(columns.shape[1]):
            for b in range(columns.shape[1]):
                grams[site[i], a, b] += columns[i, a] * columns[i, b]
    return grams
