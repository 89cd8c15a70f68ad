"""Keys for kept replicates, which change when anything behind the numbers is edited."""

import hashlib
import inspect
import pickle
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd


def key(*parts: Any) -> str:
    return hashlib.sha256(ascii(_describe(parts, None, ())).encode()).hexdigest()[:32]


@cache
def library_key() -> str:
    """From the source and not the version, which an editable install keeps through any change."""
    return key(*(path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))))


def _describe(value: Any, home: str | None, within: tuple[int, ...]) -> Any:
    """`home` is the module of the user's function; functions from elsewhere count by name."""
    if value is None or isinstance(value, str | bytes | int | float | range):
        return value.item() if isinstance(value, np.generic) else value
    if id(value) in within:
        return "itself"
    inner = partial(_describe, home=home, within=(*within, id(value)))
    if isinstance(value, np.ndarray | np.generic):
        return inner(value.tolist())
    if isinstance(value, pd.DataFrame | pd.Series):
        return hashlib.sha256(value.to_csv().encode(errors="replace")).hexdigest()
    if isinstance(value, Mapping):
        return sorted(([inner(k), inner(v)] for k, v in value.items()), key=ascii)
    if isinstance(value, list | tuple):
        return [inner(x) for x in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=ascii)
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return inner([value.co_code, value.co_consts, value.co_names])
    if inspect.isfunction(value) and _is_users(value, home):
        return _describe(_contents(value), value.__module__, (*within, id(value)))
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return getattr(value, "__module__", None), value.__name__
    if hasattr(value, "__dict__"):
        return inner([type(value), type(value).__call__ if callable(value) else None, vars(value)])
    try:
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    except Exception:
        return repr(value)


def _is_users(function: Any, home: str | None) -> bool:
    module = function.__module__ or ""
    return not module.startswith("bayes_mrdd.") and home in (None, module)


def _contents(function: Any) -> list[Any]:
    """Its code, and the values that it takes from around it."""
    names, codes = set(), [function.__code__]
    for code in codes:
        names |= set(code.co_names)
        codes += [x for x in code.co_consts if isinstance(x, CodeType)]
    outer = {name: function.__globals__[name] for name in names & set(function.__globals__)}
    enclosed = inspect.getclosurevars(function).nonlocals
    return [codes[0], function.__defaults__, function.__kwdefaults__, outer, enclosed]
