"""Does one ability, through 2PL curves, account for the answers?

Each check conditions on the sum score, which nearly removes ability and with it the sites.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_mrdd.checks.table import ALPHA, Check, verdict
from bayes_mrdd.kernels.scores import normal_grid, score_given_site
from bayes_mrdd.latent.parameters import Parameters, State
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.text import count, listing, p_value

_MIN_PEOPLE = 100
_MIN_EXPECTED = 10
_NAMES = ("item_fit", "item_dependence", "score_distribution")


def item_checks(rows: LatentRows, states: list[State], p: Parameters) -> list[Check]:
    complete = (rows.responses >= 0).all(axis=1)
    if complete.sum() < _MIN_PEOPLE:
        reason = f"Only {complete.sum():,} people answered every item; this needs {_MIN_PEOPLE}."
        return [Check(name, "skipped", reason, pd.DataFrame()) for name in _NAMES]
    responses, score = rows.responses[complete].astype(float), rows.score[complete]
    model = GivenScore.under(p)
    sizes = np.bincount(rows.sites.codes[complete], minlength=len(rows.sizes))
    expected = [
        sizes @ score_given_site(s.parameters.discrimination, s.parameters.easiness, s.site_ability)
        for s in states
    ]
    return [
        _item_fit(responses, score, model, rows.items),
        _item_dependence(responses, score, model, rows.items),
        _score_distribution(score, np.mean(expected, axis=0)),
    ]


@dataclass(frozen=True)
class GivenScore:
    """`both[s, k, l]` is the chance that items k and l are right, given the score s."""

    both: np.ndarray

    @property
    def right(self) -> np.ndarray:
        return np.einsum("skk->sk", self.both)

    @classmethod
    def under(cls, p: Parameters) -> "GivenScore":
        """From the score's generating function at the roots of unity."""
        n_items = len(p.discrimination)
        grid, prior = normal_grid(p.discrimination, np.hypot(1, p.site_ability_sd))
        right = special.expit(np.outer(grid, p.discrimination) + p.easiness)
        # An odd number of roots leaves out -1, where a factor below could vanish.
        n_roots = n_items + 1 + n_items % 2
        roots = np.exp(-2j * np.pi * np.arange(n_roots // 2 + 1) / n_roots)[:, None, None]
        factors = 1 - right + right * roots
        whole, share = factors.prod(axis=2) * prior, right * roots / factors
        pairs = (share * whole[..., None]).transpose(0, 2, 1) @ share
        pairs[:, *np.diag_indices(n_items)] = np.einsum("wq,wqk->wk", whole, share)
        joint, total = (
            np.fft.irfft(x, n_roots, axis=0)[: n_items + 1] for x in (pairs, whole.sum(1))
        )
        return cls(np.clip(joint / np.maximum(total, 1e-14)[:, None, None], 0, 1))


def merge_bins(sizes: np.ndarray, least: float) -> np.ndarray:
    """A group number for each bin, joining neighbours until every group's size is `least`."""
    groups, group, filled = np.zeros(len(sizes), int), 0, 0.0
    for i, size in enumerate(sizes):
        groups[i], filled = group, filled + size
        if filled >= least:
            group, filled = group + 1, 0.0
    return np.minimum(groups, max(group - 1, 0))


def _item_fit(
    responses: np.ndarray, score: np.ndarray, model: GivenScore, items: tuple[str, ...]
) -> Check:
    """Orlando and Thissen's (2000) S-X2."""
    statistics = []
    for answers, right in zip(responses.T, model.right[score].T, strict=True):
        variance = right * (1 - right)
        group = merge_bins(np.bincount(score, variance), 5)[score]
        squares = np.bincount(group, answers - right) ** 2 / np.bincount(group, variance)
        statistics.append((squares.sum(), len(squares) - 2))
    numbers = pd.DataFrame(statistics, pd.Index(items, name="item"), ["chi_square", "df"])
    numbers["p"] = stats.chi2.sf(numbers["chi_square"], numbers["df"])
    if numbers["p"].isna().all():
        return Check("item_fit", "skipped", "There are too few distinct scores.", numbers)
    misfits = numbers.index[numbers["p"] < ALPHA / len(items)]
    message = "At each score, every item is right about as often as its curve predicts."
    if len(misfits):
        message = (
            f"The 2PL curve does not fit {count(len(misfits), 'item')} ({listing(misfits)}), so "
            "ability may be mismeasured at some scores."
        )
    return Check("item_fit", verdict(len(misfits) > 0), message, numbers)


def _item_dependence(
    responses: np.ndarray, score: np.ndarray, model: GivenScore, items: tuple[str, ...]
) -> Check:
    """Products of two items' residuals given the score, against their mean under the model."""
    residuals, people = responses - model.right[score], np.bincount(score, minlength=len(items) + 1)
    first, second = np.triu_indices(len(items), 1)
    both, p, q = model.both[:, first, second], model.right[:, first], model.right[:, second]
    mean = both - p * q
    cells = [(both, 1, 1), (p - both, 1, 0), (q - both, 0, 1), (1 - p - q + both, 0, 0)]
    variance = sum(chance * ((x - p) * (y - q) - mean) ** 2 for chance, x, y in cells)
    excess = (residuals.T @ residuals)[first, second] - people @ mean
    z = excess / np.sqrt(people @ variance)
    spread = np.sqrt((people @ (p * (1 - p))) * (people @ (q * (1 - q))))
    names = np.array(items, dtype=object)
    numbers = pd.DataFrame(
        {"correlation": excess / spread, "z": z, "p": 2 * stats.norm.sf(np.abs(z))},
        pd.MultiIndex.from_arrays([names[first], names[second]], names=["item", "other"]),
    ).sort_values("z", key=np.abs, ascending=False)
    dependent = int((numbers["p"] < ALPHA / len(numbers)).sum())
    message = "No pair of items is more closely related than one ability explains."
    if dependent:
        message = (
            f"One ability does not explain {dependent:,} of the {len(numbers):,} item pairs, above "
            f"all {listing(numbers.index[0])} (residual correlation {numbers.iloc[0, 0]:.2f}). If "
            "what else they share affects the outcome, the effects are biased, at the cutoff too."
        )
    return Check("item_dependence", verdict(dependent > 0), message, numbers)


def _score_distribution(score: np.ndarray, expected: np.ndarray) -> Check:
    observed = np.bincount(score, minlength=len(expected))
    numbers = pd.DataFrame({"observed": observed, "expected": expected}).rename_axis("score")
    grouped = numbers.groupby(merge_bins(expected, _MIN_EXPECTED)).sum()
    # The total is fixed, and the items fit the mean and the spread.
    df = len(grouped) - 3
    if df < 1:
        return Check("score_distribution", "skipped", "There are too few distinct scores.", numbers)
    p = stats.chi2.sf(
        ((grouped["observed"] - grouped["expected"]) ** 2 / grouped["expected"]).sum(), df
    )
    message = f"The scores are distributed as the model predicts ({p_value(p)})."
    if p < ALPHA:
        message = (
            f"The scores are not distributed as the model predicts ({p_value(p)}). Ability may not "
            "be normal, or scores may have been pushed across the cutoff."
        )
    return Check("score_distribution", verdict(p < ALPHA), message, numbers)
