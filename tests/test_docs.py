import contextlib
import doctest
import importlib
import re

import nbformat
import numpy as np
import pytest
from helpers import ROOT, draw
from nbclient import NotebookClient
from pages import run_page
from printed import assert_prints_alike

from prosgpv import prosgpv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = {"wide.md": pytest.mark.exhaustive}
WITH_CODE = [
    pytest.param(page, marks=SLOW.get(page.name, ()))
    for page in PAGES
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_examples(page, outside_file, tmp_path, monkeypatch):
    def before(code):
        if re.search("load_t_housing|load_spine", code):
            monkeypatch.setenv("PROSGPV_DATA", str(outside_file("data.RData").parent))
        monkeypatch.chdir(tmp_path)

    assert run_page(page, before) == page.read_text(encoding="utf-8").count("```python")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_readmes_table_of_studies():
    calls = re.findall(r"^\| .* \| `(prosgpv\(.*)` \|$", PAGES[0].read_text("utf-8"), re.MULTILINE)
    assert len(calls) == 6
    rows, table = np.arange(600), draw(n=600)
    roles = {"drug": rows % 2, "firm": rows // 10, "year": rows % 10, "id": rows // 10}
    roles |= {"w": 1 + rows % 3, "psu": rows // 10, "stratum": rows // 100}
    for call in calls:
        used = {name: values for name, values in roles.items() if re.search(rf"\b{name}\b", call)}
        found = eval(call.replace("\\|", "|"), {"prosgpv": prosgpv, "data": table.assign(**used)})
        assert re.search("'x0', 'x1'|x1 +x1|calibration_slope", str(found))


def test_docstrings():
    failed, attempted = doctest.testmod(importlib.import_module("prosgpv"))
    assert attempted
    assert not failed


@pytest.mark.exhaustive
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


@pytest.mark.parametrize(
    ("other", "alike"),
    [
        ("x1  -0.6311  1,200.0  3 rows  1.0e-05", True),
        ("x1 -0.6312 1,200.1 3 rows 1.1e-05", False),
        ("x1 0.6310 1,200.1 3 rows 1.1e-05", False),
        ("x1 -0.6310 1,200.1 4 rows 1.1e-05", False),
        ("x2 -0.6310 1,200.1 3 rows 1.1e-05", False),
        ("x1 -0.6310 1,200.1 3 rows 1.1e-06", False),
    ],
)
def test_only_the_last_printed_digit_may_differ(other, alike):
    with contextlib.nullcontext() if alike else pytest.raises(AssertionError):
        assert_prints_alike("x1 -0.6310 1,200.1 3 rows 1.1e-05", other)
