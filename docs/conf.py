"""The settings of the site that `make docs` builds.

The pages are plain Markdown, so that they also read well in the repository. What only Sphinx
understands, such as the sidebar and each demo's code, is added to them here.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import basix_qtilde

project = html_title = "basix_qtilde"
copyright = "the basix_qtilde developers"
release = basix_qtilde.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

highlight_language = "text"
default_role = "py:obj"
nitpicky = True
nitpick_ignore_regex = [
    ("py:exc", r"(Value|Type|Runtime|Import|OS|FileNotFound)Error"),
    ("py:class", r"dolfinx\..*"),
]
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "BaseException, tuple"}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # most are long unions, which the docstrings give in words
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = html_copy_source = False
html_math_renderer = "mathml"  # browsers typeset it themselves, with no script to download

_SCRIPT = re.compile(r"([_^])(\([^()]+\)|-|(?:[^\W_]|xy|xz|yz|old)(?![A-Za-z0-9_]))")
_ROOT_PAGES = {"contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}


def _sidebar(page: str) -> str:
    """A table of contents for each section of a page, from the links that start its rows."""
    trees = ""
    for title, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", page, re.MULTILINE):
        if links := re.findall(r"^\| \[.*?\]\(([\w/-]+)\.(?:md|rst)\)", body, re.MULTILINE):
            trees += "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {title}", *links, "```\n"]
            )
    return trees


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    for page, file in _ROOT_PAGES.items():
        if name == page:
            source[0] = (Path(app.srcdir).parent / file).read_text("utf-8").replace("](docs/", "](")
            app.env.note_dependency(f"../{file}")
    if name in ("index", "demos/index"):
        source[0] += _sidebar(source[0])
    elif name.startswith("demos/"):
        source[0] += f"\n## Code\n\n```{{literalinclude}} ../../{name}.py\n:language: python\n```\n"


def _set_scripts(app: Sphinx, doctree: nodes.document, name: str) -> None:
    """Typeset the plain notation of the prose and the docstrings, such as Q_r^- Λ^(k+1)."""
    for text in list(doctree.findall(nodes.Text)):
        if not isinstance(text.parent, nodes.paragraph | nodes.strong | nodes.emphasis):
            continue
        first, *rest = _SCRIPT.split(str(text))
        parts = [nodes.Text(first)]
        for mark, script, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            kind = nodes.subscript if mark == "_" else nodes.superscript
            parts += [kind(text=script.strip("()").replace("-", "−")), nodes.Text(after)]
        text.parent.replace(text, parts)


def _inline_math(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _display_math(writer: HTML5Translator, node: nodes.math_block) -> None:
    """Equations that a wide gap separates stand side by side, or on a narrow page in a column."""
    parts = (convert(part, display="block") for part in node.astext().split(r"\qquad"))
    writer.body.append(f'<div class="equations">{"".join(parts)}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("doctree-resolved", _set_scripts)
    app.add_html_math_renderer("mathml", (_inline_math, None), (_display_math, None))
