"""The Metropolis step of MH-RM, and the sums that its Newton step needs."""

import math

import numpy as np

from bayes_mrdd.support.compiling import compiled, inner

# Proposals are Student-t, so that their tails are heavier than the target's.
PROPOSAL_DF = 8


@inner
def _answers(
    responses: np.ndarray, items: np.ndarray, tops: np.ndarray, t: float, gained: np.ndarray
) -> float:
    """One person's log likelihood at ability t. Their chance of each point goes to `gained`."""
    total, product, first, d = 0.0, 1.0, 0, items[len(tops) :]
    for k in range(len(tops)):
        logit, own, largest, odds = 0.0, 0.0, 0.0, 0.0
        for x in range(tops[k]):
            logit += items[k] * t + d[first + x]
            gained[first + x], largest = logit, max(largest, logit)
            own = logit if x < responses[k] else own
        for point in range(first + tops[k] - 1, first - 1, -1):
            odds += math.exp(gained[point] - largest) if gained[point] < largest else 1.0
            gained[point] = odds
        odds += math.exp(-largest) if largest else 1.0
        for point in range(first, first + tops[k]):
            gained[point] /= odds
        if responses[k] >= 0:
            total, product = total + own - largest, product * odds
        if product > 1e200:
            total, product = total - math.log(product), 1.0
        first += tops[k]
    return total - math.log(product)


@inner
def _add_item(
    answer: int, t: float, gained: np.ndarray, k: int, at: int, score: np.ndarray, out: np.ndarray
) -> None:
    """Add to the score, and to the information's upper triangle. The item's d start `at`."""
    mean, tail = gained.sum(), 0.0
    score[k] += (answer - mean) * t
    for x in range(len(gained) - 1, -1, -1):
        # The covariance of this point with the item's score.
        shared = (x + 1 - mean) * gained[x] + tail
        tail += gained[x]
        score[at + x] += (answer > x) - gained[x]
        out[k, k] += shared * t * t
        out[k, at + x] += shared * t
        for lower in range(x + 1):
            out[at + lower, at + x] += gained[x] * (1 - gained[lower])


@compiled
def sweep(
    ability: np.ndarray,
    responses: np.ndarray,
    items: np.ndarray,
    tops: np.ndarray,
    prior: np.ndarray,
    proposal: np.ndarray,
    noise: np.ndarray,
    block: np.ndarray,
    score: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Update every `ability` in place by an independence Metropolis step.

    `items` holds a and d; `prior` and `proposal` a mean and a precision for each person; `noise` a
    Student-t and a standard exponential variate. The complete-data score in a and d is added to
    the person's `block` of `score`, which is (blocks, entries of `items`).

    Returns the information's upper triangle, and the number of proposals accepted.
    """
    information, accepted = np.zeros((len(items), len(items))), 0
    old_p, new_p = np.empty(tops.sum()), np.empty(tops.sum())
    for i in range(len(ability)):
        old, new = ability[i], proposal[0, i] + noise[0, i] / math.sqrt(proposal[1, i])
        gain = _answers(responses[i], items, tops, new, new_p)
        gain -= _answers(responses[i], items, tops, old, old_p)
        gain -= 0.5 * prior[1, i] * ((new - prior[0, i]) ** 2 - (old - prior[0, i]) ** 2)
        old_square = proposal[1, i] * (old - proposal[0, i]) ** 2
        ratio = (PROPOSAL_DF + noise[0, i] ** 2) / (PROPOSAL_DF + old_square)
        moved = gain + (PROPOSAL_DF + 1) / 2 * math.log(ratio) > -noise[1, i]
        t = ability[i] = new if moved else old
        accepted += moved
        gained, own, first = new_p if moved else old_p, score[block[i]], 0
        for k in range(len(tops)):
            if responses[i, k] >= 0:
                chances = gained[first : first + tops[k]]
                _add_item(responses[i, k], t, chances, k, len(tops) + first, own, information)
            first += tops[k]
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
