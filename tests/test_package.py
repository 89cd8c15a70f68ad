import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import bayes_mrdd as mrdd


def test_import_and_reference_load_neither_pymc_nor_matplotlib():
    script = (
        "import sys, bayes_mrdd as mrdd\n"
        "mrdd.SharpRD(mrdd.simulate.sharp_rd(seed=1), outcome='outcome', running='score',"
        " site='site', cutoff=0, treated='<', bandwidth=1).reference().summary()\n"
        "print({'pymc', 'pytensor', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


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
