"""MkDocs hooks. The pages are written as GitHub shows them, and adapted here."""

import html
import re

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_PUBLIC_NAME = re.compile(r"^\| `(seamcube[\w.]+)` \|", re.MULTILINE)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        return "".join(map(with_docstrings, re.split(r"(?m)^(?=## )", markdown)))
    markdown = re.sub(r"(?ms)^```math\n(.*?)^```$", r"$$\n\1$$", markdown)
    return re.sub(r"\$`(.*?)`\$", r"$\1$", markdown)


def with_docstrings(section):
    return section + "".join(f"\n::: {name}\n\n" for name in _PUBLIC_NAME.findall(section))


def on_page_content(content, **_):
    """Equations as MathML, so that the manual loads no outside script."""

    def as_mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _EQUATION.sub(as_mathml, content)
