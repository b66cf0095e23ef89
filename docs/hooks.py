"""MkDocs hooks: the README is the home page, and formulas become MathML, which needs no script."""

import html
import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = pathlib.Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    generated = {"index.md": readme.replace("](LICENSE)", "](LICENSE.txt)")}
    generated["LICENSE.txt"] = (ROOT / "LICENSE").read_text()
    for path in (ROOT / "examples").glob("*.py"):
        generated[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{path.read_text()}```"
    for name, content in generated.items():
        level = InclusionLevel.INCLUDED if name == "index.md" else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, content=content, inclusion=level))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, mathml, content, flags=re.DOTALL)
