"""Sphinx's settings for `make docs`. It reads the whole project, so that the Markdown's own links work."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import dpjax

project, release, html_title = "dpjax", dpjax.__version__, "dpjax"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar = True
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # `make notebooks` stores their outputs, and the tests run them
html_theme, html_math_renderer, html_show_copyright, html_copy_source = "furo", "mathml", False, False

# The sidebar stands here so that the Markdown needs no directives.
_CONTENTS = {
    "Guide": "tutorial benches units fields rare loops planning questions design lessons",
    "Methods": "method smooth",
    "Reference": "study-file tables commands python reference glossary",
    "Measured": "validity speed benchmarks",
    "Developing": "architecture ../CHANGELOG",
}


def _add_contents(app: Any, page: str, source: list[str]) -> None:
    for caption, pages in _CONTENTS.items() if page == root_doc else ():
        listed = "".join(f"docs/{name}\n" for name in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}```\n"
    if page == "docs/lessons":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\n../notebooks/*\n```\n"


def _mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers show MathML by themselves, so the site needs no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    writer.body.append(
        f'<div style="overflow: auto hidden; padding: .3em 0">{formula}</div>' if display == "block" else formula
    )
    raise nodes.SkipNode


def _is_internal(app: Any, kind: str, name: str, member: Any, *_: Any) -> bool | None:
    """Of a study's members, two are public."""
    return (
        getattr(getattr(member, "fget", member), "__qualname__", "").startswith("Study.")
        and name not in ("with_data", "with_parameters")
        or None
    )


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("source-read", _add_contents)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
