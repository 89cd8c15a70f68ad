"""Compile on a second core, in a process whose only product is the cache on disk."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_mrdd.support.compiling import no_collection

Job = Callable[[], object]


@contextmanager
def meanwhile(jobs: Sequence[Job]) -> Iterator[None]:
    """The block ends when the jobs do. Any that fail are done later, by whoever needs them."""
    if not jobs or not sys.executable or getattr(sys, "frozen", False):
        yield
        return
    path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
            **quiet,  # type: ignore[call-overload]
        )
    except OSError:
        yield
        return
    try:
        with suppress(OSError), process.stdin:
            pickle.dump(jobs, process.stdin)
        yield
        process.wait()
    finally:
        process.kill()
        process.wait()


if __name__ == "__main__":
    with no_collection():
        for job in pickle.load(sys.stdin.buffer):
            job()
        # Tidying up would keep the fit waiting.
        os._exit(0)
