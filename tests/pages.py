"""Run the code in a page of the manual.

A ```text block straight after a ```python block shows what that code prints.
`python tests/pages.py docs/tutorial.md` writes those blocks anew, and runs the code in
the page's folder, so that it redraws its pictures.
"""

import io
import os
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

CODE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)


def outputs(page):
    """Run each block in turn, and yield its match with what it printed."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in CODE.finditer(text):
        # The padding makes a traceback give the line in the page.
        padding = "\n" * text.count("\n", 0, block.start("code"))
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(padding + block["code"], str(page), "exec"), namespace)
        yield block, re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)


def refresh(page):
    os.chdir(page.parent)
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(list(outputs(page))):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    refresh(Path(sys.argv[1]).resolve())
