"""What a result becomes in a file, and what it records of how it was made."""

import platform
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import pandas as pd

from bayes_mrdd.storage.registry import stored

_PACKAGES = ("bayes-mrdd", "pymc", "nutpie", "arviz", "numpy", "scipy", "pandas")


@stored("archive")
@dataclass(frozen=True)
class Archive:
    """A result, with the columns that its study used if the user asked to save them."""

    result: Any
    rows: pd.DataFrame | None


@stored("subgroups")
@dataclass(frozen=True)
class SubgroupArchive:
    by: Any
    archives: dict[Any, Archive]
    notes: list[str]


@cache
def installed_versions() -> dict[str, str]:
    return {"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
