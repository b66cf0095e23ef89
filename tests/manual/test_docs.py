"""Run the code in the manual. The blocks of a page share their names, as a reader's would."""

import doctest
import pathlib
import re

import jax
import matplotlib.pyplot as plt
import pytest
from problems import slow

import jaxfrac as jf

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *slow(*sorted((ROOT / "docs").glob("*.md")))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for promised in re.findall(r"^print\(.*\)  # (.*)$", block, re.MULTILINE):
            assert promised.removesuffix("...") in printed
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_interface_page_names_everything_public():
    text = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in jf.__all__ if f"`{name}" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in jf.__all__ if name != "RuleComparison"])
def test_the_example_in_a_docstring(name):
    names = {"jf": jf, "jax": jax, "jnp": jax.numpy}
    test = doctest.DocTestParser().get_doctest(getattr(jf, name).__doc__, names, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert result.attempted
    assert not result.failed


def test_the_reference_has_everything_public():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert [name for name in [*jf.__all__, "plot"] if f"::: jaxfrac.{name}\n" not in text] == []


def test_the_gallery_shows_every_example():
    text = (ROOT / "docs" / "gallery.md").read_text()
    assert [path.name for path in (ROOT / "examples").glob("*.py") if path.name not in text] == []
