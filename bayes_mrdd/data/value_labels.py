"""What a column's value labels say of its codes."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.support.errors import Notes
from bayes_mrdd.support.text import listing

Labels = Mapping[Any, str]

_NO_ANSWER = re.compile(
    r"do(es)? ?n.?t know|do(es)? not know|refus|missing|unknown|skipped|declined|prefer not"
    r"|no(n-?| )(answer|response)|not (applic|answer|asked|stated|report|ascertain|sure|known)"
    r"|^(dk|n/?a|rf)$",
    re.IGNORECASE,
)
_LIKE_A_CODE = re.compile(r"-\d+|9*[5-9]|66+|77+|88+")


def with_labels(codes: pd.Series, labels: Labels) -> pd.Series:
    """Codes that share a label stay apart, as "Lincoln (12)"."""
    words = {code: labels.get(code, "").strip() or code for code in codes.dropna().unique()}
    uses = Counter(map(str, words.values()))
    apart = {code: f"{x} ({code})" if uses[str(x)] > 1 else x for code, x in words.items()}
    return codes.astype(object).map(pd.Series(apart, dtype=object))


class LabelNotes:
    """Tells the user how labelled columns were taken, once for all that have the same labels."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._told: dict[str, tuple[int, list[Hashable]]] = {}

    def as_categories(self, name: Hashable, codes: pd.Series, labels: Labels) -> bool:
        """Whether a predictor is taken as categories, as it is if most of its codes have labels."""
        counts = codes.value_counts()
        bare = counts[~counts.index.isin(list(labels))].sort_index()
        if not labels or 2 * len(bare) >= len(counts):
            return False
        if len(bare):
            self._notes.append(
                f"Column {name!r} has no label for {listing(bare.index)}, in {bare.sum():,} of its "
                "rows. Each such code is a category of its own; if it is none, pass missing=."
            )
        return True

    def as_numbers(self, name: Hashable, values: np.ndarray, labels: Labels) -> None:
        distinct = np.unique(values[~np.isnan(values)]).tolist() if labels else []
        used = {code: labels[code] for code in distinct if code in labels}
        if doubtful := _not_answers(used, distinct):
            codes = ", ".join(f"{code:g}" for code in doubtful)
            self._notes.warn(
                f"Column {name!r} has the labelled values {_show(doubtful)}, which the file does "
                "not declare missing. They were used as numbers. If they mean 'missing', pass "
                f"missing={{{name!r}: [{codes}]}}, or --missing-in for each."
            )
        elif used:
            shown = _show(used)
            if shown not in self._told:
                self._told[shown] = len(self._notes), []
                self._notes.append("")
            place, names = self._told[shown]
            names += [] if name in names else [name]
            self._notes[place] = (
                f"Column {listing(names)} was used as numbers, by its codes: {shown}. "
                f"So more of it is towards {used[max(used)]!r}."
            )


def _not_answers(used: Labels, distinct: list[float]) -> Labels:
    """Labelled codes that say so, that are few among plain numbers, or that stand far apart."""
    if 2 * len(used) < len(distinct):
        return used
    gaps, apart = np.diff(distinct), []
    if len(gaps) > 1 and gaps.max() > 2 * np.median(np.delete(gaps, gaps.argmax())):
        split = gaps.argmax() + 1
        sides = [distinct[:split]] if distinct[0] < 0 else []
        sides += [distinct[split:]] if split > 1 else []
        apart = [
            x for side in sides if all(_LIKE_A_CODE.fullmatch(f"{x:g}") for x in side) for x in side
        ]
    return {code: word for code, word in used.items() if code in apart or _NO_ANSWER.search(word)}


def _show(labels: Labels) -> str:
    shown = [f"{code:g} ({word!r})" for code, word in labels.items()]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-3:]])
