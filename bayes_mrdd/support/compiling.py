"""How numerical functions are compiled, and where their machine code is kept."""

import gc
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.extending import overload

from bayes_mrdd.support import linking
from bayes_mrdd.support.machine_code import MachineCode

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
        if (dispatcher := _dispatcher(call)).overloads:
            return dispatcher(*arguments)
        with no_collection():
            return dispatcher(*arguments)

    return _stands_for(call, function)


@contextmanager
def no_collection() -> Iterator[None]:
    """Compiling makes many objects that live on, so a search for garbage is time lost."""
    # Whoever turned it off, perhaps in another thread, turns it on.
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    def entry(*arguments: Any) -> Any:
        return function(*arguments)

    entry.__qualname__ = name_of(function)
    dispatcher = numba.njit(no_cfunc_wrapper=True, nogil=True, **OPTIONS)(entry)
    dispatcher._cache = MachineCode(entry.__qualname__)
    return dispatcher


def c_function(function: Callable[..., Any], signature: Any, name: str, **options: Any) -> Any:
    """As `numba.cfunc`, kept on disk under a `name` that changes with all that it calls."""
    function.__qualname__ = name
    pipeline = {x: options.pop(x) for x in options.keys() & {"pipeline_class"}}
    made = CFunc(function, (signature.args, signature.return_type), {}, options, **pipeline)
    made._cache = MachineCode(name)
    made.compile()
    return made


def name_of(function: Callable[..., Any], *also: str) -> str:
    """One of its own, which changes with its source, this file's, and anything `also` given."""
    parts = digest_of(function), source_digest(__file__), *also
    return f"{function.__name__}_{hashlib.sha256(''.join(parts).encode()).hexdigest()[:12]}"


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
