"""Where caches go, and how to make do where the home folder cannot be written."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

_SCRATCH = "bayes_mrdd-scratch-"


def cache_folders() -> list[Path]:
    """For compiled code. All are read, and the first that can be is written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen and _SCRATCH not in chosen:
        return [Path(chosen)]
    at_home = Path(os.path.expanduser("~"), ".cache", "bayes_mrdd")  # noqa: PTH111
    beside_the_package = Path(__file__).parents[1] / "__pycache__"
    return list(dict.fromkeys([beside_the_package, user_cache(), at_home]))


def user_cache() -> Path:
    home = os.path.expanduser("~")  # noqa: PTH111
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache"), "bayes_mrdd")


def do_without_a_home() -> None:
    """numba, PyTensor, ArviZ and Matplotlib all write under the home folder, or fail."""
    home, flags = os.path.expanduser("~"), os.environ.get("PYTENSOR_FLAGS", "")  # noqa: PTH111
    if Path(home).is_dir() and os.access(home, os.W_OK):
        return
    scratch = tempfile.mkdtemp(prefix=_SCRATCH)
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if not any(next(folder.glob("*.nbc"), None) for folder in cache_folders()):
        print(
            "The home folder cannot be written, so each run may compile its models afresh. To "
            "keep them, set HOME or NUMBA_CACHE_DIR to a folder that can be written.",
            file=sys.stderr,
        )
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "MPLCONFIGDIR"):
        os.environ.setdefault(variable, scratch)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir='{scratch}'".lstrip(",")
