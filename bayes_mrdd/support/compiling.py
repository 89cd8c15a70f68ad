"""How numerical functions are compiled, and where their machine code is kept."""

import ast
import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

_PACKAGE = Path(__file__).parents[1]
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}

# For functions that only compiled code calls. It saves much of the time to compile them.
inner = register_jitable(**_OPTIONS)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on the first call, and keep the result on disk."""
    # numba watches only the function's own file, but it names the cache after the function.
    function.__qualname__ += f"_{source_digest(function.__code__.co_filename)[:8]}"
    return numba.njit(cache=True, **_OPTIONS)(function)


@cache
def source_digest(file: str) -> str:
    """Changes with the file, and with any file of this package that it imports, at any remove."""
    source = Path(file).read_bytes()
    imported = "".join(source_digest(str(other)) for other in _imports(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()


def _imports(source: bytes) -> Iterator[Path]:
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayes_mrdd."):
            module = _PACKAGE.joinpath(*str(node.module).split(".")[1:])
            candidates = [module, *(module / alias.name for alias in node.names)]
            yield from filter(Path.is_file, (path.with_suffix(".py") for path in candidates))


def _do_without_a_home() -> None:
    """numba, PyTensor, ArviZ and Matplotlib all write under the home folder, or fail."""
    home, flags = os.path.expanduser("~"), os.environ.get("PYTENSOR_FLAGS", "")  # noqa: PTH111
    if Path(home).is_dir() and os.access(home, os.W_OK):
        return
    scratch = tempfile.mkdtemp(prefix="bayes_mrdd-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if not (numba.config.CACHE_DIR and "compiledir" in flags):
        print(
            "The home folder cannot be written, so nothing is cached and each run compiles its "
            "models afresh. To keep them, set HOME to a folder that can be written.",
            file=sys.stderr,
        )
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "MPLCONFIGDIR"):
        os.environ.setdefault(variable, scratch)
    numba.config.reload_config()
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir='{scratch}'".lstrip(",")


_do_without_a_home()
