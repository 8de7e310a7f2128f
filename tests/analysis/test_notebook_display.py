"""Results and frontiers as HTML."""

from xml.etree import ElementTree

import pytest
from models import attempt, long_only

from pyomo_cvarcut import frontier

BOOK = long_only(100)
NAME = "<b>P&L_$1$"


@pytest.fixture
def model():
    m = BOOK.bare()
    m.add_component(NAME, BOOK.block(m, limit=0))
    return m


def parsed(shown):
    return ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")


def test_result(model):
    page = parsed(attempt(model))
    cells = {row[0].text: row[1].text for row in page.iter("tr")}
    assert cells["status"] == "infeasible" and NAME in cells["message"]
    assert "mathjax_ignore" in page[0].get("class")


def test_frontier(model):
    found = frontier(model, model.component(NAME), limits=[0, 1], progress=False)
    page = parsed(found)
    assert NAME in page[0].text and NAME in repr(found)
    assert [row[-1].text for row in page.iter("tr")] == [
        "status",
        "infeasible",
        "optimal",
    ]
