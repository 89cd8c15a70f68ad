"""Item columns as a checked matrix of responses."""

from collections.abc import Sequence

import numpy as np

from bayes_mrdd.data.columns import Columns
from bayes_mrdd.data.limits import MOST_ITEMS
from bayes_mrdd.errors import DataError, check_choice
from bayes_mrdd.notes import Notes
from bayes_mrdd.text import count, listing

_MIN_ITEMS = 3


def read_responses(
    columns: Columns, items: Sequence[str], rows: np.ndarray, missing_items: str, notes: Notes
) -> np.ndarray:
    """(rows, items), with 1 for right, 0 for wrong and -1 for skipped."""
    check_choice("missing_items", missing_items, ["error", "wrong", "skip"])
    if not _MIN_ITEMS <= len(items) <= MOST_ITEMS:
        raise DataError(
            f"items must list {_MIN_ITEMS} to {MOST_ITEMS} columns of 0/1 answers, "
            f"not {len(items):,}."
        )
    values = np.column_stack([columns.binary(name)[rows] for name in items])
    absent, names = np.isnan(values), np.array(items, dtype=object)
    if absent.any():
        found = (
            f"{count(absent.sum(), 'missing answer')} in {count(absent.any(axis=1).sum(), 'row')} "
            f"({listing(names[absent.any(axis=0)])})"
        )
        if missing_items == "error":
            raise DataError(
                f"The items have {found}. Pass missing_items='wrong' to score them as wrong, or "
                "'skip' to leave them out of the likelihood."
            )
        action = "Scored as wrong" if missing_items == "wrong" else "Skipped"
        notes.append(f"{action}: {found}. The score counts right answers only.")
        if (blank := absent.all(axis=1)).any():
            notes.warn(
                f"No item was answered in {count(blank.sum(), 'row')} "
                f"({listing(columns.index[rows[blank]])}). They score 0, which enters assignment. "
                "If these people did not sit the test, drop their rows."
            )
    responses = np.where(absent, -1 if missing_items == "skip" else 0, values).astype(np.int8)
    for answer, who in ((1, "Nobody"), (0, "Everybody who answered")):
        constant = ~(responses == answer).any(axis=0)
        if constant.any():
            raise DataError(
                f"{who} got item {listing(names[constant])} right, so it says nothing of ability. "
                "Leave it out of items=, and move the cutoff if that changes the scores."
            )
    _warn_of_backward_items(responses, names, notes)
    return responses


def _warn_of_backward_items(responses: np.ndarray, names: np.ndarray, notes: Notes) -> None:
    right, answered = responses == 1, responses >= 0
    centred = answered * (right - right.sum(axis=0) / answered.sum(axis=0))
    backward = centred.T @ centred.sum(axis=1) < (centred**2).sum(axis=0)
    if backward.any():
        notes.warn(
            f"Item {listing(names[backward], None)} runs backwards: people who do better on the "
            "other items get it right less often. Check its key; the Bayesian model takes every "
            "item to rise with ability."
        )
