import doctest
import importlib
import re

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient
from pages import run_page

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_examples(page, outside_file, tmp_path, monkeypatch):
    def before(code):
        if re.search("load_t_housing|load_spine", code):
            monkeypatch.setenv("PROSGPV_DATA", str(outside_file("data.RData").parent))
        monkeypatch.chdir(tmp_path)

    assert run_page(page, before) == page.read_text(encoding="utf-8").count("```python")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstrings():
    failed, attempted = doctest.testmod(importlib.import_module("prosgpv"))
    assert attempted
    assert not failed


def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws its plots inline
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("Selected model" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)
    assert "Tumour size" in (tmp_path / "table.csv").read_text()
