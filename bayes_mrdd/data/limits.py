"""Limits on the size of a study, and on the range of a column."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bayes_mrdd.support.errors import DataError, Notes
from bayes_mrdd.support.text import count, listing

MOST_SITES = 50_000
MOST_BLOCKS = 2_000_000
MOST_COLUMNS = 300
MOST_MEDIATORS = 10
MOST_CATEGORIES = 100
MOST_ITEMS = 300
# Sites times the square of the columns, which is the size of the cross-products.
MOST_PRODUCTS = 100_000_000
# Models take fourth powers of values and of their inverses, which must not overflow.
LARGEST_VALUE = 1e30

_ID = "If it identifies people, give the column of their school, clinic or district instead."
_LIKELY_CODES = np.array([-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999])


def check_site_count(column: object, n: int, kind: str = "sites") -> None:
    most = MOST_BLOCKS if kind in ("blocks", "clusters") else MOST_SITES
    if n > most:
        raise DataError(
            f"Column {column!r} has {n:,} different values, and the most is {most:,} {kind}. {_ID}"
        )


def check_not_an_id(column: object, n_sites: int, n_rows: int) -> None:
    if n_sites > max(0.8 * n_rows, 2):
        raise DataError(
            f"Column {column!r} has {n_sites:,} different values in {n_rows:,} rows, so it looks "
            f"like an ID and not a site. {_ID}"
        )


def check_width(n_columns: int, n_sites: int = 1) -> None:
    if n_columns > MOST_COLUMNS:
        raise DataError(
            f"The covariates and moderators make {n_columns:,} columns, with one for each "
            f"category, and the most is {MOST_COLUMNS}. Use fewer, or combine them in an index."
        )
    if n_sites * n_columns**2 > MOST_PRODUCTS:
        most = int((MOST_PRODUCTS / n_sites) ** 0.5)
        raise DataError(
            f"The covariates and moderators make {n_columns:,} columns, and with {n_sites:,} "
            f"sites the most is {most}. Use fewer, or combine them in an index."
        )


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
