"""Items scored 0 to m, by the generalised partial credit model. With m = 1 it is the 2PL.

`steps` is (items, highest m), as in `Parameters`. In `responses`, a skipped item is -1.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special


def tops_of(responses: np.ndarray) -> tuple[int, ...]:
    """Each item's highest score, or nothing if all are 0/1."""
    return tuple(responses.max(axis=0).tolist()) if responses.max() > 1 else ()


def points_of(tops: Sequence[int]) -> np.ndarray:
    """(items, highest top): which points each item has."""
    return np.arange(max(tops)) < np.array(tops)[:, None]


def step_labels(items: Sequence[str], tops: Sequence[int]) -> tuple[str, ...]:
    """A graded item's points are named as in "essay:2"."""
    pairs = zip(items, tops or [1] * len(items), strict=True)
    return tuple(x if top == 1 else f"{x}:{k + 1}" for x, top in pairs for k in range(top))


def reached(responses: np.ndarray) -> np.ndarray:
    """(people, points): whether each point of each item was gained."""
    item, below = np.nonzero(points_of(responses.max(axis=0).clip(1)))
    return responses[:, item] > below


def log_chances(a: np.ndarray, steps: np.ndarray, ability: np.ndarray) -> np.ndarray:
    """(items, scores, abilities)."""
    logits = np.cumsum(a[:, None, None] * ability + steps[..., None], axis=1)
    return special.log_softmax(np.pad(logits, ((0, 0), (1, 0), (0, 0))), axis=1)


def indicators(responses: np.ndarray) -> np.ndarray:
    """(people, items times scores): 1 for each score that was gained."""
    scored = responses[..., None] == np.arange(responses.max() + 1)
    return 1.0 * scored.reshape(len(responses), -1)


def item_log_likelihood(
    responses: np.ndarray, a: np.ndarray, steps: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """log P(a person's answers | ability) as (people, nodes)."""
    logs = np.nan_to_num(log_chances(a, steps, grid), neginf=0)
    return sum((responses == x) @ logs[:, x] for x in range(logs.shape[1]))  # type: ignore[return-value]


def score_moments(
    a: np.ndarray, steps: np.ndarray, ability: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each item's score, as (abilities, items)."""
    chances, scores = np.exp(log_chances(a, steps, ability)).T, np.arange(steps.shape[1] + 1)
    mean = scores @ chances
    return mean, scores**2 @ chances - mean**2


def draw_answers(
    a: np.ndarray, steps: np.ndarray, ability: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    chances = np.exp(log_chances(a, steps, ability)).T
    at_least = np.cumsum(chances[:, :0:-1], axis=1)
    return (rng.uniform(size=(len(ability), 1, len(a))) < at_least).sum(axis=1)


def scoring(
    counts: np.ndarray, a: np.ndarray, steps: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's expected score and information, in its discrimination and then its steps.

    `counts` is (items, scores, nodes): the people expected at each.
    """
    scores = np.arange(steps.shape[1] + 1)
    chances, tried = np.exp(log_chances(a, steps, grid)), counts.sum(axis=1, keepdims=True)
    shape = len(scores) - 1, *counts.shape[1:]
    gained = np.broadcast_to((scores > scores[:-1, None])[..., None], shape)
    terms = np.concatenate([np.outer(scores, grid)[None], gained])
    centred = terms - np.einsum("kxq,axq->kaq", chances, terms)[:, :, None]
    information = np.einsum("kxq,kaxq,kbxq->kab", tried * chances, centred, centred)
    return np.einsum("kxq,kaxq->ka", counts, centred), information
