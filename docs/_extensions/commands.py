"""Each command and its options, from their help."""

import typer
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from bayes_mrdd.cli import app as commands


class Commands(SphinxDirective):
    def run(self):
        return [section(*each) for each in typer.main.get_command(commands).commands.items()]


def section(name, command):
    options = nodes.definition_list()
    for option in command.params:
        flags = " / ".join([*option.opts, *option.secondary_opts])
        term = nodes.term("", "", nodes.literal(text=f"{flags} {option.metavar or ''}".strip()))
        text = nodes.paragraph(text=f"{option.help or ''}{' Required.' * option.required}")
        options += nodes.definition_list_item("", term, nodes.definition("", text))
    title = nodes.title(text=f"bayes-mrdd {name}")
    parts = title, nodes.paragraph(text=command.help), options
    # So that --flags keep their dashes.
    return nodes.section("", *parts, ids=[name], support_smartquotes=False)


def setup(app):
    app.add_directive("commands", Commands)
    return {"parallel_read_safe": True}
