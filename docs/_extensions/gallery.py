"""Bring the notebooks into the site, with a card for each that shows one of its pictures."""

import base64
import shutil
from pathlib import Path

import nbformat
from sphinx.util.docutils import SphinxDirective

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
CARD = """
:::{{grid-item-card}} {title}
:link: {name}
:link-type: doc
:img-top: /_build/thumbnails/{name}.png
:img-alt: A figure from this notebook
:::
"""


class Gallery(SphinxDirective):
    def run(self):
        folder, cards = Path(self.env.srcdir) / "_build" / "thumbnails", []
        folder.mkdir(parents=True, exist_ok=True)
        for path in sorted(Path(self.env.doc2path(self.env.docname)).parent.glob("*.ipynb")):
            self.env.note_dependency(path)
            cells = nbformat.read(path, 4).cells
            # All trace plots look alike.
            drawn = (cell for cell in cells if "plot_trace" not in cell.source)
            outputs = (x.get("data", {}) for cell in drawn for x in cell.get("outputs", []))
            picture = next(x["image/png"] for x in outputs if "image/png" in x)
            (folder / f"{path.stem}.png").write_bytes(base64.b64decode(picture))
            # Unescaped, the lesson's number would open a list.
            title = cells[0].source.splitlines()[0].removeprefix("# ").replace(".", r"\.", 1)
            cards.append(CARD.format(title=title, name=path.stem))
        return self.parse_text_to_nodes(f"::::{{grid}} 1 2 2 3\n:gutter: 3\n{''.join(cards)}::::")


def copy_notebooks(app):
    """Sphinx reads only what lies under its own folder."""
    for path in NOTEBOOKS.glob("*/*.ipynb"):
        shutil.copy2(path, Path(app.srcdir) / path.relative_to(NOTEBOOKS))


def setup(app):
    app.connect("builder-inited", copy_notebooks)
    app.add_directive("gallery", Gallery)
    return {"parallel_read_safe": True}
