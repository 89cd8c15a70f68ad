"""Sphinx's settings. `make docs` builds the site."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "_extensions"))

project, release = "bayes_mrdd", metadata.version("bayes-mrdd")
extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_design"]
extensions += ["sphinxcontrib.bibtex", "commands", "gallery", "mathml"]
bibtex_bibfiles = ["references.bib"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their output, and the tests run them.
nb_execution_mode = "off"
nb_merge_streams = True
nb_code_prompt_show, nb_code_prompt_hide = "Show the working", "Hide the working"

default_role, highlight_language = "code", "none"
autodoc_typehints, autodoc_member_order = "none", "groupwise"
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_param = False, True, False
napoleon_use_rtype = False

html_theme, html_title = "pydata_sphinx_theme", project
html_static_path, html_css_files = ["_static"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_sidebars = {page: [] for page in ("getting-started", "glossary")}
html_theme_options = {
    "secondary_sidebar_items": {
        "*": ["page-toc"],
        "api/*": ["page-toc"],
        "course/*": [],
        "reanalyses/*": [],
    }
}
html_theme_options |= {
    "navigation_with_keys": False,
    "header_links_before_dropdown": 6,
    "footer_start": [],
    "footer_end": [],
}


def hide_constructors(app, what, name, value, options, signature, returned):
    """Results are returned, and never made by users."""
    is_result = what == "class" and (hasattr(value, "save") or name.count(".") > 2)
    return ("", None) if is_result or name == "bayes_mrdd.Checks" else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructors)
