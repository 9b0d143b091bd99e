"""The site has every public name with its arguments, and no link into nothing."""

import inspect
import re
import sys
from urllib.parse import unquote

import pytest

import basix_qtilde as qt
from processes import ROOT, run


def public():
    """Each public function, class, method and property, by its full name."""
    for module in qt, qt.forms:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(item):
                continue
            yield path, item
            for member in dir(item) if inspect.isclass(item) else ():
                if not member.startswith("_") and not hasattr(RuntimeError, member):
                    yield f"{path}.{member}", getattr(item, member)


PUBLIC = dict(public())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The text of each page, by its path."""
    pytest.importorskip("sphinx")
    folder = tmp_path_factory.mktemp("site")
    run(sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", "docs", folder, cwd=ROOT)
    return {page: page.read_text("utf-8") for page in folder.rglob("*.html")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_describes_each_argument(name):
    item = PUBLIC[name]
    text = inspect.getdoc(item)
    assert text.splitlines()[0].endswith(".")
    if callable(item) and item is not qt.ConvergenceError:
        described = re.search(r"Args:\n((?:    .*\n?)*)|$", text)[1] or ""
        arguments = set(inspect.signature(item).parameters) - {"self"}
        assert set(re.findall(r"^    (\w+):", described, re.MULTILINE)) == arguments


@pytest.mark.slow
def test_the_reference_has_every_public_name(site):
    entries = {name for text in site.values() for name in re.findall(r'<dt .*?id="(.*?)"', text)}
    assert set(PUBLIC) - entries == set()


@pytest.mark.slow
def test_each_link_and_asset_is_in_the_site(site):
    for page, text in site.items():
        assert not re.search(r'<(script|img) [^>]*src="http|<link [^>]*href="http', text), page
        for path, anchor in re.findall(
            r'<\w[^<>]* (?:href|src)="(?!http)([^"#?]*)[^"#]*#?([^"]*)"', text
        ):
            target = (page.parent / unquote(path)).resolve() if path else page
            assert target.is_file(), (page.name, path)
            assert not anchor or f'id="{unquote(anchor)}"' in site[target], (page.name, anchor)


@pytest.mark.slow
def test_no_subscript_is_taken_for_emphasis(site):
    """Markdown reads the text between two underscores so, if the first follows a bracket."""
    for page, text in site.items():
        assert not re.search(r"[^\s>(]<em>", text), page.name


@pytest.mark.slow
def test_a_demo_has_its_equations_picture_and_code(site):
    pages = [page for page in site if page.parent.name == "demos" and page.stem != "index"]
    assert pages
    for page in pages:
        assert all(part in site[page] for part in ("<math", "_images/", "__main__")), page.name
