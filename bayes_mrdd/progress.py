"""Progress of long work, on standard error."""

import sys
import time

_SECONDS_BETWEEN_LINES = 5


class Progress:
    """Prints the first message, and later ones only every few seconds."""

    def __init__(self, shown: bool) -> None:
        self._due = 0.0 if shown else float("inf")

    def __call__(self, message: str) -> None:
        if time.monotonic() >= self._due:
            print(message, file=sys.stderr, flush=True)
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
