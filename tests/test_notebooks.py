"""The notebooks that need no account run as they are. tests/gee runs the others."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
BLOCK_SOCKETS = (
    "import pytest_socket; pytest_socket.socket_allow_hosts(['127.0.0.1'], allow_unix_socket=True)"
)
OFFLINE = ["01-quick-start", "05-rtlsr-mp", "06-batch", "07-fusion"]


@pytest.mark.parametrize("name", [*OFFLINE, "09-stac"])
def test_it_stores_small_pictures_and_nothing_of_the_machine_that_ran_it(name):
    text = (NOTEBOOKS / f"{name}.ipynb").read_text(encoding="utf-8")
    assert '"image/png"' in text
    assert len(text) < 200_000
    assert not re.search(r"[ '](/\w+){2}|127\.0\.0\.1|Traceback", text)


@pytest.mark.filterwarnings("ignore:Jupyter is migrating")
def test_each_runs_and_draws(tmp_path, monkeypatch):
    for variable in ("IPYTHONDIR", "JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / "jupyter"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    own = {name: nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4).cells for name in OFFLINE}
    # One kernel, to import everything once, which forgets its names between the notebooks.
    cells = [cell for each in own.values() for cell in (new_code_cell("%reset -f"), *each)]
    notebook = new_notebook(cells=[new_code_cell(BLOCK_SOCKETS)])
    notebook.cells += cells
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    for name, cells in own.items():
        outputs = [output for cell in cells for output in cell.get("outputs", ())]
        assert any("image/png" in output.get("data", {}) for output in outputs), name
