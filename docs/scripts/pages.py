"""What the scripts share: the real data, and writing results into the manual."""

import os
import re
import textwrap
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("SEAMCUBE_DATA", ROOT.parent / "shared/data")).resolve()


def write_between(page, marker, text):
    """Replace what stands between `<!-- marker -->` and `<!-- end -->`."""
    marked = re.compile(rf"(<!-- {marker} -->\n).*?(<!-- end -->)", re.DOTALL)
    old = (ROOT / page).read_text(encoding="utf-8")
    new, count = marked.subn(lambda found: f"{found[1]}\n{text}\n\n{found[2]}", old)
    if count != 1:
        raise SystemExit(f"{page} must hold <!-- {marker} --> once.")
    (ROOT / page).write_text(new, encoding="utf-8")


def write_method(page, marker, *blocks):
    """Write tables and paragraphs into a method's page, and print them."""
    text = "\n\n".join(
        each if each.startswith("|") else textwrap.fill(each, 100, break_on_hyphens=False)
        for each in blocks
    )
    print(text, end="\n\n", flush=True)
    write_between(f"docs/methods/{page}.md", marker, text)


def rises(errors, default):
    """By how much each error exceeds the default's, as signed percentages."""
    percents = (round(100 * (each / base - 1)) for each, base in zip(errors, default, strict=True))
    return [f"{each:+d}%" if each else "0%" for each in percents]


def markdown(header, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def save_small(source, target):
    """A PNG of 256 colours, which is about a third of the size."""
    with Image.open(source) as image:
        few = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3)
    few.save(target, "png", optimize=True)
