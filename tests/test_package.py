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


def modules():
    package = Path(mrdd.__file__).parent
    for file in package.rglob("*.py"):
        parts = file.relative_to(package.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(file.read_bytes())


def test_no_module_imports_itself_by_any_path_even_lazily_or_for_types():
    trees, imports = dict(modules()), {}
    for name, tree in trees.items():
        found = imports[name] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import."
                inner = (f"{node.module}.{x.name}" for x in node.names)
                found |= {x if x in trees else node.module for x in inner}
            elif isinstance(node, ast.Import):
                found |= {x.name for x in node.names}
            elif isinstance(node, ast.Constant) and name != "bayes_mrdd.support.lazy":
                # A module's name in a string is how `import_module` and `on_demand` would get it.
                found |= {x for x in (node.value, f"bayes_mrdd.{node.value}") if is_inner(x)}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("bayes_mrdd.results.base") < order.index("bayes_mrdd.results.fit")


def is_inner(name):
    return isinstance(name, str) and re.fullmatch(r"bayes_mrdd(\.\w+){2,}", name)


def test_only_kernels_find_a_column_of_cross_products_by_its_number():
    tables = "gram|grams|within|means|products|jumps|coefficients|predictors"
    by_number = re.compile(rf"({tables})\[[^[]*, [-:]*\d+:?\]$")
    kernels = re.compile(r"kernel|iv\.equations|reference\.mixed|latent\.reference\.structure")
    found = []
    for name, tree in modules():
        for node in () if kernels.search(name) else ast.walk(tree):
            if isinstance(node, ast.Subscript) and by_number.search(ast.unparse(node)):
                found.append(f"{name}: {ast.unparse(node)}")
    assert not found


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
