import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.cli import analyse, simulate
from bayes_mrdd.designs.iv.base import REFERENCES
from bayes_mrdd.reference.sandwich import VCOVS
from bayes_mrdd.simulate.runner import GENERATORS

STUDY = (
    "study = mrdd.SharpRD(mrdd.simulate.sharp_rd(seed=1), outcome='outcome', running='score',"
    " site='site', cutoff=0, treated='<', bandwidth=1); "
)


@pytest.mark.parametrize(
    ("work", "unwanted"),
    [
        ("import bayes_mrdd.cli", "pandas scipy numba"),
        (STUDY + "study.reference().summary()", "pymc pytensor matplotlib nutpie"),
        (STUDY + "study.fit(seed=1, progress=False).summary()", "pymc"),
    ],
    ids=["help", "reference", "fit"],
)
def test_slow_packages_are_imported_only_when_needed(work, unwanted):
    script = f"import sys, bayes_mrdd as mrdd; {work}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not set(unwanted.split()) & set(loaded)


def test_the_help_lists_every_choice():
    assert analyse.IV_REFERENCES.split(", ") == list(REFERENCES)
    assert analyse.IV_ERRORS.split(", ") == list(VCOVS)
    assert set(simulate.GENERATORS) == set(GENERATORS)


def test_no_module_imports_itself_by_any_path_even_lazily_or_for_types():
    package, imports = Path(mrdd.__file__).parent, {}
    for file in package.rglob("*.py"):
        name = ".".join(file.relative_to(package.parent).with_suffix("").parts)
        nodes = [x for x in ast.walk(ast.parse(file.read_bytes())) if isinstance(x, ast.ImportFrom)]
        imports[name] = {
            y for x in nodes for a in x.names for y in (x.module, f"{x.module}.{a.name}")
        }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("bayes_mrdd.results.base") < order.index("bayes_mrdd.results.fit")
