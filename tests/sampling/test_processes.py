"""Fits in processes of their own: interrupted, started together, and from a read-only install."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

import bayes_mrdd as mrdd
from tests.support import SIMULATED, sharp, simulated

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


@pytest.fixture
def installed(tmp_path):
    """A file named __pycache__ keeps even root from writing that folder."""
    installed = tmp_path / "site" / "bayes_mrdd"
    shutil.copytree(Path(mrdd.__file__).parent, installed, ignore=lambda *_: ["__pycache__"])
    for package in list(installed.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    return installed


def with_home(home, installed):
    caches = ("PYTENSOR", "NUMBA", "XDG", "MPL")
    own = {name: x for name, x in os.environ.items() if not name.startswith(caches)}
    return {"env": own | {"HOME": str(home)}, "cwd": installed.parent}


@pytest.mark.slow
def test_a_fit_and_a_plot_where_neither_the_install_nor_home_can_be_written(installed):
    options = with_home(installed / "__init__.py" / "home", installed)
    script = "print(mrdd.__file__, study.fit('meta', seed=1, progress=False).plot.forest())"
    out, err = start(script, **options).communicate()
    assert out.startswith(str(installed)), err
    assert "set HOME" in err
    assert len(err.splitlines()) == 1, err


def test_a_change_to_a_shared_kernel_reaches_the_caches_of_its_callers(installed):
    script = (
        "from bayes_mrdd.support.compiling import digest_of\n"
        "from bayes_mrdd.designs.iv import kernel as iv\n"
        "from bayes_mrdd.designs.latent import kernel as latent\n"
        "print(digest_of(iv.log_likelihood), digest_of(latent.log_likelihood))"
    )
    before = start(script, cwd=installed.parent).communicate()[0].split()
    with (installed / "sampling" / "matrices.py").open("a") as source:
        source.write("# changed")
    after = start(script, cwd=installed.parent).communicate()[0].split()
    assert [a == b for a, b in zip(before, after, strict=True)] == [False, True]


def test_arviz_reads_a_fit_that_another_process_saved():
    path = Path(__file__).parents[1] / "saved" / "format-1" / "trial_fit.nc"
    # Its sites 7 and "7" print alike, which ArviZ 1's table cannot take.
    summary = f"arviz.summary(mrdd.load({str(path)!r}).idata, var_names='effect')"
    script = f"import arviz; print('effect' in {summary}.index)"
    out, err = start(script).communicate()
    assert out == "True\n", err


@pytest.mark.slow
def test_two_first_fits_at_once_from_an_install_that_cannot_be_written(installed, tmp_path):
    home = tmp_path / "home"
    before = sorted(installed.rglob("*"))
    home.mkdir()
    options = with_home(home, installed)
    script = "print(mrdd.__file__, study.fit(seed=1).summary().iloc[0, 0])"
    first = [process.communicate() for process in [start(script, **options) for _ in range(2)]]
    out, err = start(script, **options).communicate()
    assert out.startswith(str(installed)), err
    assert [printed for printed, _ in first] == [out, out]
    assert sorted("Compiling" in said for _, said in first) == [False, True]
    assert "Compiling" not in err
    assert sorted(installed.rglob("*")) == before


META = "print(study.fit('meta', seed=1).summary().iloc[0, 0])"


@pytest.mark.slow
def test_warmed_code_serves_a_read_only_copy_with_other_file_times(tmp_path):
    package = tmp_path / "site" / "bayes_mrdd"
    shutil.copytree(Path(mrdd.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (tmp_path / "home").mkdir()
    first, said = start(META, **with_home(tmp_path / "home", package)).communicate()
    assert "Compiling" in said

    # As in a container's layer. Root may write anywhere, so the script refuses for it.
    for file in package.rglob("*"):
        os.utime(file, (0, 0))
    read_only = f"""
import sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or event == "open" and arguments[2] & {os.O_WRONLY | os.O_RDWR}
    if writes and {str(package)!r} in str(arguments[0]):
        raise OSError(30, "Read-only file system")
sys.addaudithook(refuse)
"""
    out, said = start(read_only + META, **with_home(tmp_path / "home", package)).communicate()
    assert (out, "Compiling" in said) == (first, False), said


@pytest.mark.slow
def test_a_full_disk_or_a_damaged_cache_costs_only_the_time_to_compile(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    full = """
import sys
def refuse(event, arguments):
    if event == "os.rename" and ".nb" in str(arguments[1]):
        raise OSError(28, "No space left on device")
sys.addaudithook(refuse)
"""
    first, said = start(full + META, **options).communicate()
    assert first, said
    assert said.count(f"'{tmp_path}' (No space left on device)") == 1
    assert start(META, **options).communicate()[0] == first

    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(b"")
    runs = [start(META, **options).communicate() for _ in range(2)]
    assert [(out, "Compiling" in said) for out, said in runs] == [(first, True), (first, False)]


def test_a_fit_comes_back_from_a_process_pool():
    study = sharp(simulated())
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        fit = pool.submit(study.fit, seed=1, progress=False).result()
    assert repr(fit) == repr(study.fit(seed=1, progress=False))
    assert len(fit.influence()) == study.n_sites


def test_threads_leave_warnings_and_printing_as_they_were(capsys):
    def analyse(seed):
        study = sharp(simulated(seed=seed, sites=12))
        print("seen")
        return repr(study.reference("rdrobust")), repr(study.reference("firc1")), study.checks()

    analyse(0)
    before = sys.stdout, gc.isenabled()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(analyse, range(12)))
    assert (sys.stdout, gc.isenabled()) == before
    assert capsys.readouterr().out == "seen\n" * 13
    with pytest.raises(mrdd.MrddWarning, match="Only 3 sites"):
        sharp(simulated(sites=3)).reference("firc1")
