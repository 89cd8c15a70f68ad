import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.cli import analyse, simulate
from bayes_mrdd.designs.iv.base import REFERENCES
from bayes_mrdd.reference.sandwich import VCOVS
from bayes_mrdd.simulate.runner import GENERATORS

ROOT = Path(__file__).parents[1]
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


def test_every_package_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = [*project["dependencies"], *chain(*project["optional-dependencies"].values())]
    declared = {re.match(r"[\w-]+", x)[0].replace("-", "_").removeprefix("python_") for x in listed}
    imported = set()
    for file in Path(mrdd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if hasattr(node, "module") else [x.name for x in node.names]
                imported |= {name.partition(".")[0] for name in names}
    # PyMC pins its own PyTensor, and Dask's extra brings distributed.
    assert imported - declared - sys.stdlib_module_names <= {"pytensor", "distributed"}


def test_the_top_level_is_the_one_that_the_owner_asked_for():
    wanted = {"pyproject.toml", "bayes_mrdd", "models", "notebooks", "tests", "README.md"}
    assert wanted <= {path.name for path in ROOT.iterdir()}
    assert list(ROOT.glob("notebooks/course/*.ipynb"))
