"""Typeset equations as the site is built, so that a page needs no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert


def typeset(node, display):
    # The converter keeps the backslash of an underscore in text, and gives a tilde for \\sim.
    return convert(node.astext(), display=display).replace("\\_", "_").replace(">~<", ">&sim;<")


def inline(writer, node):
    writer.body.append(typeset(node, "inline"))
    raise nodes.SkipNode


def block(writer, node):
    writer.body.append(f'<div class="math">{typeset(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
    return {"parallel_read_safe": True}
