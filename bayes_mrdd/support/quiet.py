"""Hide what other packages say, in this thread alone.

`warnings.catch_warnings` and `redirect_stdout` swap a global and swap it back. Two threads that
overlap then leave every later warning off, or every later line unprinted.
"""

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

_ONE_REDIRECTION = threading.RLock()


class _InThisThread:
    """Stands for a filter's pattern. A copy that outlives its block matches nothing."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident() and bool(re.match(self.pattern, message))


@contextmanager
def without_warnings(category: type[Warning] = Warning, starting: str = "") -> Iterator[None]:
    """`starting` is a regular expression."""
    own = ("ignore", matcher := _InThisThread(starting), category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, own)
    try:
        yield
    finally:
        matcher.thread = None
        # Another thread may have put a copy of the list in its place meanwhile.
        lists: Any = filters, warnings.filters
        for each in lists:
            with suppress(ValueError):
                each.remove(own)


class _OtherThreads:
    """A stream that drops what this thread writes."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._thread = stream, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def without_printing() -> Iterator[None]:
    with _ONE_REDIRECTION, redirect_stdout(_OtherThreads(sys.stdout)):
        yield
