"""A column's range, and what it says of missing-value codes and of units."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.limits import LARGEST_VALUE
from bayes_mrdd.errors import DataError
from bayes_mrdd.notes import Notes
from bayes_mrdd.text import count, listing

_LIKELY_CODES = np.array([-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999])


@dataclass(frozen=True)
class Extent:
    """The count of each value that could be a code, and the range of the others."""

    codes: Counter[int]
    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        suspect = np.isin(values, _LIKELY_CODES)
        codes, counts = np.unique(values[suspect].astype(int), return_counts=True)
        others = values[~suspect & ~np.isnan(values)]
        by_code = Counter(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
        return cls(by_code, others.min(initial=math.inf), others.max(initial=-math.inf))

    def __add__(self, other: "Extent") -> "Extent":
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(self.codes + other.codes, low, high)

    def check(self, name: object, notes: Notes) -> None:
        """Warn of values such as -99 that lie more than half the others' range beyond them."""
        low, high = self.low, self.high
        if not low < high:
            return
        if high - low < 1 / LARGEST_VALUE:
            raise DataError(
                f"Column {name!r} runs only from {low:g} to {high:g}, too little to compute with. "
                "Change its units."
            )
        if far := sorted(code for code in self.codes if abs(code - (low + high) / 2) > high - low):
            rows = count(sum(self.codes[code] for code in far), "row")
            notes.warn(
                f"Column {name!r} has {listing(far)} in {rows}, far from its other values "
                f"({low:g} to {high:g}). They were used as numbers. "
                f"If they mean 'missing', pass missing={far}."
            )
