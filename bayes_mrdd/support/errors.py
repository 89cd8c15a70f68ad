"""Errors, warnings and notes for the user, and the checks of arguments that raise them."""

import importlib
import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from sys import _getframe
from typing import Any

import numpy as np

_PACKAGE_FOLDER = Path(__file__).parents[1]


class DataError(ValueError):
    """The data or an argument cannot be used. The message says why and what to do."""


class NeedsRows(DataError):
    """What was asked for needs individuals' rows, and there are only summaries of them."""


class MrddWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


class SamplerWarning(MrddWarning):
    """The chains disagree, are too short or diverged; or MH-RM did not converge."""


class FallbackWarning(MrddWarning):
    """The fast route cannot be used with the installed packages. The result is the same."""


# Each message, once, with its class.
Heard = dict[str, type[MrddWarning]]
_listeners: ContextVar[tuple[Heard, ...]] = ContextVar("listeners", default=())
_silenced: ContextVar[bool] = ContextVar("silenced", default=False)


def warn(message: str, category: type[MrddWarning] = MrddWarning) -> None:
    """Issue a warning that points at the caller's line, not at ours."""
    for heard in _listeners.get():
        heard[message] = category
    if _silenced.get():
        return
    frame, depth = _getframe(), 1
    while frame.f_back and _PACKAGE_FOLDER in Path(frame.f_code.co_filename).parents:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextmanager
def listening(alone: bool = False) -> Iterator[Heard]:
    """Gather what `warn` says, whatever the warning filters. If `alone`, nobody else hears it."""
    heard: Heard = {}
    listeners = _listeners.set((heard,) if alone else (*_listeners.get(), heard))
    silenced = _silenced.set(alone or _silenced.get())
    try:
        yield heard
    finally:
        _silenced.reset(silenced)
        _listeners.reset(listeners)


def is_number(value: object) -> bool:
    """Whether `value` is a real number, infinite or not. NaN and True are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and value == value


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise DataError(f"{argument} must be one of {options}, not {value!r}.")


def check_count(argument: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DataError(f"{argument} must be a whole number, at least {minimum}, not {value!r}.")


def check_flag(argument: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{argument} must be True or False, not {value!r}.")


def check_range(argument: str, value: Any, low: float, high: float = math.inf) -> None:
    """A finite number from `low` to `high`, both included."""
    if is_number(value) and math.isfinite(value) and low <= value <= high:
        return
    limits = f", at least {low:g}" if low > -math.inf else ""
    limits = f" from {low:g} to {high:g}" if high < math.inf else limits
    raise DataError(f"{argument} must be a number{limits}, not {_plain(value)!r}.")


def check_share(argument: str, value: Any) -> None:
    if not (is_number(value) and 0 < value < 1):
        raise DataError(f"{argument} must lie between 0 and 1, not {_plain(value)!r}.")


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def check_level(level: float) -> None:
    if is_number(level) and 0 < level < 1:
        return
    example = level / 100 if is_number(level) and 1 < level < 100 else 0.95
    raise DataError(f"level must lie between 0 and 1, not {level!r}. Try level={example:g}.")


def require_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{purpose} needs {module.partition('.')[0]}. In a clone of bayes_mrdd, run: "
            f'pip install ".[{extra}]"'
        ) from None


class Notes(list[str]):
    """Sentences for the user, in the order in which they arose."""

    def __init__(self, quiet: bool = False) -> None:
        super().__init__()
        self._quiet = quiet
        self.doubts: list[str] = []

    def warn(self, message: str) -> None:
        """Record a doubt and raise it as a warning too."""
        self.append(message)
        self.doubts.append(message)
        if not self._quiet:
            warn(message)


def needs_sites(what: str, instead: str = "") -> DataError:
    return DataError(f"{what} needs site=, and this study has no sites. {instead}".strip())
