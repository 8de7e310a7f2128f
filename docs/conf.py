"""Sphinx settings for `make docs`, which makes a site of the checkout's Markdown."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

project = "pyomo_cvarcut"
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "examples/README.md"]
exclude_patterns = [".venv", "build"]

extensions = ["myst_parser"]
myst_heading_anchors = 4

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False

#: A row of the README's table of pages: the title and the path.
PAGE_ROW = re.compile(r"^\| \[(.+?)\]\((\S+)\.md\) \|", re.MULTILINE)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_index_page)


def _add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Take the sidebar from the README's table, so that pages are listed only once."""
    if name == root_doc:
        pages = [f"{title} <{path}>" for title, path in PAGE_ROW.findall(source[0])]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```"])


def _add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        site = Path(app.outdir)
        shutil.copyfile(site / f"{root_doc}.html", site / "index.html")
