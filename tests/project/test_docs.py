"""The manual's code runs, its links lead somewhere, and it lists the whole API."""

import inspect
import re
import sys

import pytest

import basix_qtilde as qt
from processes import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    (tmp_path / "example.py").write_text(code(page))
    run(sys.executable, "example.py", cwd=tmp_path, ranks=2 if page.name == "README.md" else 1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", qt.__all__)
def test_the_api_page_gives_each_signature(name):
    (listed,) = set(re.findall(rf"`qt\.{name}(\(.*?\))?`", (ROOT / "docs/api.md").read_text()))
    if listed and "…" not in listed:
        actual = [p for p in inspect.signature(getattr(qt, name)).parameters if "petsc" not in p]
        assert re.findall(r"\w+", listed) == actual
