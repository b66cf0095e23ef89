"""Run the code in the manual. The blocks of a page share their names, as a reader's would."""

import pathlib
import re

import matplotlib.pyplot as plt
import pytest

import jaxfrac as jf

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
