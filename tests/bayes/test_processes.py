"""Fits in processes of their own: interrupted, started together, and from a read-only install."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import bayes_mrdd as mrdd
from tests.support import SIMULATED

STUDY = f"""
import bayes_mrdd as mrdd
study = mrdd.SharpRD(mrdd.simulate.sharp_rd(seed=1), **{SIMULATED})
"""


def start(script, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", STUDY + script], **pipes, **options)


def test_ctrl_c_stops_a_fit_that_would_take_hours():
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "study.fit(seed=1, progress=False); print('warm', flush=True)\n"
        "study.fit(seed=1, tune=10**8, progress=False); print('finished')"
    )
    with start(script) as process:
        try:
            assert process.stdout.readline() == "warm\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (out, err.splitlines()[-1]) == ("", "KeyboardInterrupt")


@pytest.mark.slow
def test_two_first_fits_at_once_from_an_install_that_cannot_be_written(tmp_path):
    """A file named __pycache__ keeps even root from writing that folder."""
    installed, home = tmp_path / "site" / "bayes_mrdd", tmp_path / "home"
    shutil.copytree(Path(mrdd.__file__).parent, installed, ignore=lambda *_: ["__pycache__"])
    for package in list(installed.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    before = sorted(installed.rglob("*"))
    home.mkdir()
    own = {k: v for k, v in os.environ.items() if not k.startswith(("PYTENSOR", "NUMBA", "XDG"))}
    options = {"env": own | {"HOME": str(home)}, "cwd": installed.parent}
    script = "print(mrdd.__file__, study.fit(seed=1).summary().iloc[0, 0])"
    first = [process.communicate() for process in [start(script, **options) for _ in range(2)]]
    out, err = start(script, **options).communicate()
    assert out.startswith(str(installed)), err
    assert [printed for printed, _ in first] == [out, out]
    assert sorted("Compiling" in said for _, said in first) == [False, True]
    assert "Compiling" not in err
    assert sorted(installed.rglob("*")) == before
