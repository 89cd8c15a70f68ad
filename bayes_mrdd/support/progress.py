"""Progress of long work, on standard error."""

import sys
import time

_SECONDS_BETWEEN_LINES = 5


class Progress:
    """Prints a message every few seconds. With `wait`, quick work prints none."""

    def __init__(self, shown: bool, wait: bool = False) -> None:
        first = time.monotonic() + wait * _SECONDS_BETWEEN_LINES
        self._due = first if shown else float("inf")

    def __call__(self, message: str) -> None:
        if time.monotonic() >= self._due:
            print(message, file=sys.stderr, flush=True)
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
