"""Differences between the versions of PyMC, PyTensor, nutpie and ArviZ that we support."""

import inspect
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from importlib.metadata import version
from typing import Any

from numba.core.errors import NumbaError

from bayes_mrdd.support.lazy import arviz_stats, xr
from bayes_mrdd.support.quiet import without_warnings

_ADVICE = (
    "PyTensor could not link",
    "Numba will use object mode",
    "Loop fusion failed",
    ".*Cannot cache",
)

# Each look-up reads a file.
installed_version = cache(version)


class InternalsMoved(Exception):
    """A name, an argument or a field that the fast route needs has gone from another package."""


@contextmanager
def using_internals() -> Iterator[None]:
    """For the few lines that do. The same errors anywhere else are our own, and are raised."""
    try:
        yield
    except (ImportError, AttributeError, TypeError, KeyError, NumbaError) as error:
        raise InternalsMoved(repr(error)) from error


@contextmanager
def quiet_compiler() -> Iterator[None]:
    """Hide PyTensor's and numba's advice on speed: we need neither a C compiler nor BLAS."""

    def is_news(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("g++ not")

    logger = logging.getLogger("pytensor.configdefaults")
    logger.addFilter(is_news)
    try:
        with without_warnings(starting="|".join(_ADVICE)):
            yield
    finally:
        logger.removeFilter(is_news)


@cache
def let_arviz_read_trees() -> None:
    """Extend ArviZ 0's converter to a DataTree, for which it would raise a TypeError.

    It has no hook for new types, so the converter is wrapped. Other inputs are passed on as
    they are, and ArviZ 1 is left alone.
    """
    if not version("arviz").startswith("0."):
        return
    # Once a day, its import announces ArviZ 1.
    with without_warnings(FutureWarning):
        legacy: Any = import_module("arviz")
    converter = "convert_to_inference_data"
    original = getattr(legacy, converter)

    @wraps(original)
    def convert(obj: Any, **options: Any) -> Any:
        is_tree = isinstance(obj, xr.DataTree)
        return original(legacy.from_datatree(obj) if is_tree else obj, **options)

    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "arviz" and vars(module).get(converter) is original:
            setattr(module, converter, convert)


def compare_loo(scores: dict[str, Any]) -> Any:
    """ArviZ's table of models. ArviZ 1 would round its numbers."""
    rounds = "round_to" in inspect.signature(arviz_stats.compare).parameters
    return arviz_stats.compare(scores, **({"round_to": "none"} if rounds else {}))
