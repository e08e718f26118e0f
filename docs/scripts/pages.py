"""What the scripts share: the real data, and writing results into the manual."""

import os
import re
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


def markdown(header, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def save_small(source, target):
    """A PNG of 256 colours, which is about a third of the size."""
    with Image.open(source) as image:
        few = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3)
    few.save(target, "png", optimize=True)
