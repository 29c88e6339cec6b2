"""Sphinx settings. `make docs` copies the pages into one folder, with the README as its index, and builds that."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import lcpi

project, release, html_title = "lcpi", lcpi.__version__, "lcpi"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.md", "docs/*.md", "vignettes/*.md", "vignettes/*.ipynb"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
html_static_path, html_css_files = ["style.css"], ["style.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and `make vignettes` runs them
default_role, add_module_names, autodoc_typehints, autodoc_member_order = "literal", False, "none", "bysource"
napoleon_use_rtype, toc_object_entries_show_parents = False, "hide"
html_math_renderer = "mathml"  # browsers draw it themselves, so a reader needs no network either


def _math(display):
    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def _add_contents(app, name, source):
    """The sidebar has the pages that the README's lists link to, under their headings; and so for the vignettes."""
    if name not in ("index", "vignettes/README"):
        return
    for section in re.split(r"^#+ ", source[0], flags=re.MULTILINE):
        if pages := re.findall(r"^[|-] \[[^]]+\]\(([^)#]+)\)", section, re.MULTILINE):
            caption = f":caption: {section.splitlines()[0]}\n" if name == "index" else ""
            source[0] += f"\n```{{toctree}}\n:hidden:\n{caption}\n" + "\n".join(pages) + "\n```\n"


def setup(app):
    app.add_html_math_renderer("mathml", _math("inline"), _math("block"))
    app.connect("source-read", _add_contents)
