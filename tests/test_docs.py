"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from pages import CODE, outputs

import pyomo_cvarcut

ROOT = Path(__file__).parents[1]
DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *DOCS]


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", CODE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


def reference():
    """The text of each entry in the API reference, by name."""
    entry = re.compile(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", re.MULTILINE | re.DOTALL)
    return dict(entry.findall(read(ROOT / "docs" / "api.md")))


def own_members(cls):
    """The public names that this package gives a class, as opposed to Pyomo."""
    classes = [*cls.__mro__, getattr(cls, "_ComponentDataClass", object)]
    ours = [c for c in classes if c.__module__.startswith("pyomo_cvarcut")]
    names = {name for c in ours for name in vars(c)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    pyomo_hooks = {"construct", "add", "activate", "deactivate", "pprint"}
    return {name for name in names - pyomo_hooks if not name.startswith("_")}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(read(page))], ids=name_of
)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed in outputs(page):
        if block["shown"] is not None:
            assert printed.split() == block["shown"].split()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)(.*?)\)", CODE.sub("", read(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert not [page for page in DOCS if f"({name_of(page)})" not in readme]


def test_reference_and_exports_agree():
    assert sorted(reference()) == sorted(pyomo_cvarcut.__all__)


@pytest.mark.parametrize("name", pyomo_cvarcut.__all__)
def test_reference_names_every_member_and_argument(name):
    exported = getattr(pyomo_cvarcut, name)
    wanted = set()
    if inspect.isclass(exported):
        wanted |= own_members(exported)
    if name in ("CVaRConstraint", "FactorScenarios"):
        wanted |= inspect.signature(exported.__init__).parameters.keys() - {"self"}
    if inspect.isfunction(exported):
        wanted |= inspect.signature(exported).parameters.keys()
    if name.endswith("Constraint") and name != "CVaRConstraint":
        wanted |= inspect.signature(exported.__init__).parameters.keys() - {"self"}
        first = pyomo_cvarcut.CVaRConstraint
        wanted -= (
            own_members(first) | inspect.signature(first.__init__).parameters.keys()
        )
    code = " ".join(re.findall(r"`(.*?)`", reference()[name]))
    assert not wanted - set(re.findall(r"\w+", code))


def documented():
    """Each public name, and each public method of a public class."""
    for name in pyomo_cvarcut.__all__:
        exported = getattr(pyomo_cvarcut, name)
        yield pytest.param(exported, id=name)
        owner = getattr(exported, "_ComponentDataClass", exported)
        for member in sorted(own_members(exported)) if inspect.isclass(owner) else ():
            if inspect.isfunction(method := getattr(owner, member, None)):
                yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("public", list(documented()))
def test_docstring_follows_numpydoc(public):
    sections = re.findall(r"^(\w+)\n-+$", inspect.getdoc(public), re.MULTILINE)
    assert "Examples" in sections
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        for name in signature.parameters.keys() - {"self"}:
            assert re.search(
                rf"^(\w+, )*{name}\b", inspect.getdoc(public), re.MULTILINE
            )
        assert signature.return_annotation is None or "Returns" in sections
