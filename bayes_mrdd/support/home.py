"""Make do where the home folder cannot be written."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def do_without_a_home() -> None:
    """numba, PyTensor, ArviZ and Matplotlib all write under the home folder, or fail."""
    home, flags = os.path.expanduser("~"), os.environ.get("PYTENSOR_FLAGS", "")  # noqa: PTH111
    if Path(home).is_dir() and os.access(home, os.W_OK):
        return
    scratch = tempfile.mkdtemp(prefix="bayes_mrdd-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if not (os.environ.get("NUMBA_CACHE_DIR") and "compiledir" in flags):
        print(
            "The home folder cannot be written, so nothing is cached and each run compiles its "
            "models afresh. To keep them, set HOME to a folder that can be written.",
            file=sys.stderr,
        )
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "MPLCONFIGDIR"):
        os.environ.setdefault(variable, scratch)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir='{scratch}'".lstrip(",")
