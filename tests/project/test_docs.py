"""The manual's code runs, its links lead somewhere, and it lists the whole API."""

import inspect
import re
import sys

import pytest
from petsc4py import PETSc

import basix_qtilde as qt
from processes import ROOT, run

PAGES = [
    path for folder in ("", "docs", "docs/demos") for path in sorted((ROOT / folder).glob("*.md"))
]


def code(page, kind="python"):
    return "\n".join(re.findall(rf"```{kind}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    (tmp_path / "example.py").write_text(code(page))
    run(sys.executable, "example.py", cwd=tmp_path, ranks=2 if page.name == "README.md" else 1)


def test_the_first_steps_lead_from_gmsh_to_a_file(tmp_path, gmsh):
    for kind, ranks in ("gmsh", 1), ("mpi", 2):
        (tmp_path / "step.py").write_text(code(ROOT / "docs/first-steps.md", f"python {kind}"))
        output = run(sys.executable, "step.py", cwd=tmp_path, ranks=ranks)
    assert "Warning" not in output
    assert (tmp_path / "output/flow.pvd").is_file()


def test_the_worked_change_mends_its_test(monkeypatch):
    names = {"PETSc": PETSc}
    exec(code(ROOT / "CONTRIBUTING.md", "python contributing"), names)
    test = names["test_the_diagonal_is_that_of_the_assembled_mass"]
    with pytest.raises(AttributeError, match="diagonal"):
        test()
    monkeypatch.setattr(qt.LumpedMass, "diagonal", names["diagonal"], raising=False)
    test()


def test_each_demo_has_a_page_in_the_gallery():
    demos = [path for path in (ROOT / "demos").glob("*.py") if "__main__" in path.read_text()]
    listed = re.findall(r"\((\w+)\.md\)", (ROOT / "docs/demos/index.md").read_text())
    assert sorted(listed) == sorted(path.stem for path in demos)


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {qt.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"## (.*)", (ROOT / "CHANGELOG.md").read_text())[1] == qt.__version__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!<?http)([^)#]*)#?([^)]*)\)", page.read_text()):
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
