"""Run the notebooks that need no account, and store their results so that GitHub shows them.

python docs/scripts/notebooks.py [NAME...]
"""

import base64
import io
import sys
from contextlib import nullcontext
from tempfile import TemporaryDirectory

import nbformat
from examples import belgian_catalogue
from nbclient import NotebookClient
from pages import ROOT, save_small

NAMES = ("01-quick-start", "05-rtlsr-mp", "06-batch", "07-fusion", "09-stac")
PREAMBLE = """
import pytest_socket, xarray
pytest_socket.socket_allow_hosts(["127.0.0.1"], allow_unix_socket=True)
xarray.set_options(display_style="text", display_expand_attrs=False, display_max_rows=8)
"""


def refresh(name):
    path = ROOT / "notebooks" / f"{name}.ipynb"
    notebook, copy = nbformat.read(path, 4), nbformat.read(path, 4)
    copy.cells.insert(0, nbformat.v4.new_code_cell(PREAMBLE))
    server = belgian_catalogue() if name == "09-stac" else nullcontext({})
    with server as changes, TemporaryDirectory() as folder:
        for cell in copy.cells:
            for old, new in changes.items():
                cell.source = cell.source.replace(old, new)
        NotebookClient(copy, timeout=1800, resources={"metadata": {"path": folder}}).execute()
    for cell, ran in zip(notebook.cells, copy.cells[1:], strict=True):
        if cell.cell_type == "code":
            cell.execution_count = ran.execution_count - 1
            cell.outputs = list(results(ran.outputs, cell.execution_count))
    nbformat.write(notebook, path)


def results(outputs, count):
    """Without progress and notices, which name this machine's folders."""
    for output in outputs:
        data = output.get("data", {})
        cleared = not data.get("text/plain", "stream").strip()
        if cleared or output.get("name") == "stderr" or any("widget" in kind for kind in data):
            continue
        if data.get("text/plain", "").startswith("<xarray"):
            data.pop("text/html", None)
        if "image/png" in data:
            save_small(io.BytesIO(base64.b64decode(data["image/png"])), small := io.BytesIO())
            data["image/png"] = base64.b64encode(small.getvalue()).decode()
        if "execution_count" in output:
            output.execution_count = count
        yield output


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        refresh(name)
