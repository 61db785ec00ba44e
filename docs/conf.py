"""Sphinx's settings. The site's source is the repository's root, so that links work there and in the site alike."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

import jaxrel

project, release, root_doc = "jaxrel", jaxrel.__version__, "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors, nb_execution_mode = ["dollarmath"], 3, "off"
html_theme, html_title, html_math_renderer = "furo", f"jaxrel {release}", "mathml"
html_static_path, html_css_files = ["style.css"], ["style.css"]
html_show_copyright = html_copy_source = False
default_role, add_module_names, toc_object_entries_show_parents = "py:obj", False, "hide"
autodoc_typehints, autodoc_inherit_docstrings, autodoc_member_order = "none", False, "bysource"
autodoc_default_options = {"members": True}
napoleon_use_admonition_for_examples = False

MADE_BY_THE_LIBRARY = ("Fit", "LifeData", "Posterior", "Prediction", "Ranking", "Readings", "Repairs", "StudyResult")


def contents(app, name, source):
    """The tables in contents.md, each under its heading, are the site's menu too."""
    if name == root_doc:
        listed = Path(app.confdir, "contents.md").read_text()
        source[0] += "\n```{toctree}\n:hidden:\n\ndocs/contents\n```\n"
        for caption, table in re.findall(r"^## (.*)\n\n((?:\|.*\n)+)", listed, re.M):
            links = re.findall(r"^\| \[(.*?)\]\((.*?)\)", table, re.M)
            pages = "\n".join(f"{title} <docs/{page}>" for title, page in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def is_internal(app, what, name, member, skip, options):
    marked = hasattr(getattr(member, "fget", getattr(member, "__func__", member)), "internal")
    is_field = type(member).__name__ == "_tuplegetter"
    is_value = what == "class" and not (inspect.isroutine(member) or isinstance(member, property))
    return skip or marked or is_field or is_value or inspect.ismodule(member)


def signature(app, what, name, member, options, arguments, returns):
    hidden = what == "class" and (member.__name__ in MADE_BY_THE_LIBRARY or issubclass(member, int))
    return ("", None) if hidden else None


def docstring(app, what, name, member, options, lines):
    """Arguments are written as ``names : meaning``, which becomes a list. `Status` gains a table of its members."""

    def as_list(section):
        return f".. rubric:: {section[1]}\n\n" + re.sub(r"^(\S.*?) : ", r"* ``\1``: ", section[2], flags=re.M).replace(
            "\n    ", "\n  "
        )

    text = re.sub(r"^(Parameters|Attributes|Returns)\n-+\n((?:.+\n?)+)", as_list, "\n".join(lines), flags=re.M)
    if member is jaxrel.Status:
        rows = (f"   * - ``{x.name}`` ({x.value})\n     - {x.message}\n" for x in member)
        text += "\n\n.. list-table::\n\n" + "".join(rows)
    lines[:] = [*text.splitlines(), ""]


def as_mathml(display):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def visit(writer, node):
        writer.body.append(convert(node.astext().replace(r"\log", r"\log\,"), display=display))
        raise nodes.SkipNode

    return visit, None


def front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    for language in ("output", "csv"):
        app.add_lexer(language, TextLexer)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.connect("source-read", contents)
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", docstring, priority=400)
    app.connect("build-finished", front_page)
