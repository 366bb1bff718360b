"""Sphinx's settings. The pages are plain Markdown, and `index.md` also gives the site its menu."""

import html
import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer
from sphinx.application import Sphinx

project = html_title = "coupling"
extensions = ["myst_parser", "sphinx_copybutton"]
exclude_patterns = ["site"]
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
smartquotes = False  # which would turn the two hyphens of a flag into a dash
copybutton_exclude = ".gp, .go"  # a terminal's prompts and output
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = html_use_index = False


def _with_menu(_: Sphinx, page: str, source: list[str]) -> None:
    """Each heading of the first page is a part of the menu, with the pages that it links to."""
    for part in source[0].split("\n## ")[1:] if page == "index" else ():
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\.md\)", part, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n{pages}\n```\n"


def _as_mathml(translator: Any, node: nodes.math_block) -> None:
    """Browsers typeset MathML themselves, so the site loads nothing from anywhere else."""
    for line in filter(None, re.split(r"\\\\\s*\n", node.astext())):
        markup = convert(line, display="block")
        if unknown := re.findall(r"\\[a-zA-Z]+", html.unescape(markup)):
            raise ValueError(f"{unknown[0]} can't be typeset, in {line}")
        translator.body.append(f'<div class="equation">{markup}</div>')
    raise nodes.SkipNode


def _inline_as_mathml(translator: Any, node: nodes.math) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _with_menu)
    app.add_html_math_renderer("mathml", (_inline_as_mathml, None), (_as_mathml, None))
    app.add_lexer("output", TextLexer)
