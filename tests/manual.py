"""Runs the code blocks of the manual, and the notebooks. It is part of ``make docs``."""

import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    """The blocks of a page run in order, in a process of their own."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text())))
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=600)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    assert any(cell.get("outputs") for cell in notebook.cells)


def test_the_reference_lists_every_public_name():
    import qnopt

    listed = set(re.findall(r"::: qnopt\.(\w+)", (ROOT / "docs/reference.md").read_text()))
    assert listed >= set(qnopt.__all__)
