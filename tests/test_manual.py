"""The examples of the README and the manual run, each page from top to bottom."""

import re
import sys
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {
    str(page.relative_to(ROOT)): examples
    for page in ALL_PAGES
    if (examples := EXAMPLE.findall(page.read_text(encoding="utf-8")))
}


def run_page(page, monkeypatch):
    monkeypatch.setitem(sys.modules, "example", module := ModuleType("example"))
    for example in PAGES[page]:
        exec(compile(example, page, "exec"), vars(module))
    plt.close("all")
    return module


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = vars(run_page(page, monkeypatch))
    assert any(not name.startswith("__") for name in names)


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_github_shows_the_page_and_follows_its_links(page):
    text = prose(page)
    assert not re.findall(r"(?m)^(?:!!!|:::|\?\?\?|=== ).*", text), "only MkDocs knows these"
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", prose(linked).lower())
            assert anchor in [re.sub(r"[^\w -]", "", it).replace(" ", "-") for it in headings]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def test_the_method_that_the_architecture_page_adds_works(monkeypatch):
    import seamcube
    from seamcube.methods import METHODS

    run_page("docs/architecture.md", monkeypatch)
    monkeypatch.setitem(METHODS, "median", "example")
    scene = seamcube.simulate.scene((4, 4), "2021-07-01", "2021-07-31")
    cube = seamcube.reconstruct(scene.stack, "median")
    assert float(abs(cube.nir - scene.truth.nir).mean()) < 0.02
