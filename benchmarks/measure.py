"""Timing and reporting that the benchmarks share."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import arviz_stats
import pandas as pd

import bayes_mrdd as mrdd

_ROOT = Path(__file__).parents[1]
# Finished replicates, so that a stopped study resumes.
KEPT = _ROOT / ".replicates"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work: Callable[[Any], Any], inputs: Iterable[Any]) -> float:
    return statistics.median(timed(lambda x=x: work(x))[0] for x in inputs)


def run_script(
    source: str, env: Mapping[str, str] | None = None, timeout: float | None = None
) -> str:
    """Run Python source in a new process, and return what it prints."""
    command = [sys.executable, "-c", source]
    return subprocess.check_output(command, cwd=_ROOT, env=env, text=True, timeout=timeout)


def peak_gigabytes(source: str) -> float:
    """Linux only. getrusage would report this process's peak if that is higher."""
    return peak_in(run_script(f"{source}\nprint(open('/proc/self/status').read())"))


def own_peak_gigabytes() -> float:
    return peak_in(Path("/proc/self/status").read_text())


def peak_in(status: str) -> float:
    """In gigabytes, from the text of a process's status file."""
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def worst_ess(trace: Any, names: Iterable[str]) -> float:
    return min(float(arviz_stats.ess(trace.posterior[name].values)) for name in names)


def heading(title: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
    print(f"{title}\nPython {platform.python_version()}, {versions}", flush=True)


def report(what: str, value: float, detail: str, *, least: float = 0, most: float = 0) -> None:
    met = value >= least if least else value <= most
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(f"{what}: {value:,.2f} ({target}: {'met' if met else 'NOT MET'}); {detail}", flush=True)


def real_data(name: str) -> pd.DataFrame:
    """One of `mrdd.datasets`, or a file that the project does not redistribute."""
    if ".csv" not in name:
        return getattr(mrdd.datasets, name)()
    folder = Path(os.environ.get("BAYES_MRDD_STUDIES", _ROOT.parent / "shared"))
    return pd.read_csv(folder / "data" / name)


def figure_path(name: str) -> Path:
    return _ROOT / "docs" / "figures" / f"{name}.png"
