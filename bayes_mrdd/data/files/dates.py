"""Dates, however they are typed or written, as days since 1970."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.support.errors import DataError

_START, _DAY = dt.datetime(1970, 1, 1), dt.timedelta(days=1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?|(1[89]|20)\d\d[01]\d[0-3]\d", re.IGNORECASE)
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_WRITTEN = re.compile(r"\w{1,9}[-./ ]\w{1,9}(, |[-./ ])(\d\d){1,2}|\d\d?[a-z]{3}\d{4}")
# Two digits do not tell the century, so a year needs four.
_FORMATS = (
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%Y/%m/%d",
    "%d%b%Y",
    "%d/%b/%Y",
    "%b/%d/%Y",
    "%d/%B/%Y",
    "%B/%d/%Y",
)


def as_date(value: Any) -> pd.Timestamp | None:
    """A date, a moment or ISO text as a Timestamp. Anything else gives None."""
    is_text = isinstance(value, str) and "-" in value and _ISO.fullmatch(value)
    with suppress(ValueError):
        if (is_text or isinstance(value, dt.date | np.datetime64)) and not pd.isna(value):
            return pd.Timestamp(value)
    return None


def as_month(value: Any) -> pd.Period | None:
    """A month, typed so or written like 2010-03. Anything else gives None."""
    is_month = isinstance(value, str | pd.Period | np.datetime64) and _MONTH.fullmatch(str(value))
    return pd.Period(str(value), "M") if is_month else None


def since_1970(moment: dt.datetime) -> float:
    """By the clock of its own time zone."""
    return (moment.replace(tzinfo=None) - _START) / _DAY


def in_days(value: Any) -> Any:
    """A length of time in days. Anything else is left as it is."""
    return pd.Timedelta(value) / _DAY if isinstance(value, dt.timedelta | np.timedelta64) else value


def show_date(days: float) -> str:
    return str(_START + dt.timedelta(seconds=round(days * 86400))).removesuffix(" 00:00:00")


def looks_like_a_date(word: str) -> bool:
    return bool(_ISO.fullmatch(word) or _MONTH.fullmatch(word) or _WRITTEN.fullmatch(word))


def read_dates(words: Sequence[str], column: object) -> np.ndarray:
    """The days that trimmed words stand for, in the format that fits most; NaN for the others."""
    readings = [np.array([_from_iso(word) for word in words])]
    if np.isnan(readings[0]).any():
        slashed = pd.Series([re.sub(r"[-./, ]+", "/", word) for word in words])
        parsed = (pd.to_datetime(slashed, format=form, errors="coerce") for form in _FORMATS)
        readings += [((dates - _START) / _DAY).to_numpy(float) for dates in parsed]
    fits = [np.isfinite(days).sum() for days in readings]
    best, *rivals = [days for days, fit in zip(readings, fits, strict=True) if fit == max(fits)]
    for rival in rivals:
        if len(two_ways := np.flatnonzero(np.abs(best - rival) > 0)):
            i = two_ways[0]
            raise DataError(
                f"In column {column!r}, {words[i]!r} could be {show_date(best[i])} or "
                f"{show_date(rival[i])}. Write the dates as year-month-day."
            )
    return best


def _from_iso(word: str) -> float:
    word = f"{word}-01" if _MONTH.fullmatch(word) else word
    with suppress(ValueError):
        if _ISO.fullmatch(word):
            return since_1970(dt.datetime.fromisoformat(word.upper()))
    return np.nan
