"""Draw the pictures of the tutorial and the gallery into docs/images.

Name some on the command line to draw only those.
"""

import contextlib
import pathlib
import re
import runpy
import sys

DOCS = pathlib.Path(__file__).resolve().parent
EXAMPLES = {path.stem: path for path in (DOCS.parent / "examples").glob("*.py")}
ARGUMENTS = {"quick_start": ["--plot=quick_start.png"]}
del EXAMPLES["several_machines"]  # it has no picture

with contextlib.chdir(DOCS / "images"):
    for name in sys.argv[1:] or ["tutorial", *EXAMPLES]:
        if name == "tutorial":
            blocks = re.findall(
                r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL
            )
            exec("\n".join(blocks), {})
        else:
            sys.argv = [name, *ARGUMENTS.get(name, [])]
            runpy.run_path(str(EXAMPLES[name]))
