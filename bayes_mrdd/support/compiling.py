"""How numerical functions are compiled, and where their machine code is kept."""

import gc
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from bayes_mrdd.support import linking

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from bayes_mrdd\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, **linking.AS_WHOLE}


def inner(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls."""
    return _stands_for(function, function)


def _stands_for(name: Callable[..., Any], function: Callable[..., Any]) -> Any:
    overload(name, jit_options=OPTIONS | linking.AS_PART, strict=False)(lambda *_: function)
    return name


def compiled(function: Callable[..., Any]) -> Any:
    """For one that Python calls too. The first such call compiles it, and keeps it on disk."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (dispatcher := _dispatcher(call)).signatures:
            return dispatcher(*arguments)
        with no_collection():
            return dispatcher(*arguments)

    return _stands_for(call, function)


@contextmanager
def no_collection() -> Iterator[None]:
    """Compiling makes many objects that live on, so a search for garbage is time lost."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def ahead_of_time(function: Any, *examples: Any) -> Callable[[], Any]:
    """A job that compiles a `compiled` function for arguments of these types."""
    return partial(_compile, function, tuple(map(numba.typeof, examples)))


def _compile(function: Any, types: tuple[Any, ...]) -> None:
    _dispatcher(function).compile((numba.types.BaseTuple.from_types(types),))


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    def entry(*arguments: Any) -> Any:
        return function(*arguments)

    # numba watches only this file, but it names the cache after the function.
    entry.__qualname__ = f"{function.__name__}_{digest_of(function)[:8]}"
    return numba.njit(cache=True, no_cfunc_wrapper=True, nogil=True, **OPTIONS)(entry)


def digest_of(function: Callable[..., Any]) -> str:
    return source_digest(inspect.getfile(inspect.unwrap(function)))


@cache
def source_digest(file: str) -> str:
    """Changes with the file, and with any file of this package that it imports, at any remove."""
    source = Path(file).read_bytes()
    imported = "".join(source_digest(str(other)) for other in _imports(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()


def _imports(source: bytes) -> Iterator[Path]:
    for dotted, names in _IMPORT.findall(source.decode()):
        module = _PACKAGE.joinpath(*dotted.split("."))
        candidates = [module, *(module / name for name in re.findall(r"\w+", names))]
        yield from filter(Path.is_file, (path.with_suffix(".py") for path in candidates))
