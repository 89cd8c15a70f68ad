import subprocess
import sys


def test_import_and_reference_load_neither_pymc_nor_matplotlib():
    script = (
        "import sys, bayes_mrdd as mrdd\n"
        "mrdd.SharpRD(mrdd.simulate.sharp_rd(seed=1), outcome='outcome', running='score',"
        " site='site', cutoff=0, treated='<', bandwidth=1).reference().summary()\n"
        "print({'pymc', 'pytensor', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
