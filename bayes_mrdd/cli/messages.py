"""Notes, progress and warnings, which go to standard error."""

import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bayes_mrdd.support.errors import listening
from bayes_mrdd.support.text import bullets

said: list[str] = []


def say(text: str) -> None:
    if text:
        said.append(text)
        print(text, file=sys.stderr)


@contextmanager
def terminal() -> Iterator[None]:
    """Print any character, and in the end each warning that was not printed as a note."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    said.clear()
    with listening(alone=True) as doubts:
        try:
            yield
        finally:
            say(bullets("\nWarnings", unsaid(doubts)))


def unsaid(sentences: Iterable[str]) -> list[str]:
    # What was said was wrapped, so spaces are no guide.
    shown = "".join("".join(said).split())
    return [x for x in dict.fromkeys(sentences) if "".join(x.split()) not in shown]
